"""An operator looks and acknowledges; and a month in a plant's life."""

import multiprocessing
import time

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi.live.standing import Standing
from tests.operating import FRAME, LASTING, command, grow, status, story
from tests.servers import wait_until
from tests.support import noise
from tests.watching import (
    CONFIG,
    DIAGNOSING,
    events_in,
    running,
    watch,
    written,
)


def test_status_says_what_is_held_since_when_and_why(tmp_path):
    frame = LASTING.assign(level2=LASTING["level2"].where(np.arange(600) < 190))
    grow(
        tmp_path,
        frame,
        200,
        DIAGNOSING | {"signals": CONFIG["signals"] | {"units": {"level1": "m"}}},
    )
    found = status(tmp_path)
    assert (found["in_alarm"], found["running"], found["samples"], found["alarms"]) == (
        True,
        False,
        200,
        1,
    )
    assert found["held"][0]["since"] == "2024-03-14T00:01:40"
    assert found["silent_tags"] == {"level2": "2024-03-14T00:03:10"}
    assert found["alarms_in_budget"] == 200 / 10_000
    words = command(tmp_path, "status")
    for part in (
        "NOT RUNNING",
        "IN ALARM",
        "most likely level1, a bias of +",
        " m (",
        "not acknowledged",
    ):
        assert part in words


def test_a_running_watch_answers_and_shows_a_sink_that_is_behind(tmp_path):
    def broken(_):
        raise ConnectionError

    (tmp_path / "data.csv").write_text(LASTING[:200].to_csv())
    with running(watch(tmp_path, once=False, sinks=[broken], patience="0.01s")) as live:
        wait_until(lambda: live.stats.in_alarm)
        assert "acknowledged 1 alarm\n" in command(tmp_path, "acknowledge", "--note", "on my way")
        assert "nothing to acknowledge" in command(tmp_path, "acknowledge")
        found = status(tmp_path)
    assert (found["running"], found["connected"], found["sinks_behind"]["callback"]) == (
        True,
        True,
        2,
    )
    assert found["held"][0]["acknowledged"]["note"] == "on my way"
    assert story(tmp_path) == ["alarm", "acknowledged"]


def test_the_report_has_the_watchs_own_episodes_from_a_bounded_history(tmp_path):
    for rows in range(50, 401, 50):
        grow(tmp_path, LASTING, rows, DIAGNOSING, history=120)
    command(tmp_path, "acknowledge", "--note", "<b>seen")
    command(tmp_path, "status", "--report", str(tmp_path / "now.html"))
    page = (tmp_path / "now.html").read_text()
    for part in (
        "150 samples",
        "began at 2024-03-14 00:01:40",
        "pointing to level1",
        "&lt;b&gt;seen",
    ):
        assert part in page


def month():
    """Half-hourly. A sensor jumps on day 12, and on day 15 gives way to one that reads high."""
    times = pd.date_range("2024-01-01", "2024-03-01", freq="30min", inclusive="left", name="time")
    load = pd.Series(noise(len(times), seed=1)).ewm(alpha=0.2).mean().to_numpy()
    values = 10 * load[:, None] * [1, 0.5, -0.8] + 0.2 * noise(len(times), 3, seed=2)
    frame = pd.DataFrame(
        values + np.array([50, 20, 80]), times, ["flow [m3/h]", "power [kW]", "level [%]"]
    )
    frame.loc["2024-02-12":, "power [kW]"] += 6
    frame.loc["2024-02-15":, "power [kW]"] -= 4.5
    return frame.assign(load=load).round(3)


