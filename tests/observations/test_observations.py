import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import fdi
from tests.support import NEVER, noise, of_type, plain, statistics, tank

STEP_RULE = {"kind": "page_hinkley", "threshold": 10}


def problems(events):
    return [(e.index, e.signal, e.problem) for e in of_type(events, "data_quality")]


def timed(values, seconds, zone=None):
    return pd.DataFrame({"y0": values}, index=pd.to_datetime(seconds, unit="s").tz_localize(zone))


def every_second(rule=STEP_RULE, **signals):
    return plain(rule, config={"signals": {"outputs": ["y0"], "period": 1, **signals}})


def test_one_nan_is_reported_and_the_step_is_still_found():
    data = noise(150) + np.repeat([0, 3], [100, 50])
    data[50] = np.nan
    result = fdi.load(plain(STEP_RULE)).run(data)
    assert problems(result.events) == [(50, "y0", "missing")]
    assert [abs(alarm.onset_index - 100) <= 2 for alarm in result.alarms] == [True]


@pytest.mark.parametrize(
    "sample",
    [
        {"pump": 0, "level1": None, "level2": 0},
        {"pump": 0, "level1": pd.NA, "level2": 0, "note": "extra keys are fine"},
        {"pump": 0, " Level2": 0},
        pd.Series({"level2": 0, "pump": 0, "level1": np.nan}),
        [0, None, 0],
        np.array([0, pd.NA, 0], dtype=object),
    ],
)
def test_the_ways_to_say_missing(sample):
    assert problems(fdi.load(tank()).update(sample)) == [(0, "level1", "missing")]


def test_nullable_columns_and_empty_rows_are_missing():
    frame = pd.DataFrame({"y0": pd.array([1, None, 2], dtype="Int64")})
    assert list(statistics(plain({"kind": "chi2", "threshold": NEVER}), frame)) == [1, 0, 4]
    assert len(problems(fdi.load(tank()).update({}))) == 3


@pytest.mark.parametrize("impossible", [np.inf, -np.inf, 3.4e38])
def test_an_impossible_reading_is_reported_and_leaves_the_callers_array_alone(impossible):
    data = noise(50, 3)
    data[20, 1] = impossible
    result = fdi.load(tank()).run(data)
    assert problems(result.events) == [(20, "level1", "out_of_range")]
    assert np.isfinite(result.trace["m.statistic"]).all()
    assert data[20, 1] == impossible


def test_a_slow_tag_is_one_episode_and_separate_gaps_are_two():
    data = noise(500, 2)
    data[np.arange(500) % 10 != 0, 0] = np.nan
    data[100:120, 1] = data[300, 1] = np.nan
    events = fdi.load(plain(STEP_RULE, 2)).run(data).events
    assert problems(events) == [
        (1, "y0", "missing"),
        (100, "y1", "missing"),
        (300, "y1", "missing"),
    ]


def test_a_frozen_sensor_is_reported_once_and_a_switch_is_not():
    data = np.column_stack([noise(600), np.repeat([0, 0.1, 0], 200)])
    data[200:400, 0] = data[200, 0]
    result = fdi.load(plain(STEP_RULE, 2)).run(data)
    assert problems(result.events) == [(249, "y0", "frozen")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.run(np.zeros(3)), r"shape \(3,\). Pass one sample to update"),
        (lambda d: d.run(np.zeros((3, 5))), r"3 values \(pump, level1, level2\)"),
        (lambda d: d.run([[0, 0, 0], [0, 0]]), "rows differ in length"),
        (lambda d: d.run("data.csv"), "read_table"),
        (lambda d: d.run([[0, 0, 0], [0, "Bad", 0]]), "'level1' in row 1 is 'Bad'"),
        (lambda d: d.run(pd.DataFrame(columns=["pump", "level1", "levl2"])), "mean 'levl2'"),
        (lambda d: d.update(np.zeros((1, 3))), "Pass a block of rows to run"),
        (lambda d: d.update([0, 0]), r"shape \(2,\)"),
        (lambda d: d.update({"pump": 0, "level1": 0, "levl2": 0}), "no 'level2'.*'levl2'"),
        (lambda d: d.update({"pump": 0, "level1": "Bad", "level2": 0}), "'level1' is 'Bad'"),
        (lambda d: d.update([0, 0, 0], time="noon"), "ISO 8601"),
        (lambda d: d.update([0, 0, 0], time=1.7e12), "numbers are seconds"),
        (lambda d: d.update([0, 0, 0], time=datetime.now(UTC)), "cannot be mixed"),
    ],
)
def test_bad_samples_are_refused_before_anything_changes(call, message):
    detector = fdi.load(tank())
    detector.update([0, 0, 0], time="2024-01-01")
    before = detector.snapshot()
    with pytest.raises(fdi.DataError, match=message):
        call(detector)
    assert detector.snapshot() == before


