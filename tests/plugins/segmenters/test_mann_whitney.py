import numpy as np
import pytest
from scipy.stats import kruskal

import fdi
from tests.support import noise


def segment(data, **how):
    return fdi.segment(data, method="mann_whitney", **how)


def test_the_curve_is_scipys_statistic_with_ties_and_holes():
    data = np.round(2 * noise(40))
    data[12] = np.nan
    expected = np.full(40, np.nan)
    for k in {*range(5, 36)} - {12}:
        expected[k] = kruskal(data[:k], data[k:], nan_policy="omit").statistic / 2
    np.testing.assert_allclose(segment(data).curve, expected, atol=1e-9)


def test_a_constant_has_no_change():
    assert segment(np.ones(30)).changes == ()


def test_a_drift_is_warned_of():
    with pytest.warns(fdi.FdiWarning, match="drift or autocorrelation"):
        segment(noise(200).cumsum())


@pytest.mark.services
def test_cauchy_noise_keeps_the_level():
    records = np.random.default_rng(0).standard_cauchy((400, 100))
    assert sum(bool(segment(each, alpha=0.05).changes) for each in records) <= 20 + 3 * np.sqrt(20)
