import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

import fdi
from tests.support import NEVER, noise, residuals

LOW = {"A": [[0.9, 0], [0.05, 0.9]], "B": [[0.05], [0.15]], "R": 0.01 * np.eye(2)}
HIGH = {"A": [[0.75, 0], [0.05, 0.9]], "B": [[0.2], [0.0]], "R": 0.04 * np.eye(2)}
MODEL = {"kind": "scheduled", "by": "load", "C": np.eye(2), "Q": 1e-3 * np.eye(2)}
MODEL |= {"points": [{"at": 0.5, **LOW}, {"at": 2, **HIGH}]}


def config(model=MODEL, **monitor):
    return {
        "signals": {"inputs": ["valve", "load"], "outputs": ["y1", "y2"], "period": 1},
        "model": model,
        "monitors": [{"name": "m", "decision": {"kind": "chi2", "threshold": NEVER}, **monitor}],
    }


def record(model, load):
    inputs = pd.DataFrame({"valve": noise(len(load)), "load": load})
    return fdi.simulate(config(model), inputs=inputs)


@pytest.mark.parametrize("cycle", [None, 3])
def test_its_residuals_are_those_of_filterpys_time_varying_filter(cycle):
    model = MODEL | {"P0": np.eye(2), "cycle": cycle}
    data = record(model, 1.2 + 3 * np.sin(np.arange(100) / 7))
    peer, expected = KalmanFilter(2, 2, 1), []
    peer.x, peer.H, peer.Q = np.zeros(2), np.eye(2), MODEL["Q"]
    for valve, load, *readings in data.to_numpy():
        share = np.interp(load, [0.5, 2], [0, 1], period=cycle)
        A, B, R = ((1 - share) * np.array(LOW[k]) + share * np.array(HIGH[k]) for k in "ABR")
        peer.update(np.array(readings), R=R)
        expected.append(np.linalg.solve(np.linalg.cholesky(peer.S), peer.y))
        peer.predict(np.array([valve]), B=B, F=A)
    np.testing.assert_allclose(residuals(config(model), data), expected, atol=1e-8)


@pytest.mark.parametrize("continuous", [False, True])
def test_it_is_quiet_from_a_far_start_along_moving_operating_points(continuous):
    points = [
        {"at": 0, "A": -0.5 * np.eye(2), "x0": [0, 0], "y0": [10, 20]},
        {"at": 1, "A": -0.9 * np.eye(2), "x0": [300, 100], "y0": [310, 120], "u0": [4]},
    ]
    model = MODEL | {"points": points, "B": LOW["B"], "R": LOW["R"], "continuous": continuous}
    found = residuals(config(model), record(model, np.linspace(0, 1, 450))[50:])
    assert np.nanstd(found) == pytest.approx(1, abs=4 / np.sqrt(1600))


def test_it_is_saved_and_loaded(tmp_path):
    fdi.load(config()).save(tmp_path / "d.toml")
    data = record(MODEL, np.linspace(0, 2, 20))
    np.testing.assert_allclose(residuals(tmp_path / "d.toml", data), residuals(config(), data))


@pytest.mark.parametrize(
    ("draft", "message"),
    [
        (config(residual="kalman"), "changes with 'load'.*ekf"),
        (config(MODEL | {"by": "y1"}), "model.by: cannot name 'y1'"),
        (config(MODEL | {"points": MODEL["points"][::-1]}), "rising order"),
        (config(MODEL | {"C": None}), "model.C: is required"),
        (config(MODEL | {"points": [{"at": 0, **LOW}, {"at": 1, **HIGH, "A": 1}]}), r"\[1\].A"),
        (config(MODEL | {"cycle": 1}), "model.cycle"),
    ],
)
def test_mistakes_are_named(draft, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(draft)
