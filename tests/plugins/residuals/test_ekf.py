import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.contracts import NonlinearModel
from tests.support import (
    MODEL,
    NEVER,
    assert_cuts_do_not_matter,
    noise,
    of_type,
    residuals,
    tank,
)


def swing(x, u):
    return [x[0] + 0.1 * x[1], 0.95 * x[1] - 0.1 * math.sin(x[0]) + 0.1 * u[0]]


def swing_slopes(x, u):
    return np.array([[1, 0.1], [-0.1 * math.cos(x[0]), 0.95]])


def sense(x, u):
    return np.array([math.sin(x[0]), x[1] + 0.2 * x[0] ** 2])


def sense_slopes(x, u):
    return np.array([[math.cos(x[0]), 0], [0.4 * x[0], 1]])


def drain(x, u):
    between = 0.2 * math.sqrt(x[0])
    return [0.2 * u[0] - between, between - 0.2 * math.sqrt(x[1])]


NOISE = {"Q": 1e-4 * np.eye(2), "R": 1e-3 * np.eye(2)}
PENDULUM = {"kind": "nonlinear", "dynamics": swing, "measure": sense, "x0": [0.5, 0], **NOISE}
TANKS = PENDULUM | {
    "dynamics": drain,
    "measure": lambda x, u: x,
    "continuous": True,
    "x0": [3, 3],
    "u0": [2],
}


def ekf(model, decision=None, **monitor):
    return tank(decision, model=model, residual="ekf", **monitor)


def with_gaps(data):
    gaps = np.random.default_rng(1).random(data.shape) < 0.1
    gaps[0] = False
    return np.where(gaps, np.nan, data)


@pytest.mark.parametrize(
    "jacobians", [{}, {"dynamics_jacobian": swing_slopes, "measure_jacobian": sense_slopes}]
)
def test_equals_filterpy(jacobians):
    peer = pytest.importorskip("filterpy.kalman").ExtendedKalmanFilter(2, 2)
    config = ekf(PENDULUM | jacobians | {"P0": 0.1 * np.eye(2)})
    data = fdi.simulate(config, inputs=noise(200, 1)).to_numpy()
    peer.x, peer.P, peer.Q, peer.R = np.array([0.5, 0]), 0.1 * np.eye(2), NOISE["Q"], NOISE["R"]
    expected = []
    for u, y in zip(data[:, :1], data[:, 1:], strict=True):
        peer.update(y, sense_slopes, sense, args=(u,), hx_args=(u,))
        expected.append(np.linalg.solve(np.linalg.cholesky(peer.S), peer.y))
        peer.F, ahead = swing_slopes(peer.x, u), np.array(swing(peer.x, u))
        peer.predict()
        peer.x = ahead
    np.testing.assert_allclose(residuals(config, data), expected, atol=1e-7)


@pytest.mark.parametrize("continuous", [False, True])
def test_on_a_linear_plant_it_is_kalman(continuous):
    A, B, D = np.array(MODEL["A"]) - 2 * continuous * np.eye(2), np.array(MODEL["B"]), np.eye(2, 1)
    shared = {"Q": MODEL["Q"], "R": MODEL["R"], "P0": np.eye(2), "continuous": continuous}
    linear = MODEL | shared | {"A": A, "D": D}
    functions = SimpleNamespace(dynamics=lambda x, u: A @ x + B @ u, measure=lambda x, u: x + D @ u)
    written = shared | {"kind": "nonlinear", "system": functions, "x0": [0, 0], "substeps": 12}
    data = fdi.simulate(tank(model=linear), inputs=noise(100, 1))
    data.iloc[:, 1:] = with_gaps(data.to_numpy()[:, 1:])
    data.iloc[3::10, 0] = np.nan
    data.index = pd.to_datetime(np.cumsum(np.resize([1, 1, 1.3, 0.7, 4], 100)), unit="s")
    expected = residuals(tank(model=linear), data)
    np.testing.assert_array_equal(residuals(ekf(linear), data), expected)
    np.testing.assert_allclose(residuals(ekf(written), data), expected, atol=1e-4)
    np.testing.assert_allclose(
        residuals(tank(model=written, residual="kalman"), data), expected, atol=1e-6
    )


