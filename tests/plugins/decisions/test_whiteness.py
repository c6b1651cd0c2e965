import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox

import fdi
from tests.support import NEVER, assert_cuts_do_not_matter, assert_rate, noise, plain, statistics


def test_equals_statsmodels_through_gaps_and_after_an_outlier():
    data = noise(300, 2) + 3
    data[noise(300, 2, seed=1) > 1] = np.nan
    data[70, 0] = 1e12
    rule = {"kind": "whiteness", "window": 50, "lags": 6, "threshold": NEVER}
    found = statistics(plain(rule, 2), data)
    assert np.isnan(found[:49]).all()
    for t in range(69, 300, 11):
        windows = [column[~np.isnan(column)][-50:] for column in data[: t + 1].T]
        expected = max(acorr_ljungbox(window, [6])["lb_stat"].item() for window in windows)
        assert found[t] == pytest.approx(expected, rel=1e-8)


def test_finds_colour_of_the_same_variance_and_clears():
    data = noise(3000, 2)
    data[1000:2000, 1] = lfilter([0.6], [1, -0.8], data[1000:2000, 1])
    config = plain({"kind": "whiteness", "threshold": 35}, 2)
    alarm, clear = assert_cuts_do_not_matter(config, data, [1, 199, 1030]).events
    assert 1000 < alarm.index < 1150
    assert abs(alarm.onset_index - 1000) < 40
    assert 2000 < clear.index < 2250


def test_a_constant_cannot_be_judged():
    found = statistics(plain({"kind": "whiteness", "threshold": 30}), np.full(500, 0.1))
    assert np.isnan(found).all()


def test_a_simulated_threshold_meets_the_budget():
    rule = {"kind": "whiteness", "window": 40, "threshold": {"kind": "auto", "alarms": 400}}
    detector = fdi.load(plain(rule, config={"false_alarm_every": 1000}))
    assert_rate(len(detector.run(noise(300_000, seed=5)).alarms), 300, slack=0.1)


def test_a_short_window_is_refused():
    with pytest.raises(fdi.ConfigError, match=r"window.*at least 40"):
        fdi.load(plain({"kind": "whiteness", "window": 20, "lags": 10}))
