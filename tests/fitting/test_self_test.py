import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.thresholds.unsteady_variance import variance_margin
from tests.plants import QUICK, boiler, fit, pump, run, slow, with_bias
from tests.support import noise, without_diagnosis

pytestmark = pytest.mark.services


@pytest.fixture(scope="module")
def fitted():
    return fit(boiler(4000), None, false_alarm_every=2000)


@pytest.mark.parametrize("tag", ["steam", "fuel", "room"])
def test_the_smallest_bias_holds_on_fresh_data(fitted, tag):
    detector, own = without_diagnosis(fitted), fitted.report.catches[tag]

    def share_caught(size):
        runs = (with_bias(boiler(300, seed), 200, **{tag: size}) for seed in range(1, 21))
        return np.mean([run(detector, data).trace["alarm"][200:].any() for data in runs])

    assert share_caught(1.5 * own.bias) >= 0.9
    assert share_caught(own.bias / 4) <= 0.4
    assert f"{own.bias:.2g}, within {own.delay + 1} samples" in str(fitted.report)


def test_it_runs_the_detector_on_the_healthy_data(fitted):
    assert fitted.report.in_alarm == run(fitted, boiler(4000)).trace["alarm"].mean()


def test_it_says_which_tags_it_cannot_watch():
    groups = {"kind": "redundancy", "groups": [["room", "twin"]]}
    healthy = boiler(2000).assign(twin=lambda d: d["room"] + 0.1 * noise(2000, seed=9))
    report = fit(healthy, {"monitors": [{"residual": groups, "decision": "chi2"}]}).report
    assert (list(report.catches), report.cannot_watch) == (
        ["room", "twin"],
        ("steam", "fuel", "flue"),
    )
    assert "It cannot watch steam, fuel, flue." in str(report)


def test_a_detector_that_watches_nothing_comes_with_a_warning():
    rule = {"kind": "level_shift", "threshold": {"kind": "learned_limits", "margin": 1e4}}
    with pytest.warns(fdi.FdiWarning, match="the detector is blind"):
        fit(boiler(1000), {"monitors": [{"residual": "regression", "decision": rule}]})


def test_calibrate_drops_the_figures_that_it_outdates(fitted):
    assert not fdi.calibrate(fitted, boiler(3000, 1), false_alarm_every=100).report.catches


def test_growing_data_give_no_explosive_model():
    growth = 1.004 ** np.arange(1000) + 0.01 * noise(1000)
    config = QUICK | {"model": {"kind": "arx", "drifting": {}}}
    detector = fit(pd.DataFrame({"y": growth}), config, inputs=None, false_alarm_every=100)
    assert np.abs(np.linalg.eigvals(detector.plant.system.A)).max() <= 1 + 1e-9


def test_a_brief_upset_is_listed_and_does_not_blind_it():
    healthy = with_bias(boiler(4000), 2000, 2060, steam=40, flue=-25)
    detector = fit(healthy, None)
    (upset,) = detector.report.set_aside
    first, last = (int(word.strip(",").replace(",", "")) for word in upset.split()[1:4:2])
    assert (first, last) == pytest.approx((2000, 2059), abs=10)
    assert detector.report.catches["steam"].bias < 3
    assert fit(healthy, {"fit": {"drop_upsets": False}}).report.catches["steam"].bias > 3


def test_an_upset_is_found_among_set_point_transients():
    healthy = with_bias(pump(2000), 960, 985, flow=12)
    report = fit(healthy, None, inputs=["speed"], false_alarm_every=500).report
    assert "shows most in flow" in report.set_aside[0]
    assert report.catches["flow"].bias < 4


def test_with_no_inputs_it_suggests_some(fitted):
    demand, weather = np.repeat(noise(15, seed=1), 200), slow(3000, 2)
    inside = np.convolve(demand + weather, [0, 0.5, 0.3])[:3000] + 0.05 * noise(3000, seed=3)
    data = pd.DataFrame(
        {"demand": demand, "weather": weather, "inside": inside, "other": noise(3000)}
    )
    likely = fit(data, inputs=None).report.likely_inputs
    assert list(likely) == ["demand", "weather"]
    assert "set point" in likely["demand"]
    assert not fitted.report.likely_inputs


def test_only_a_plant_whose_noise_changes_gets_a_margin():
    steady = noise(8000, 5)
    assert variance_margin(steady) == 1
    assert variance_margin(steady * np.repeat([1, 1.3, 0.8, 1.2], 2000)[:, None]) > 2
    steady[:, 0] *= np.repeat([1, 5, 1, 3], 2000)
    assert variance_margin(steady) == 1


def test_a_plant_that_stops_every_night_is_tested_too():
    healthy = boiler(3000).assign(running=(np.arange(3000) % 96 < 70) * 1.0)
    config = {"signals": {"suspend": {"signal": "running", "below": 0.5}}}
    report = fit(healthy, config).report
    assert (list(report.catches), report.cannot_watch) == (["steam", "fuel", "flue", "room"], ())
    assert "untested" in str(report.model_copy(update={"catches": {}}))
