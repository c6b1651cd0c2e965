import numpy as np
import pytest

import fdi
from fdi.contracts import spectral_radius, steady_filter
from tests.support import NEVER, assert_cuts_do_not_matter, noise

pytestmark = pytest.mark.services

MONITORS = [{"name": "m", "decision": {"kind": "chi2", "threshold": NEVER}}]
PLANT = {
    "A": [[0.8, 0.4, 0], [-0.4, 0.8, 0], [0, 0, -0.5]],
    "B": [[1], [0], [1]],
    "C": [[1, 0, 1], [0, 1, -1]],
    "D": [[0.5], [0]],
    "Q": 0.2 * np.eye(3),
    "R": [[0.5, 0.1], [0.1, 0.3]],
    "y0": [100, -5],
}
TRUTH = {"model": PLANT, "monitors": MONITORS}


def record(rows, seed=0):
    return fdi.simulate(TRUTH, inputs=noise(rows, 1, seed=seed + 10), seed=seed)


def fitted(data, **options):
    config = {"model": {"kind": "subspace", **options}, "monitors": MONITORS}
    return fdi.fit(data, config=config | {"signals": {"inputs": ["u1"]}})


def markov(system):
    later = [system.C @ np.linalg.matrix_power(system.A, i) @ system.B for i in range(10)]
    return np.array([system.D, *later])


@pytest.mark.parametrize("missing", [0, 0.01])
def test_a_known_plant_is_recovered(missing):
    data = record(10_000)
    data = data.mask(np.random.default_rng(1).random(data.shape) < missing)
    found, truth = fitted(data).plant.system, fdi.load(TRUTH).plant.system
    assert found.n_states == 3
    poles = [np.sort_complex(np.linalg.eigvals(system.A)) for system in (found, truth)]
    np.testing.assert_allclose(*poles, atol=0.03)
    np.testing.assert_allclose(markov(found), markov(truth), atol=0.06)
    variances = np.sum(steady_filter(truth).root ** 2, axis=1)
    np.testing.assert_allclose(np.diag(found.R), variances, rtol=4 * np.sqrt(2 / 10_000))


def test_awkward_tags_and_units_leave_a_stable_predictor_of_the_right_size():
    data = record(3000)
    data = data.assign(twin=data["y1"], stuck=7.0, walk=noise(3000, seed=3).cumsum())
    data["y2"] = 1e9 + 1e3 * data["y2"]
    detector = fitted(data[:2000])
    system = detector.plant.system
    assert spectral_radius(system.A - system.S @ np.linalg.inv(system.R) @ system.C) < 1
    errors = detector.run(data[2000:], residuals=True).trace[50:]
    for tag in ("y1", "y2", "walk"):
        assert errors[f"m.residual.{tag}"].var() == pytest.approx(1, abs=0.25)


def test_cuts_do_not_matter():
    data = record(600).mask(np.random.default_rng(1).random((600, 3)) < 0.03)
    assert_cuts_do_not_matter(fitted(record(1000), order=3).config, data, [1, 2, 9, 300])


def test_an_order_beyond_the_horizon_is_refused():
    with pytest.raises(fdi.ConfigError, match=r"order.*at most"):
        fitted(record(300), order=5, horizon=2)
