import numpy as np
import pandas as pd
import pytest

import fdi
from tests.support import NEVER, noise, of_type, plain, residuals

STD = np.array([0.1, 0.2, 0.3])
BY_NAME = {"y0": 0.1, "y1": 0.2, "y2": 0.3}


def redundancy(size=3, decision=None, diagnosis=None, **options):
    decision = decision or {"kind": "chi2", "threshold": NEVER}
    return plain(decision, size, residual={"kind": "redundancy", **options}, diagnosis=diagnosis)


def triplex(samples):
    return 10 * noise(samples, 1, seed=1) + STD * noise(samples, 3)


def test_it_is_the_scatter_about_the_weighted_mean_of_those_present():
    data = triplex(100)
    data[:, 1:][noise(100, 2, seed=2) > 0.5] = np.nan
    weights = ~np.isnan(data) / STD**2
    mean = np.nansum(weights * data, axis=1) / weights.sum(axis=1)
    found = residuals(redundancy(std=BY_NAME), data)
    expected = np.nansum(weights * (data - mean[:, None]) ** 2, axis=1)
    np.testing.assert_allclose(np.nansum(found**2, axis=1), expected, atol=1e-9)
    assert (np.isnan(found).sum(axis=1) == np.isnan(data).sum(axis=1)).all()


def test_a_balance_is_its_misfit_over_its_deviation():
    balance = {"terms": {"y0": -1, "y1": -1, "y2": 2}, "total": 5}
    found = residuals(redundancy(balances=[balance, balance], std=0.5), np.array([[1.0, 2, 7]]))
    np.testing.assert_allclose(found, [[6 / (0.5 * 6**0.5)]])


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e9)])
def test_fit_learns_each_sensors_noise_and_offset(scale, offset):
    data = pd.DataFrame(
        (triplex(20_000) + np.array([0, 1, 0])) * scale + offset, columns=[*BY_NAME]
    )
    data.iloc[5, 0] = np.nan
    config = fdi.fit(data, config=redundancy()).config
    learned = config.monitors[0].residual.options
    np.testing.assert_allclose(list(learned["std"].values()), STD * scale, rtol=0.1)
    assert learned["offset"]["y1"] - learned["offset"]["y0"] == pytest.approx(scale, rel=0.01)
    np.testing.assert_allclose(np.nanmean(residuals(config, data) ** 2, axis=0), 1, atol=0.01)


def test_glr_bank_names_a_skewed_sensor():
    geometry = noise(6, 3)
    data = 50 * noise(200, 3, seed=1) @ geometry.T + noise(200, 6, seed=2)
    data[100:, 4] += 5
    config = redundancy(6, {"kind": "glr", "threshold": 15.0}, "glr_bank", geometry=geometry, std=1)
    best = of_type(fdi.load(config).run(data).events, "diagnosis")[-1].candidates[0]
    assert (best.fault, best.size) == ("y4", pytest.approx(5, rel=0.3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "std: is required for y0, y1, y2"),
        ({"groups": [["y0"]]}, "groups: needs two or more"),
        ({"groups": [["y0", "y11"]]}, "did you mean 'y1'"),
        ({"geometry": np.eye(3)}, "no sensor to spare"),
        ({"balances": [{"terms": {"y0": 1}, "total": t} for t in (1, 2)]}, "contradict"),
    ],
)
def test_bad_options_say_why(options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(redundancy(**options))
