import numpy as np
import pandas as pd
import pytest
import scipy.stats

import fdi
from tests.support import NEVER, assert_rate, noise, plain, statistics


@pytest.mark.parametrize("window", [1, 2, 13])
def test_equals_a_rolling_sum(window):
    data = noise(200, 3)
    data[data > 1.5] = np.nan
    expected = pd.Series(np.nansum(data**2, axis=1)).rolling(window, min_periods=1).sum()
    rule = {"kind": "chi2", "window": window, "threshold": NEVER}
    np.testing.assert_allclose(statistics(plain(rule, 3), data), expected)


def test_a_huge_outlier_leaves_nothing_behind():
    data = np.ones(30)
    data[7] = 1e12
    rule = {"kind": "chi2", "window": 5, "threshold": NEVER}
    assert (statistics(plain(rule), data)[12:] == 5).all()


def test_the_degrees_of_freedom_follow_the_sensors_present():
    config = plain({"kind": "chi2"}, 3, config={"false_alarm_every": 1000})
    trace = fdi.load(config).run([[0, 0, 0], [0, None, 0], [None, None, 0]]).trace
    np.testing.assert_allclose(trace["m.threshold"], scipy.stats.chi2.isf(0.001, [3, 2, 1]))


def test_the_false_alarm_rate_holds_with_a_sensor_absent():
    config = plain({"kind": "chi2"}, 3, after_alarm="restart", config={"false_alarm_every": 200})
    assert_rate(len(fdi.load(config).run(noise(200_000, 3) * [1, 1, np.nan]).alarms), 1000)