def test_is_white_where_the_linearisation_is_not():
    inputs = np.repeat([[2.0], [1.0], [3.0]], 500, axis=0)
    data = fdi.simulate(ekf(TANKS | {"x0": [20, 1]}), inputs=inputs)
    z = residuals(ekf(TANKS), data)[2:]
    tolerance = 4 * np.sqrt(2 / len(z))
    assert np.abs(z).max() < 5
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(2), atol=tolerance)
    np.testing.assert_allclose(z[1:].T @ z[:-1] / len(z), 0, atol=tolerance)
    assert np.mean(residuals(tank(model=TANKS, residual="kalman"), data) ** 2) > 2


@pytest.mark.parametrize("fault", ["level2", "pump", "leak"])
def test_names_and_sizes_faults(fault):
    faults = [{"sensor": "level1"}, {"sensor": "level2"}, {"actuator": "pump"}]
    faults.append({"name": "leak", "state": [0, -0.2]})
    rule = {"kind": "glr", "threshold": 14}
    config = ekf(TANKS, rule, diagnosis="glr_bank", config={"faults": faults})
    data = fdi.simulate(config, 160, faults=[fdi.Injection(fault, 100, size=0.3)])
    events = fdi.load(config).run(data).events
    assert 100 <= of_type(events, "alarm")[0].index < 110
    best = of_type(events, "diagnosis")[0].candidates[0]
    assert (best.fault, best.size) == (fault, pytest.approx(0.3, rel=0.3))


def test_cuts_do_not_matter():
    data = with_gaps(fdi.simulate(ekf(TANKS), 60).to_numpy())
    assert_cuts_do_not_matter(ekf(TANKS), data, [1, 2, 30])


def test_readings_outside_the_domain_alarm_and_pass():
    data = fdi.simulate(ekf(TANKS), 100).to_numpy().copy()
    data[40:50, 1] = -100
    z = np.abs(residuals(ekf(TANKS), data))
    assert z[40:50, 0].min() > 100
    assert z[60:].max() < 4.5


def test_the_covariance_survives_exact_sensors():
    exact = PENDULUM | {"R": 1e-12 * np.eye(2), "Q": 1e-12 * np.eye(2), "P0": 1e8 * np.eye(2)}
    z = residuals(ekf(exact), fdi.simulate(ekf(exact), inputs=0.3 * noise(1000, 1)))
    assert np.var(z) == pytest.approx(1, abs=0.13)


def test_works_with_no_steady_state():
    filling = PENDULUM | {"dynamics": lambda x, u: x + 0.01, "measure": lambda x, u: x}
    config = ekf(filling, {"kind": "glr", "threshold": NEVER})
    assert np.abs(residuals(config, fdi.simulate(config, 50))[2:]).max() < 4.5
    with pytest.raises(fdi.ConfigError, match="cannot be linearised: no steady state"):
        fdi.load(tank(model=filling, residual="kalman"))


def test_a_plugin_can_be_saved_and_functions_cannot(tmp_path):
    class Tanks(NonlinearModel):
        kind, continuous = "draining_tanks", True

        def dynamics(self, x, u):
            return drain(x, u)

        def measure(self, x, u):
            return x

    registry = fdi.Registry()
    registry.register(Tanks)
    model = {"kind": "draining_tanks", "x0": [3, 3], "u0": [2], **NOISE}
    fdi.load(ekf(model), registry=registry).save(tmp_path / "tanks.toml")
    loaded, given = fdi.load(tmp_path / "tanks.toml", registry=registry), fdi.load(ekf(TANKS))
    np.testing.assert_allclose(loaded.plant.system.y0, [4, 4])
    data = fdi.simulate(loaded, 20)
    pd.testing.assert_frame_equal(loaded.run(data).trace, given.run(data).trace)
    with pytest.raises(fdi.FdiError, match="holds a Python object"):
        given.save(tmp_path / "functions.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"measure": lambda x, u: x[:1]}, r"measure\(x0, u0\) must have shape \(2,\)"),
        ({"x0": [-1, 1]}, r"dynamics\(x0, u0\) fails"),
        ({"dynamics_jacobian": lambda x, u: x}, r"must have shape \(2, 2\)"),
        ({"dynamics": "tanks.drain"}, "model.dynamics: should be callable"),
    ],
)
def test_refuses(change, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(ekf(TANKS | change))
