import numpy as np
import pytest

import fdi
from fdi_plugins.numerics.run_length.sr_variance import shiryaev_roberts_run_length
from tests.support import NEVER, assert_cuts_do_not_matter, assert_rate, noise, plain, statistics

RULE = {"kind": "shiryaev_roberts", "shift": 1, "threshold": 560.37}


# From a separate quadrature, starting at R = 0. The simulation below checks them too.
@pytest.mark.parametrize(
    ("threshold", "mean", "expected"),
    [(560.37, 0, 1000.79), (560.37, 1, 11.14), (28.02, 0, 50.79), (28.02, 1, 5.46)],
)
def test_run_lengths_agree_with_quadrature_and_simulation(threshold, mean, expected):
    assert shiryaev_roberts_run_length(1, threshold, mean) == pytest.approx(expected, abs=0.006)
    detector = fdi.load(plain(RULE | {"threshold": threshold}, after_alarm="restart"))
    alarms = detector.run(noise(int(1000 * expected)) + mean).alarms
    runs = np.diff([-1] + [alarm.index for alarm in alarms])
    assert runs.mean() == pytest.approx(expected, abs=4 * runs.std() / np.sqrt(len(runs)))


@pytest.mark.parametrize("budget", [1000.79, 1e12])
def test_thresholds_come_from_theory(budget):
    config = plain({"kind": "shiryaev_roberts"}, config={"false_alarm_every": budget})
    found = fdi.load(config).calibration["m"]
    expected = 560.37 if budget < 1e4 else 0.56037 * budget
    assert (found.threshold, found.method) == (pytest.approx(expected, rel=1e-4), "theory")


def test_components_and_sides_share_the_budget():
    rule = {"kind": "shiryaev_roberts", "sides": "both"}
    detector = fdi.load(plain(rule, 2, config={"false_alarm_every": 1000}))
    assert_rate(len(detector.run(noise(600_000, 2)).alarms), 600)


def test_equals_the_sum_of_likelihood_ratios():
    data = noise(60)
    data[20:25] = np.nan
    steps = 0.7 * data[~np.isnan(data)] - 0.7**2 / 2
    expected = [np.exp(np.cumsum(steps[n::-1])).sum() for n in range(len(steps))]
    found = statistics(plain(RULE | {"shift": 0.7, "threshold": NEVER}), data)
    np.testing.assert_allclose(found[~np.isnan(data)], expected)


def test_a_huge_long_fault_is_one_episode_with_no_overflow():
    data = noise(3000, 2) / 2
    data[500:2500, 1] += 1e6
    data[::7, 0] = np.nan
    result = assert_cuts_do_not_matter(plain(RULE, 2), data, [1, 501, 2503])
    alarm, clear = (event for event in result.events if event.type != "data_quality")
    assert alarm.index == 500
    assert 497 <= alarm.onset_index <= 500
    assert 2500 < clear.index < 2560
    assert np.isfinite(result.trace["m.statistic"]).all()
