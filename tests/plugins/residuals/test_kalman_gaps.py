"""Each of the filter's shortcuts against the textbook recursion."""

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.contracts import State
from fdi_plugins.numerics.kalman.filter import KalmanFilter
from tests.support import NEVER, assert_cuts_do_not_matter, noise, residuals

pytestmark = pytest.mark.services

MONITORS = [{"name": "m", "decision": {"kind": "chi2", "threshold": NEVER}}]


def dense(n, m):
    A = noise(n, n)
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    inputs = {"B": noise(n, 2, seed=2), "D": noise(m, 2, seed=3), "y0": 10 + np.arange(m)}
    return {"A": A, "C": noise(m, n, seed=1), "Q": np.eye(n), "R": np.eye(m) + 0.5, **inputs}


MODELS = {
    "unrolled": dense(4, 3) | {"P0": 0.01 * np.eye(4)},
    "blas": dense(30, 12),
    "sparse": {"kind": "arx", "A": 0.08 * noise(3, 12, 12), "R": np.eye(12) + 0.5},
}


def plant_and_data(name, gaps):
    config = {"model": MODELS[name], "monitors": MONITORS}
    if name == "sparse":
        config["signals"] = {"outputs": [f"y{i}" for i in range(12)]}
    system = fdi.load(config).plant.system
    inputs = noise(5000, system.n_inputs)
    y = system.simulate(inputs, [], system.x0, np.random.default_rng(1))[0]
    y[200:][np.random.default_rng(2).random(y[200:].shape) < 0.01] = np.nan
    y[500:530] = np.nan
    if gaps == "dead":
        y[:4800, 1] = np.nan
    if gaps == "slow":
        y[np.arange(5000) % 7 > 0, 1] = np.nan
    return config, system, np.hstack([inputs, y])


def textbook(s, data):
    x, P = s.x0, np.eye(s.n_states) if s.P0 is None else s.P0
    found, log_roots = np.full((len(data), s.n_outputs), np.nan), np.empty(len(data))
    for t, (u, y) in enumerate(zip(*np.hsplit(data, [s.n_inputs]), strict=True)):
        seen = ~np.isnan(y)
        root = np.linalg.cholesky((s.C @ P @ s.C.T + s.R)[seen][:, seen])
        gain = np.linalg.solve(root, (s.A @ P @ s.C.T + s.S).T[seen]).T
        found[t, seen] = np.linalg.solve(root, (y - s.y0 - s.C @ x - s.D @ u)[seen])
        x, P = s.A @ x + s.B @ u + gain @ found[t, seen], s.A @ P @ s.A.T + s.Q - gain @ gain.T
        P, log_roots[t] = (P + P.T) / 2, np.log(root.diagonal()).sum()
    return found, log_roots


@pytest.mark.parametrize("gaps", ["scattered", "dead", "slow"])
@pytest.mark.parametrize("name", MODELS)
def test_innovations_and_their_volume_are_exact(name, gaps):
    _, system, data = plant_and_data(name, gaps)
    kalman, state, log_roots = KalmanFilter(system), State(), np.empty(len(data))
    kalman.start(state)
    blocks = slice(4800), slice(4800, None)
    found = np.vstack([kalman.run(state, data[rows], log_roots[rows]) for rows in blocks])
    first = 200 if system.P0 is None else 0
    for ours, expected in zip((found, log_roots), textbook(system, data), strict=True):
        np.testing.assert_allclose(ours[first:], expected[first:], rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_cuts_do_not_matter(name):
    config, system, data = plant_and_data(name, "dead")
    data[700:705, : system.n_inputs] = np.nan
    assert_cuts_do_not_matter(config, data[:4800], [1, 5, 8, 510, 702, 2000])


@pytest.mark.parametrize("rows", [30, 333])
@pytest.mark.parametrize("name", MODELS)
def test_coasting_is_as_many_empty_rows(name, rows):
    _, system, data = plant_and_data(name, "slow")
    kalman, found = KalmanFilter(system), []
    for cross in (
        kalman.coast,
        lambda own, n: kalman.run(own, np.full((n, data.shape[1]), np.nan)),
    ):
        kalman.start(state := State())
        kalman.run(state, data[:300])
        cross(state, rows)
        found.append(kalman.run(state, data[300 + rows :][:100]))
    np.testing.assert_allclose(*found, rtol=0, atol=1e-6)


def test_an_outage_of_empty_rows_is_exact_however_it_is_cut():
    config, system, data = plant_and_data("blas", "scattered")
    config["model"] = {key: own for key, own in MODELS["blas"].items() if key not in ("B", "D")}
    system, data = fdi.load(config).plant.system, data[:1000, 2:]
    data[600:800] = np.nan
    found = residuals(config, data)
    np.testing.assert_allclose(found[200:], textbook(system, data)[0][200:], rtol=0, atol=1e-8)
    assert_cuts_do_not_matter(config, data, [600, 601, 700, 800])


def test_an_unstable_plant_starts_afresh_after_a_long_gap():
    config = {
        "model": {"A": 2.5, "C": 1, "Q": 1, "R": 1},
        "signals": {"outputs": ["y"], "period": "1s"},
    }
    data = pd.DataFrame({"y": noise(40)}, pd.to_datetime(np.r_[:20, 920:940], unit="s"))
    config |= {"monitors": MONITORS}
    np.testing.assert_allclose(residuals(config, data)[20:], residuals(config, data[20:]))


def test_a_slow_tag_that_drifts_is_exact():
    model = MODELS["sparse"] | {"drifting": {"y1": 0.97}}
    config, _, data = plant_and_data("sparse", "slow")
    system = fdi.load(config := config | {"model": model}).plant.system
    expected = textbook(system, data)[0]
    np.testing.assert_allclose(residuals(config, data)[3000:], expected[3000:], rtol=0, atol=1e-8)
