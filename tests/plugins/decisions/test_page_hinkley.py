import numpy as np
import pytest
from statsmodels.datasets import nile

import fdi
from fdi.contracts import Residual, ResidualGenerator
from fdi_plugins.numerics.run_length.cusum_chi2 import cusum_run_length
from tests.support import NEVER, assert_rate, noise, plain, statistics


def test_the_nile_fell_in_1899():
    flow = nile.load().data["volume"].to_numpy()
    rule = {"kind": "page_hinkley", "sides": "down", "shift": 1, "threshold": 5}
    raw = {"kind": "raw", "mean": 1070.85, "std": 143.8557}
    (alarm,) = fdi.load(plain(rule, residual=raw)).run(flow).events
    assert (alarm.index, alarm.onset_index) == (31, 28)


def test_fit_learns_the_niles_mean_and_spread():
    flow = nile.load().data["volume"].to_numpy()
    config = plain({"kind": "page_hinkley", "threshold": 5}, residual="raw")
    learned = fdi.fit(flow[:20], config=config).config.monitors[0].residual
    assert learned.mean + learned.std == pytest.approx([1070.85, 143.8557])


# From the manual of the R package spc: Lucas and Crosier 1982, Waldmann 1986, and SAS/QC.
PUBLISHED = [
    ("both", 1, 4, 0, 168),
    ("both", 1, 4, 0.5, 26.6),
    ("both", 1, 4, 1, 8.38),
    ("both", 1, 4, 2, 3.34),
    ("up", 1, 3, -0.5, 1963),
    ("up", 1, 3, 0, 117.4),
    ("up", 1, 3, 0.5, 17.35),
    ("up", 0.5, 8, 2.5, 4.1500836),
]


@pytest.mark.parametrize(("sides", "shift", "threshold", "mean", "published"), PUBLISHED)
def test_run_lengths_are_the_published_ones(sides, shift, threshold, mean, published):
    rule = {"kind": "page_hinkley", "sides": sides, "shift": shift, "threshold": threshold}
    result = fdi.load(plain(rule, after_alarm="restart")).run(noise(int(2000 * published)) + mean)
    runs = np.diff([-1] + [alarm.index for alarm in result.alarms])
    assert runs.mean() == pytest.approx(published, abs=4 * runs.std() / np.sqrt(len(runs)))

    means = [mean, -mean] if sides == "both" else [mean]
    rate = sum(1 / cusum_run_length(each - shift / 2, threshold) for each in means)
    assert 1 / rate == pytest.approx(published, rel=3e-3)


@pytest.mark.parametrize(("budget", "expected"), [(500, 4.38913), (1e4, 7.36079), (1e6, 11.96408)])
def test_thresholds_solve_the_integral_equation(budget, expected):
    config = plain({"kind": "page_hinkley", "sides": "up"}, config={"false_alarm_every": budget})
    found = fdi.load(config).calibration["m"]
    assert (found.threshold, found.method) == (pytest.approx(expected, abs=1e-4), "theory")


def test_components_and_sides_share_the_budget():
    detector = fdi.load(plain({"kind": "page_hinkley"}, 3, config={"false_alarm_every": 1000}))
    assert_rate(len(detector.run(noise(1_000_000, 3)).alarms), 1000)


def test_equals_the_sum_less_its_minimum():
    data = noise(300, 2)
    data[noise(300, 2, seed=1) > 1.5] = np.nan
    data[0] = 0
    sums = np.nancumsum(np.hstack([data, -data]) - 0.25, axis=0)
    expected = (sums - np.minimum(np.minimum.accumulate(sums), 0)).max(axis=1)
    rule = {"kind": "page_hinkley", "shift": 0.5, "threshold": NEVER}
    np.testing.assert_allclose(statistics(plain(rule, 2), data), expected, atol=1e-10)


def test_on_log_likelihood_ratios_it_adds_no_drift():
    class Ratio(ResidualGenerator):
        kind = "ratio"

        def describe(self):
            return Residual(("llr",), scale="llr")

        def step(self, inputs, outputs):
            return outputs

    registry = fdi.Registry()
    registry.register(Ratio)
    config = plain({"kind": "page_hinkley", "threshold": NEVER}, residual="ratio")
    trace = fdi.load(config, registry=registry).run([-3, 1, 2, -1, -9]).trace
    assert list(trace["m.statistic"]) == [0, 1, 3, 2, 0]
