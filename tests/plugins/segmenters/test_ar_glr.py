import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.datasets import nile
from statsmodels.regression.linear_model import OLS

import fdi
from tests.support import noise


def indices(data, **how):
    return [change.index for change in fdi.segment(data, **how).changes]


def coloured(pole, length, seed=0):
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise(length + 200, seed=seed))[200:]


def test_the_curve_is_the_likelihood_ratio_of_statsmodels_regressions():
    y = coloured(0.8, 80)
    lags = np.column_stack([np.ones(78), y[1:-1], y[:-2]])

    def fitted(rows):
        return OLS(y[2:][rows], lags[rows]).fit().llf

    expected = np.full(80, np.nan)
    for k in range(12, 67):
        expected[k + 2] = fitted(slice(k)) + fitted(slice(k, None)) - fitted(slice(None))
    found = fdi.segment(y, method={"kind": "ar_glr", "order": 2, "robust": False}).curve
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_nile_fell_in_1899():
    assert indices(nile.load().data["volume"], changes=1) == [28]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e6, 0), (1e-6, 0), (-1, 1e9)])
@pytest.mark.parametrize("how", [{}, {"changes": 3}])
def test_changes_of_spectrum_variance_and_mean(scale, offset, how):
    parts = [coloured(0.9, 400), noise(400, seed=1), 3 * noise(400, seed=2), 9 + 3 * noise(400)]
    found = indices(np.concatenate(parts) * scale + offset, **how)
    assert found == pytest.approx([400, 800, 1200], abs=10)


def test_a_short_episode_in_a_long_record():
    data = noise(20_000)
    data[9000:9060] += 2
    assert indices(data) == pytest.approx([9000, 9060], abs=5)


def test_healthy_records_keep_the_false_alarm_level():
    found = [bool(indices(coloured(0.95, 400, seed), alpha=0.05)) for seed in range(100)]
    assert sum(found) <= 5 + 3 * np.sqrt(5)


def test_rounded_and_constant_signals_are_quiet():
    assert indices(np.column_stack([np.round(coloured(0.9, 2000)), np.full(2000, 0.1)])) == []


def test_a_step_with_no_noise():
    assert indices([0.0] * 60 + [5.0] * 60) == [60]


def test_a_slow_tag_and_missing_cells():
    data = noise(2000, 2)
    data[500:, 0] += 4
    data[1200:, 1] += 8
    data[noise(2000, seed=1) > 1.5, 0] = data[np.arange(2000) % 10 > 0, 1] = np.nan
    assert indices(data) == pytest.approx([500, 1200], abs=12)


def test_what_an_input_explains_is_no_change():
    pump = np.repeat([0.0, 1.0], 300)
    data = {"pump": pump, "level": lfilter([0, 5], [1, -0.5], pump) + noise(600)}
    assert indices(data, inputs=["pump"]) == []
    assert indices(data, outputs=["level"]) == pytest.approx([301], abs=3)
