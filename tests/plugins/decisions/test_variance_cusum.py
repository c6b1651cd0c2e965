import numpy as np
import pytest

import fdi
from fdi_plugins.numerics.run_length.sr_variance import variance_cusum_run_length
from tests.support import NEVER, assert_cuts_do_not_matter, assert_rate, noise, plain, statistics


def rule(**options):
    return {"kind": "variance_cusum", **options}


# Knoth (2006), from the manual of the R package spc.
@pytest.mark.parametrize(("std", "published"), [(1, 260.74), (1.5, 13.627)])
def test_run_lengths_are_the_published_ones(std, published):
    assert variance_cusum_run_length(1.46, 10, 1, std) == pytest.approx(published, rel=5e-5)
    detector = fdi.load(plain(rule(k=1.46, threshold=10), after_alarm="restart"))
    alarms = detector.run(std * noise(int(1500 * published))).alarms
    runs = np.diff([-1] + [alarm.index for alarm in alarms])
    assert runs.mean() == pytest.approx(published, abs=4 * runs.std() / np.sqrt(len(runs)))


@pytest.mark.parametrize("sides", ["up", "down", "both"])
def test_theory_meets_the_budget(sides):
    config = plain(rule(sides=sides), 2, after_alarm="restart", config={"false_alarm_every": 500})
    detector = fdi.load(config)
    assert detector.calibration["m"].method == "theory"
    assert_rate(len(detector.run(noise(400_000, 2)).alarms), 800)


@pytest.mark.parametrize(("sides", "variance"), [("up", 4), ("down", 1 / 4)])
def test_ratio_and_k_give_the_sum_less_its_minimum(sides, variance):
    data, k = noise(300), np.log(variance) / (1 - 1 / variance)
    data[40:50] = np.nan
    sums = np.nancumsum(np.sign(variance - 1) * (data**2 - k))
    expected = sums - np.minimum(np.minimum.accumulate(sums), 0)
    for options in ({"ratio": 2}, {"k": k}):
        found = statistics(plain(rule(sides=sides, threshold=NEVER, **options)), data)
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("factor", [4, 0.1])
def test_a_long_change_is_one_episode(factor):
    data = noise(3000, 2)
    data[500:2500, 1] *= factor
    config = plain(rule(sides="both", threshold=35), 2)
    alarm, clear = assert_cuts_do_not_matter(config, data, [1, 503, 2510]).events
    assert abs(alarm.onset_index - 500) < 30
    assert 2500 < clear.index < 2800


@pytest.mark.parametrize("options", [{"k": 0.5}, {"k": 2, "sides": "down"}, {"k": 2, "ratio": 2}])
def test_a_senseless_k_is_refused(options):
    with pytest.raises(fdi.ConfigError, match=r"decision\.k"):
        fdi.load(plain(rule(**options)))
