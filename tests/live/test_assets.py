"""One watch follows many assets."""

import json

import pandas as pd
import pytest

import fdi
from fdi.contracts import Message
from tests.operating import FRAME, OTHER, command, status
from tests.watching import (
    CONFIG,
    events_in,
    scripted,
    watch,
    written,
)


def assets(layout):
    frames = {"a": FRAME[:150], "b": FRAME[:150].assign(level1=FRAME["level2"]), "c": FRAME[:50]}
    rows = pd.concat(frames, names=["unit"]).swaplevel().sort_index()
    return (
        rows.stack().rename_axis(["time", "unit", "tag"]).rename("value")
        if layout == "long"
        else rows
    )


@pytest.mark.parametrize("layout", ["wide", "long", "field", "topic"])
def test_many_assets_from_one_source(tmp_path, layout):
    rows = assets(layout)
    if layout in ("wide", "long"):
        for count in (len(rows) // 2, len(rows)):
            (tmp_path / "data.csv").write_text(rows[:count].to_csv())
            watch(tmp_path, by="unit").run()
    else:
        sent = [
            (f"plant/{u}", {"time": str(t), "tags": {"unit": u}, **row})
            for (t, u), row in rows.iterrows()
        ]
        by = "unit" if layout == "field" else "+"
        scripted(tmp_path, [sent], "script://host/plant/+", by=by).run()
    expected = fdi.Fleet(CONFIG).run(assets("wide").reset_index("unit"), by="unit").events
    assert [(e["detector"], e["index"]) for e in events_in(written(tmp_path))] == [
        (e.detector, e.index) for e in expected
    ]
    found = status(tmp_path)
    assert {n: (own["in_alarm"], own["samples"]) for n, own in found["assets"].items()} == {
        "a": (True, 150),
        "b": (False, 150),
        "c": (False, 50),
    }
    assert "--asset" in command(tmp_path, "accept", code=2)
    command(tmp_path, "accept", "--asset", "a")
    assert "0 of 3 assets in alarm" in command(tmp_path, "status")


def test_one_asset_may_fall_silent(tmp_path):
    def script():
        yield [Message(dict(FRAME.iloc[0]), asset="b"), Message(dict(FRAME.iloc[0]))]
        while not live.stats.events["data_quality"] > 1:
            yield [Message(dict(FRAME.iloc[0]), asset="a")]

    live = scripted(tmp_path, script(), by="unit", silent_after="0.3s")
    live.run()
    found = {(e["detector"], e["problem"]) for e in events_in(written(tmp_path))}
    assert found == {("detector", "malformed"), ("b", "silent")}


def test_an_asset_with_a_config_and_no_data_is_listed(tmp_path):
    (configs := tmp_path / "configs").mkdir()
    (tmp_path / "data.csv").write_text(assets("wide").to_csv())
    for name, config in (("b", CONFIG), ("absent", OTHER)):
        (configs / f"{name}.json").write_text(json.dumps(config))
        watch(tmp_path, configs, by="unit").run()
    assert {n: own["samples"] for n, own in status(tmp_path)["assets"].items()} == {
        "absent": 0,
        "b": 150,
    }
    assert {e["detector"] for e in events_in(written(tmp_path))} == {"source"}
