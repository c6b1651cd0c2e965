"""An operator looks, acknowledges and accepts, and an engineer replaces the detector."""

import json
import multiprocessing
import shutil
import time

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi.contracts import Message
from fdi.fitting.new_normal import with_new_normal
from fdi.live import operator
from fdi.live.standing import Standing
from tests.fixtures.make import FOLDER
from tests.servers import wait_until
from tests.support import noise, tank
from tests.watching import (
    CONFIG,
    DIAGNOSING,
    events_in,
    record,
    running,
    scripted,
    watch,
    written,
)

FRAME = record(600)
LASTING = FRAME.assign(level1=0.2 * noise(600) + 3 * (np.arange(600) >= 100))


def command(folder, *words, code=0):
    ran = CliRunner().invoke(main, [*words, "--state", str(folder / "state")])
    assert ran.exit_code == code, ran.output
    return ran.output


def status(folder):
    return json.loads(command(folder, "status", "--json"))


def grow(folder, frame, rows, config=CONFIG, **options):
    (folder / "data.csv").write_text(frame[:rows].to_csv())
    return watch(folder, config, **options).run()


def story(folder):
    return [e["type"] for e in events_in(written(folder)) if e["type"] != "diagnosis"]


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


def test_an_accept_moves_a_models_zero_keeps_its_eyes_and_can_be_undone(tmp_path):
    frame = LASTING.assign(level2=LASTING["level2"] + 1.5 * (np.arange(600) // 50 == 8))
    grow(tmp_path, frame, 110)
    assert "wait" in command(tmp_path, "accept", code=2)
    grow(tmp_path, frame, 250)
    assert "accepted the" in command(tmp_path, "accept")
    assert not status(tmp_path)["in_alarm"]
    live = watch(tmp_path)
    (tmp_path / "data.csv").write_text(frame[:550].to_csv())
    live.run()
    assert live.detector.config.preprocessors[0].options["signals"] == {
        "level1": pytest.approx(3, abs=0.15)
    }
    assert story(tmp_path) == ["alarm", "accepted", "clear", "alarm", "clear"]
    command(tmp_path, "accept", "--undo")
    assert "no accept to undo" in command(tmp_path, "accept", "--undo", code=2)
    grow(tmp_path, frame, 600)
    assert story(tmp_path)[5:] == ["accept_undone", "alarm"]


def test_the_fault_before_a_repair_is_not_accepted(tmp_path):
    frame = LASTING.assign(level1=LASTING["level1"] + 6 * (np.arange(600) // 100 == 1))
    grow(tmp_path, frame, 400)
    operator.accept(tmp_path / "state")
    grow(tmp_path, frame, 600)
    accepted = next(e for e in events_in(written(tmp_path)) if e["type"] == "accepted")
    assert 200 <= accepted["first_index"] < 260
    assert story(tmp_path) == ["alarm", "accepted", "clear"]


OTHER = tank({"kind": "chi2", "window": 5, "threshold": 60}, name="n")
BLIND = tank({"kind": "chi2", "window": 5, "threshold": 1e9})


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


@pytest.mark.parametrize("pole", [0.5, 0.999])
def test_the_offset_of_a_quick_and_a_slow_plant_after_a_partial_repair(tmp_path, pole):
    model = {"A": [[pole]], "C": [[1]], "Q": [[1e-5]], "R": [[1]]}
    config = {"signals": {"outputs": ["y"]}, "model": model, "monitors": CONFIG["monitors"]}
    frame = FRAME[[]].assign(y=noise(600) + np.repeat([0, 0, 4.5, 2, 2, 2], 100))
    grow(tmp_path, frame, 500, config)
    operator.accept(tmp_path / "state", last=None if pole < 0.9 else 190)
    (live := watch(tmp_path, config)).run()
    assert live.detector.config.preprocessors[0].options["signals"]["y"] == pytest.approx(
        2, abs=0.4
    )
    assert live.detector.calibration["m"].threshold == 12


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


@pytest.mark.services
@pytest.mark.filterwarnings("ignore:.*cannot confirm")
def test_a_fitted_detector_stays_sensitive_on_a_sensor_that_was_zeroed_anew(tmp_path):
    random = np.random.default_rng(4)
    frame = pd.DataFrame(random.normal(size=(3500, 3)), columns=[*"abc"])
    detector = fdi.fit(frame[:2000], false_alarm_every=100_000)
    frame = frame[2000:].assign(a=lambda f: f["a"] + np.repeat([0, 4, 4, 4, 0], 300))
    new = with_new_normal(detector, frame[400:700], frame[:300])
    new.reset()
    assert 900 <= new.run(frame[300:]).alarms[0].index < 910
    again = fdi.accept(new, frame[700:1200])  # the remembered rows have moved with the zero
    assert 900 <= again.run(frame[300:]).alarms[0].index < 910
    assert again.in_alarm


def test_the_headline_names_a_tag_that_has_died():
    frame = FRAME[:90].assign(level2=FRAME["level2"][:40])
    assert "but level2 gave no readings" in str(fdi.load(CONFIG).run(frame))