@pytest.mark.services
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_month_in_a_plants_life(tmp_path):
    frame, forks, dice = month(), multiprocessing.get_context("fork"), np.random.default_rng(0)

    def fit(name, *spans):
        files = [tmp_path / f"{name}{n}.csv" for n in range(len(spans))]
        for file, span in zip(files, spans, strict=True):
            frame[span].to_csv(file)
        words = ["fit", *map(str, files), "--inputs", "load", "--false-alarm-every", "10y"]
        assert CliRunner().invoke(main, [*words, "-o", str(tmp_path / name)]).exit_code == 0

    def watching(config, day, *act, flags=()):
        """It is killed twice on its way to that day, and again once the operator has acted."""
        rows = frame["2024-02-01" : f"2024-02-{day}"]
        rows.to_csv(tmp_path / "data.csv")
        words = ["watch", tmp_path / config, tmp_path / "data.csv", "--state", tmp_path / "state"]
        words = [*map(str, [*words, "--events", tmp_path / "events.jsonl"]), *flags]
        for is_last in (False, False, True):
            (child := forks.Process(target=main, args=(words,))).start()
            try:
                time.sleep(dice.uniform(0.1, 0.8))
                if is_last:
                    wait_until(lambda: (tmp_path / "state" / "state.sqlite").exists())
                    wait_until(lambda: status(tmp_path).get("samples") == len(rows))
                    wait_until(lambda: status(tmp_path)["running"])
                    if act:
                        command(tmp_path, *act)
            finally:
                child.kill()
                child.join()
        return status(tmp_path)

    fit("first.json", slice("2024-01-31"))
    assert not watching("first.json", 11)["in_alarm"]
    held = watching("first.json", 13, "acknowledge")["held"]
    assert all(own["acknowledged"] for own in held)
    assert "power [kW], a bias of +" in " ".join(own["why"] for own in held)
    assert watching("first.json", 17)["in_alarm"]  # the new sensor is unlike the old
    assert not watching("first.json", 19, "accept", "--note", "new sensor")["in_alarm"]
    assert not watching("first.json", 25)["in_alarm"]
    fit("second.json", slice("2024-02-16", "2024-02-25"))
    assert not watching("second.json", 29, flags=["--replace-detector"])["in_alarm"]
    assert watch(tmp_path, tmp_path / "second.json").run().samples == 0

    events = events_in(written(tmp_path))
    assert [int(e["id"].split("-")[0]) for e in events] == list(range(1, len(events) + 1))
    told = [e["type"] for e in events if e["type"] not in ("diagnosis", "data_quality")]
    deeds = [kind for kind in dict.fromkeys(told) if kind != "clear"]
    assert deeds == ["alarm", "acknowledged", "accepted", "detector_replaced"]
    assert [told.count(kind) for kind in ("acknowledged", "accepted", "detector_replaced")] == [
        1
    ] * 3
    by_type = {
        kind: sorted(e["monitor"] for e in events if e["type"] == kind)
        for kind in ("alarm", "clear")
    }
    assert by_type["alarm"] == by_type["clear"] == sorted(own["monitor"] for own in held)
    assert {e["time"][:10] for e in events if e["type"] == "alarm"} == {"2024-02-12"}
    assert (
        str(
            frame["2024-02-01":].index[
                next(e for e in events if e["type"] == "accepted")["first_index"]
            ]
        )
        >= "2024-02-15"
    )
    assert told[-1] == "detector_replaced"


def test_a_second_fault_needs_its_own_acknowledgement():
    standing = Standing()
    standing.hold("m")

    def unseen_after(fault):
        named = (fdi.events.Candidate(fault=fault, probability=1.0, size=1.0),)
        where = {"detector": "d", "index": 9, "time": None, "onset_index": 1, "onset_time": None}
        standing.note(fdi.DiagnosisEvent(**where, monitor="m", candidates=named), is_held=True)
        seen, standing.held["m"]["acknowledged"] = standing.held["m"]["acknowledged"], {"by": "ann"}
        return not seen

    assert [unseen_after(fault) for fault in "aabab"] == [True, False, True, False, False]


def test_a_report_overwrites_no_data(tmp_path):
    grow(tmp_path, FRAME, 50)
    assert "is no report" in command(
        tmp_path, "status", "--report", str(tmp_path / "data.csv"), code=2
    )
    assert (tmp_path / "data.csv").read_text() == FRAME[:50].to_csv()


def test_the_headline_names_a_tag_that_has_died():
    frame = FRAME[:90].assign(level2=FRAME["level2"][:40])
    assert "but level2 gave no readings" in str(fdi.load(CONFIG).run(frame))
