import numpy as np
import pytest

import fdi
from tests.support import assert_rate, noise, of_type, plain, residuals, tank

RULES = [
    {"kind": "page_hinkley", "threshold": 12},
    {"kind": "glr", "window": 20, "threshold": 14},
    {"kind": "chi2", "window": 10, "threshold": 48},
]
each_rule = pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["kind"])


@each_rule
@pytest.mark.parametrize("duration", [50, 20_000])
def test_hold_gives_one_alarm_and_clears_soon_however_long_the_fault(rule, duration):
    data = noise(duration + 400)
    data[200 : 200 + duration] += 3
    result = fdi.load(plain(rule)).run(data)
    alarm, clear = result.events
    assert (alarm.type, clear.type) == ("alarm", "clear")
    assert 200 <= alarm.index < 215
    assert abs(alarm.onset_index - 200) <= 3
    assert 0 < clear.index - (200 + duration) < 70
    assert list(np.flatnonzero(result.trace["alarm"])) == list(range(alarm.index, clear.index))


def test_a_gap_does_not_clear_an_alarm():
    data = noise(300) + 5
    data[100:200] = np.nan
    events = fdi.load(plain(RULES[2])).run(data).events
    assert [event.type for event in events] == ["alarm", "data_quality"]


def test_an_alarm_clears_though_the_statistic_stays_just_under_the_threshold():
    data = np.concatenate([[9.0], np.full(200, 2.9)])
    events = fdi.load(plain({"kind": "chi2", "threshold": 9})).run(data).events
    assert [(event.type, event.index) for event in events] == [("alarm", 0), ("clear", 100)]


def test_restart_begins_again_at_the_very_next_sample():
    rule = {"kind": "page_hinkley", "threshold": 4}
    result = fdi.load(plain(rule, after_alarm="restart")).run(np.full(9, 2.0))
    assert list(result.trace["m.statistic"]) == [1.5, 3, 4.5] * 3
    assert list(result.trace["m.alarm"]) == [False, False, True] * 3
    assert [(e.onset_index, e.index) for e in result.events] == [(0, 2), (3, 5), (6, 8)]


@each_rule
@pytest.mark.parametrize("sign", [1, -1])
def test_adapt_finds_each_change_once(rule, sign):
    data = noise(3000) + sign * np.repeat([0, 5, 0], 1000)
    events = fdi.load(plain(rule, after_alarm="adapt")).run(data).events
    assert [(event.type, event.index // 10) for event in events] == [("alarm", 100), ("alarm", 200)]


def test_adapt_accepts_a_larger_variance():
    data = noise(3000) * np.repeat([1, 6], 1500)
    assert len(fdi.load(plain(RULES[2], after_alarm="adapt")).run(data).events) == 1


def test_after_adapting_the_false_alarm_rate_is_as_before():
    config = plain({"kind": "chi2"}, after_alarm="adapt", config={"false_alarm_every": 200})
    assert_rate(len(fdi.load(config).run(noise(100_000) * 3 + 7).alarms), 500, slack=0.05)


@pytest.mark.parametrize(("signal", "size"), [("level1", 2.0), ("pump", 8.0)])
def test_adapt_corrects_the_kalman_state_and_leaves_no_transient(signal, size):
    quiet = tank()["model"] | {"Q": np.zeros((2, 2)), "R": 1e-20 * np.eye(2)}
    data = fdi.simulate(tank(model=quiet), 200, faults=[fdi.Injection(signal, 100, size=size)])
    config = tank({"kind": "glr", "threshold": 12}, after_alarm="adapt")
    (alarm,) = of_type(fdi.load(config).run(data).events, "alarm")
    assert alarm.onset_index == 100
    assert np.nanmax(np.abs(residuals(config, data)[alarm.index + 1 :])) < 1e-6


@pytest.mark.parametrize("pole", [0.9, 1])
@pytest.mark.parametrize("size", [3, 100])
@each_rule
def test_adapt_is_soon_quiet_even_if_it_first_blames_the_wrong_signal(pole, size, rule):
    model = {"A": pole, "B": 0.1, "C": 1, "Q": 0.001, "R": 0.04}
    detector = fdi.load({"model": model, "monitors": [{"decision": rule, "after_alarm": "adapt"}]})
    for seed in range(3):
        detector.reset()
        data = fdi.simulate(detector, 2500, faults=[fdi.Injection("y1", 200, size=size)], seed=seed)
        alarms = [alarm.index for alarm in detector.run(data).alarms]
        assert alarms[0] < 203
        assert len(alarms) <= 2


@each_rule
def test_a_lasting_fault_on_a_slow_tag_is_one_episode(rule):
    data = noise(5000, 2) + np.array([0, 15])
    data[np.arange(5000) % 60 > 0, 1] = np.nan
    assert len(fdi.load(plain(rule, 2)).run(data).alarms) == 1


@each_rule
def test_a_faulty_sensor_that_dies_does_not_mask_the_others(rule):
    data = noise(3000, 2)
    data[50:100, 1] += 10
    data[100:, 1] = np.nan
    data[2900:, 0] += 10
    assert [alarm.onset_index for alarm in fdi.load(plain(rule, 2)).run(data).alarms] == [50, 2900]
