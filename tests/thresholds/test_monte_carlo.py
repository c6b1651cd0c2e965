"""Thresholds from a known model, against exact run lengths and fresh data."""

import math

import pytest
from scipy.special import chdtrc

import fdi
from fdi_plugins.decisions.chi2 import Chi2
from fdi_plugins.decisions.shiryaev_roberts import ShiryaevRoberts
from tests.support import MODEL, assert_rate, noise, plain, tank

QUICK = {"kind": "auto", "method": "simulation", "alarms": 400, "samples": 200_000}


def calibration(rule, budget, **monitor):
    return fdi.load(plain(rule, config={"false_alarm_every": budget}, **monitor)).calibration["m"]


def assert_within_twice_the_interval(run_length, found):
    low, high = found.interval
    assert abs(math.log(run_length / math.sqrt(low * high))) < math.log(high / low)


def test_a_tail_formula_reaches_a_billion():
    found = calibration({"kind": "chi2", "threshold": QUICK}, 1e9)
    assert found.method == "extrapolation"
    assert found.interval[1] < 1.3e9
    assert_within_twice_the_interval(1 / chdtrc(1, found.threshold), found)


def test_splitting_needs_no_formula(monkeypatch):
    monkeypatch.setattr(ShiryaevRoberts, "rarity", lambda *_: None)
    exact = calibration({"kind": "shiryaev_roberts"}, 1e7).threshold
    found = calibration({"kind": "shiryaev_roberts", "threshold": QUICK}, 1e7)
    assert found.method == "splitting"
    assert found.interval[1] < 2e7
    assert_within_twice_the_interval(1e7 * found.threshold / exact, found)


def test_a_statistic_with_no_memory_is_extrapolated_and_says_how_roughly(monkeypatch):
    monkeypatch.setattr(Chi2, "rarity", lambda *_: None)
    found = calibration({"kind": "chi2", "threshold": QUICK}, 1e6)
    assert found.method == "extrapolation"
    assert "known only within a factor" in found.notes[0]
    assert_within_twice_the_interval(1 / chdtrc(1, found.threshold), found)


def test_a_slow_sum_under_hold_meets_its_budget():
    rule = {"kind": "page_hinkley", "shift": 0.1, "threshold": {"kind": "auto", "alarms": 500}}
    detector = fdi.load(plain(rule, config={"false_alarm_every": 1000}))
    assert_rate(len(detector.run(noise(500_000, seed=9)).alarms), 500, slack=0.05)


@pytest.mark.parametrize("method", ["theory", "simulation"])
def test_a_budget_that_cannot_be_met_is_noted(method):
    rule = {"kind": "page_hinkley", "shift": 6, "threshold": QUICK | {"method": method}}
    (note,) = calibration(rule, 50, after_alarm="restart").notes
    assert "one false alarm in 50 samples" in note


def test_an_unstable_plant_is_simulated_in_stretches():
    model = MODEL | {"A": [[1.05, 0.0], [0.1, 0.9]]}
    rule = {"kind": "chi2", "threshold": QUICK | {"alarms": 1000}}
    budget = {"false_alarm_every": 100}
    config = tank(rule, model=model, residual="parity", after_alarm="restart", config=budget)
    found = fdi.load(config).calibration["m"]
    # Each parity vector is standard normal, so the share of samples in alarm is a χ² tail.
    size = fdi.load(config).run(noise(9, 3), residuals=True).trace.filter(like="residual").shape[1]
    assert_within_twice_the_interval(1 / chdtrc(size, found.threshold), found)
