import numpy as np
import pandas as pd
import pytest

import fdi
from tests.support import (
    SIGNALS,
    assert_cuts_do_not_matter,
    assert_same_events,
    noise,
    of_type,
    plain,
    tank,
)

SUSPEND = {"signal": "running", "below": 0.5, "settle": "20s"}


def config(**suspend):
    signals = SIGNALS | {"suspend": SUSPEND | suspend}
    return tank({"kind": "glr", "threshold": 25}, diagnosis="glr_bank", config={"signals": signals})


def stopped(length=900, seed=0):
    """Off from 300 to 500, then wild for 20 samples, and back at another operating point."""
    data = fdi.simulate(config(), length, seed=seed, start="2024-01-01")
    data.iloc[500:, :3] += 30.0
    data.iloc[300:500] = 0.0
    data.iloc[320:500:15, 1] = np.nan
    data.iloc[500:520, 1:3] = 1e3
    return data


def test_a_stop_and_a_start_are_silent():
    result = assert_cuts_do_not_matter(config(), stopped(), [1, 300, 301, 499, 510, 520, 521])
    assert result.events == []
    assert np.flatnonzero(result.trace["m.statistic"].isna()).tolist() == list(range(300, 520))
    assert fdi.load(config(settle=19)).run(stopped()).alarms


def test_a_held_alarm_outlasts_a_stop_and_update_agrees():
    data = stopped()
    data.iloc[200:, 2] += 3.0
    result = fdi.load(config()).run(data)
    assert result.trace["alarm"].iloc[205:520].all()
    assert not [event for event in result.events if 300 <= event.index < 520]
    assert len(result.alarms) == 1
    detector = fdi.load(config())
    events = [e for time, row in data.iterrows() for e in detector.update(row, time)]
    assert_same_events(events, result.events)


def test_an_onset_before_a_stop_keeps_its_index():
    signals = {"outputs": ["y"], "frozen_after": 0, "suspend": {"signal": "idle", "above": 0}}
    data = np.zeros((300, 2))
    data[95:, 0], data[100:200, 1] = 2.0, 1.0
    detector = fdi.load(plain({"kind": "glr", "threshold": 20}, config={"signals": signals}))
    [alarm] = detector.run(data).alarms
    assert (alarm.onset_index, alarm.index >= 200) == (95, True)


def test_a_signal_lost_in_a_stop_is_reported_once():
    data = stopped()
    data.iloc[400:, 3] = np.nan
    events = fdi.load(config()).run(data).events
    assert [(e.index, e.signal, e.problem) for e in events] == [(400, "running", "missing")]


def test_fit_and_calibrate_leave_stops_out():
    def record(seed):
        data = pd.DataFrame(50 + noise(2000, 2, seed=seed), columns=["a", "b"]).assign(on=1.0)
        data[data.index % 500 >= 400] = 0.0
        return data

    given = {"signals": {"suspend": {"signal": "on", "below": 0.5, "settle": 10}}}
    fitted = fdi.fit(record(0), config=given, false_alarm_every=500)
    assert (fitted.plant.signals, fitted.signals) == (("a", "b"), ("a", "b", "on"))
    assert fitted.report.rows == 2000 - 400 - 30
    assert "plant is off" in fitted.report.tags["on"]
    data = record(2)
    data.loc[1200:1300, "a"] += 3
    result = fdi.calibrate(fitted, record(1)).run(data)
    assert result.trace["alarm"][1210:1300].all()
    assert len(result.alarms) < 15
    assert not of_type(result.events, "data_quality")
    with pytest.raises(fdi.DataError, match="never on"):
        fdi.calibrate(fitted, record(1).assign(on=0.0))


@pytest.mark.parametrize(
    ("suspend", "message"),
    [({}, "needs below or above"), ({"below": 2, "above": 1}, "always"), (SUSPEND, "period")],
)
def test_bad_options(suspend, message):
    signals = {"outputs": ["y"], "suspend": {"signal": "running"} | suspend}
    with pytest.raises(fdi.ConfigError, match=f"signals.suspend.*{message}"):
        fdi.load(plain({"kind": "chi2", "threshold": 9}, config={"signals": signals}))
