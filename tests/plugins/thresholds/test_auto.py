import pytest
import scipy.signal

import fdi
from tests.support import assert_rate, noise, plain, tank

pytestmark = pytest.mark.services


@pytest.mark.parametrize("after_alarm", ["hold", "restart"])
@pytest.mark.parametrize("rule", [{"kind": "chi2", "window": 10}, {"kind": "glr", "window": 10}])
def test_simulated_thresholds_meet_the_budget(rule, after_alarm):
    detector = fdi.load(tank(rule, after_alarm=after_alarm, config={"false_alarm_every": 150}))
    assert detector.calibration["m"].method == "simulation"
    alarms = detector.run(fdi.simulate(detector, 300_000, seed=9)).alarms
    assert_rate(len(alarms), 2000, slack=0.05)


@pytest.mark.parametrize("rule", [{"kind": "chi2", "window": 10}, {"kind": "glr", "window": 10}])
def test_a_budget_beyond_the_simulation_is_extrapolated(rule):
    rule = rule | {"threshold": {"kind": "auto", "samples": 200_000}}
    detector = fdi.load(plain(rule, config={"false_alarm_every": 20_000}))
    assert_rate(len(detector.run(noise(6_000_000, seed=9)).alarms), 300, slack=0.1)


def test_a_coloured_residual_is_calibrated_on_the_models_own_outputs():
    model = {"A": 0.95, "C": 1, "Q": 1, "R": 1e-6}
    monitor = {"name": "m", "residual": "raw", "decision": "page_hinkley"}
    detector = fdi.load({"model": model, "monitors": [monitor], "false_alarm_every": 500})
    assert_rate(len(detector.run(fdi.simulate(detector, 500_000, seed=9)).alarms), 1000, slack=0.05)


def test_the_budget_is_for_the_whole_detector():
    config = plain(None, config={"false_alarm_every": 1000})
    config["monitors"] = [{"decision": "chi2"}, {"decision": "page_hinkley"}]
    assert_rate(len(fdi.load(config).run(noise(1_000_000)).alarms), 1000)


def test_theory_cannot_be_forced_where_there_is_none():
    with pytest.raises(fdi.ConfigError, match=r"threshold\.method: no run-length theory"):
        fdi.load(plain({"kind": "glr", "threshold": {"kind": "auto", "method": "theory"}}))


def test_correlated_data_into_a_threshold_for_white_data_is_warned_of():
    series = scipy.signal.lfilter([0.3], [1, -0.95], noise(1000))
    with pytest.warns(fdi.FdiWarning, match="'y0' is correlated"):
        fdi.load(plain({"kind": "page_hinkley"})).run(series)


def test_restarts_may_need_a_threshold_below_the_free_statistics_median():
    rule = {"kind": "page_hinkley", "shift": 0.01, "sides": "up"}
    config = plain(rule, after_alarm="restart", config={"false_alarm_every": 200})
    exact = fdi.load(config).calibration["m"].threshold
    rule["threshold"] = {"kind": "auto", "method": "simulation"}
    assert fdi.load(config).calibration["m"].threshold == pytest.approx(exact, rel=0.05)
