"""An engineer gives a watch another detector."""

import shutil

import numpy as np
import pytest

import fdi
from fdi.contracts import Message
from tests.fixtures.make import FOLDER
from tests.operating import BLIND, FRAME, LASTING, OTHER, command, grow, status, story
from tests.watching import (
    CONFIG,
    events_in,
    scripted,
    watch,
    written,
)


@pytest.mark.parametrize(("config", "end"), [(OTHER, range(200, 240)), (BLIND, [149])])
def test_a_held_alarm_is_carried_over_or_closed(tmp_path, config, end):
    grow(tmp_path, FRAME, 150)
    with pytest.raises(fdi.SnapshotError, match="--replace-detector"):
        watch(tmp_path, config).run()
    assert (
        sum(grow(tmp_path, FRAME, n, config, replace_detector=True).samples for n in (170, 290))
        == 140
    )
    events = events_in(written(tmp_path))
    assert story(tmp_path) == ["alarm", "detector_replaced", "clear"]
    assert (events[-1]["monitor"], events[-1]["index"] in end) == ("m", True)
    assert [int(event["id"].split("-")[0]) for event in events] == [1, 2, 3]


def test_a_detector_with_other_signals_loses_no_waiting_reading(tmp_path):
    readings = [
        Message({tag: v}, t, False) for t, row in FRAME[:60].iterrows() for tag, v in row.items()
    ]
    first = scripted(
        tmp_path,
        [[*readings[:92], Message({"x": 0}, None, False, receipt=1)]],
        acknowledge=lambda _: first.stop(),
    )
    first.run()
    config = {
        "signals": {"outputs": ["level2", "level1"], "period": "1s"},
        "monitors": BLIND["monitors"],
    }
    assert (
        scripted(tmp_path, [readings[92:]], config=config, replace_detector=True).run().samples
        == 30
    )
    assert story(tmp_path) == ["detector_replaced"]


@pytest.mark.parametrize("replaces", [False, True])
def test_a_folder_of_release_1(tmp_path, replaces):
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    assert status(folder)["in_alarm"]
    assert "start the watch" in command(folder, "acknowledge", code=2)
    before = len(story(folder))
    config = folder / ("fitted.json" if replaces else "model.json")
    assert watch(folder, config, replace_detector=replaces).run().samples == 200
    assert (story(folder)[before] == "detector_replaced") == replaces
    assert story(folder).count("alarm") - story(folder).count("clear") == len(
        status(folder)["held"]
    )


def test_a_carried_over_alarm_hides_no_new_one(tmp_path):
    def pair(*names):
        rules = ({"kind": "chi2", "window": 5, "threshold": limit} for limit in (60, 5000))
        return CONFIG | {
            "monitors": [{"name": n, "decision": r} for n, r in zip(names, rules, strict=True)]
        }

    frame = LASTING.assign(level2=LASTING["level2"] + 50 * np.isin(np.arange(600) // 10, [30, 45]))
    grow(tmp_path, frame, 200)
    grow(tmp_path, frame, 600, pair("small", "large"), replace_detector=True)
    assert story(tmp_path) == ["alarm", "detector_replaced", *["alarm", "clear"] * 2]


def test_a_renamed_monitors_alarm_still_clears(tmp_path):
    grow(tmp_path, FRAME, 150)
    grow(tmp_path, FRAME, 290, CONFIG | {"monitors": [CONFIG["monitors"][0] | {"name": "new"}]})
    assert (story(tmp_path), status(tmp_path)["in_alarm"]) == (["alarm", "clear"], False)