@pytest.mark.parametrize("length", [0, 1, 5])
def test_fewer_samples_than_the_window(length):
    config = tank({"kind": "glr", "window": 10, "threshold": 9}, diagnosis="glr_bank")
    trace = fdi.load(config).run(np.zeros((length, 3))).trace
    assert list(trace) == ["m.statistic", "m.threshold", "m.alarm", "alarm"]
    assert len(trace) == length


def test_late_and_repeated_rows_are_reported_and_skipped_or_kept():
    frame, rule = timed([1.0, 2, 3, 4, 5], [3, 5, 4, 5, 6]), {"kind": "chi2", "threshold": NEVER}
    expected = [(1, None, "gap"), (2, None, "late"), (3, None, "repeated")]
    assert problems(fdi.load(every_second(rule)).run(frame).events) == expected
    assert list(statistics(every_second(rule), frame)) == [1, 4, 0, 0, 25]
    assert list(statistics(every_second(rule, out_of_order="keep"), frame)) == [1, 4, 9, 16, 25]


def test_one_time_far_in_the_future_does_not_silence_the_detector():
    seconds = np.arange(100)
    seconds[20] = 10**9
    result = fdi.load(every_second()).run(timed(noise(100) + np.repeat([0, 5], 50), seconds))
    assert [problem for *_, problem in problems(result.events)] == ["gap", "late", "clock_set_back"]
    assert len(result.alarms) == 1


def test_events_carry_times_in_the_datas_zone_as_strict_json():
    frame = timed(np.repeat([0, 3.0], 5), np.arange(10), "Europe/Berlin")
    (alarm,) = fdi.load(every_second()).run(frame).events
    assert json.loads(alarm.to_json()) == {
        "type": "alarm",
        "detector": "detector",
        "index": 9,
        "time": "1970-01-01T00:00:09+01:00",
        "monitor": "m",
        "statistic": 12.5,
        "threshold": 10.0,
        "onset_index": 5,
        "onset_time": "1970-01-01T00:00:05+01:00",
    }
    with pytest.raises(AttributeError):
        alarm.index = 0


def test_an_onset_long_ago_still_has_its_time():
    rule = {"kind": "page_hinkley", "threshold": 1500}
    (alarm,) = fdi.load(every_second(rule)).run(timed(np.ones(4000), np.arange(4000))).events
    assert (alarm.onset_index, alarm.time - alarm.onset_time) == (0, timedelta(seconds=3000))


def test_control_characters_in_names_do_not_reach_the_terminal():
    config = plain(STEP_RULE, config={"signals": {"outputs": ["a\x1b[2J"]}})
    assert str(fdi.load(config).update([None])[0]).endswith(r"a\x1b[2J: missing")


def test_update_takes_a_masked_cell_as_missing():
    detector = fdi.load(plain({"kind": "chi2", "threshold": 50}, 2))
    events = detector.update(np.ma.masked_equal([-9999.0, 0.0], -9999))
    assert "alarm" not in [event.type for event in events]
