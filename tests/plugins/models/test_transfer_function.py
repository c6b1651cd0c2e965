import numpy as np
import pytest
import scipy.signal

import fdi
from tests.support import NEVER, noise, residuals


def config(numerator, denominator, residual="kalman", **options):
    model = {"kind": "transfer_function", "numerator": numerator, "denominator": denominator}
    monitor = {"name": "m", "residual": residual, "decision": {"kind": "chi2", "threshold": NEVER}}
    return {"signals": {"period": 0.5}, "model": model | options, "monitors": [monitor]}


@pytest.mark.parametrize("units", [1.0, 1e-8])
@pytest.mark.parametrize(("states", "outputs", "inputs"), [(1, 2, 2), (3, 1, 1), (4, 3, 2)])
def test_the_realisation_is_minimal_and_has_the_same_response(states, outputs, inputs, units):
    A, B = 0.3 * noise(states, states), noise(states, inputs, seed=1)
    C, D = noise(outputs, states, seed=2), noise(outputs, inputs, seed=3)
    columns = [scipy.signal.ss2tf(A, B, C, D, input=j) for j in range(inputs)]
    scale = np.array([units] + [1.0] * (outputs - 1))[:, None]
    numerator = np.stack([top * scale for top, _ in columns], axis=1).tolist()
    system = fdi.load(config(numerator, columns[0][1], R=np.diag(scale[:, 0] ** 2))).plant.system
    assert system.n_states == states
    found = system.C @ np.linalg.solve(1j * np.eye(states) - system.A, system.B) + system.D
    np.testing.assert_allclose(found / scale, C @ np.linalg.solve(1j * np.eye(states) - A, B) + D)


def test_a_continuous_lag_with_a_cancelled_pole_is_sampled_exactly():
    lag = config([3, 0], [2, 1, 0], continuous=True, R=1e-20, u0=1, y0=10)
    assert fdi.load(lag).plant.system.n_states == 1
    found = fdi.simulate(lag, inputs=np.full((20, 1), 2.0))["y1"]
    np.testing.assert_allclose(found, 13 - 3 * np.exp(-np.arange(20) / 4))


@pytest.mark.parametrize("residual", ["kalman", "parity"])
@pytest.mark.parametrize("denominator", [[[[5, 1, 0]], [[1, 0]]], [2]])
def test_generators_are_standard_on_it(residual, denominator):
    options = {"continuous": True, "R": np.eye(2), "input_noise": 0.1}
    plant = config([[[1]], [[2]]], denominator, residual, **options)
    found = residuals(plant, fdi.simulate(plant, inputs=noise(5000, 1, seed=9)))
    np.testing.assert_allclose(np.nanmean(found**2, axis=0), 1, atol=0.12)


def test_fit_learns_the_output_noise():
    data = fdi.simulate(config([1], [1, -0.5], R=0.04), inputs=noise(2000, 1, seed=9))
    learned = fdi.fit(data, inputs=["u1"], config=config([1], [1, -0.5]))
    assert learned.plant.system.R[0, 0] == pytest.approx(0.04, rel=0.13)


@pytest.mark.parametrize(
    ("numerator", "denominator", "message"),
    [
        ([1, 0, 0], [1, 1], "numerator: has a higher degree"),
        ([1], [0], "denominator: is zero from 'u1' to 'y1'"),
        ([1], [[[1, 1], [1, 2]]], "denominator: must be 1×1"),
    ],
)
def test_bad_polynomials_say_why(numerator, denominator, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(config(numerator, denominator, R=1))
