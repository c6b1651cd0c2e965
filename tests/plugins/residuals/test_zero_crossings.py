import numpy as np
import pytest
from scipy.stats import norm, t

import fdi
from tests.benchmarks.series import HEALTHY, coloured
from tests.support import NEVER, assert_rate, noise, plain, residuals


def config(threshold=NEVER, window=64, **more):
    rule = {"kind": "chi2", "window": 1, "threshold": threshold}
    return plain(rule, residual={"kind": "zero_crossings", "window": window}, **more)


def test_the_residual_is_the_latest_count_against_the_earlier_ones():
    data, window = noise(400), 21
    centred = [x - np.median(data[max(i - 20, 0) : i + 1]) for i, x in enumerate(data)]
    expected = []
    for series in (np.array(centred), np.diff(data, prepend=0), np.diff(data, 2, prepend=[0, 0])):
        counts = np.convolve(np.diff(series >= 0, prepend=False), np.ones(window))[:400]
        earlier = counts[2 * window : -window]
        n = len(earlier)
        score = (counts[-1] - earlier.mean()) / earlier.std() * np.sqrt((n - window) / (n + window))
        expected.append(norm.ppf(t.cdf(score, 1.5 * n / window)))
    found = residuals(config(window=window), data)
    np.testing.assert_allclose(found[-1], expected, rtol=0.01)
    assert np.isnan(found[: 7 * window - 1]).all()


def test_gain_and_offset_do_not_matter():
    data = noise(800)
    np.testing.assert_allclose(residuals(config(), 1e3 * data + 7), residuals(config(), data))


def test_a_change_of_spectrum_is_found_among_outliers():
    data = np.append(noise(2000), coloured(np.random.default_rng(1), 500, 1.6, -0.9))
    data[::97] = 1e6
    (alarm,) = fdi.load(config(25)).run(data).alarms
    assert 2000 < alarm.index < 2064


@pytest.mark.services
@pytest.mark.parametrize("kind", ["white", "Cauchy"])
def test_the_budget_holds(kind):
    detector = fdi.load(config(None, config={"false_alarm_every": 3000}))
    data = HEALTHY[kind](np.random.default_rng(0), 600_000)
    assert_rate(len(detector.run(data).alarms), 200, slack=0.1)
