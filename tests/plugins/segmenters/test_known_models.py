from itertools import combinations

import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import fdi
from tests.support import noise

KINDS = ["approximate_lr", "exact_lr"]
SCALAR = {"A": 0.5, "C": 1, "Q": 1, "R": 1}
BEFORE = {"A": [[0.7, 0.1], [0, 0.5]], "C": np.eye(2), "Q": np.eye(2), "R": np.eye(2)}
AFTER = {"A": [[0.3, 0], [0.2, 0.8]], "C": [[1, 1], [0, 2]], "Q": np.eye(2) / 2, "R": 3 * np.eye(2)}


def segment(data, kind, model=SCALAR, alternative=None, **how):
    method = {"kind": kind, "alternative": alternative or {"R": 100}}
    return fdi.segment(data, {"model": model}, method=method, **how)


def healthy(length, seed=0):
    config = {"model": SCALAR, "monitors": [{"decision": {"kind": "chi2", "threshold": 1}}]}
    return fdi.simulate(config, length, seed=seed)["y1"].to_numpy(copy=True)


def peer_densities(data, is_changed, after=AFTER, before=BEFORE):
    """A whole run of statsmodels' filter, with matrices that vary in time."""
    peer = KalmanFilter(2, 2, tolerance=0, selection=np.eye(2))
    peer.bind(np.ascontiguousarray(data))
    for name, key in {"transition": "A", "design": "C", "state_cov": "Q", "obs_cov": "R"}.items():
        old, new = (np.array(model[key], dtype=float)[..., None] for model in (before, after))
        peer[name] = np.where(is_changed, new, old)
    peer.initialize_known(np.zeros(2), np.eye(2))
    return peer.loglikeobs()


@pytest.mark.parametrize("merges", [True, False])
def test_the_curves_match_a_whole_statsmodels_run_for_every_candidate(merges):
    after = AFTER if merges else AFTER | {"A": 0.999 * np.eye(2), "Q": 1e-6 * np.eye(2)}
    data, rows = 2 * noise(260, 2), np.arange(260)
    data[noise(260, 2, seed=1) > 1.5] = np.nan
    data[100:180, 1] = np.nan
    nominal = peer_densities(data, rows < 0)
    exact = [np.sum(peer_densities(data, rows >= k, after) - nominal) for k in rows]
    approximate = np.cumsum((peer_densities(data, rows >= 0, after) - nominal)[::-1])[::-1]
    for kind, curve in zip(KINDS, (approximate, exact), strict=True):
        expected = np.where(np.isnan(data).all(axis=1), np.nan, curve)
        result = segment(data, kind, BEFORE | {"P0": np.eye(2)}, after, changes=1)
        np.testing.assert_allclose(result.curve, expected, atol=1e-7)
        assert result.changes[0].index == np.nanargmax(expected)
        assert result.changes[0].score == pytest.approx(np.nanmax(expected))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("how", [{}, {"changes": 3}, {"penalty": 15}])
def test_changes_lead_to_the_alternative_and_back(kind, how):
    data = healthy(400) + 10 * noise(400, seed=3) * np.repeat([0, 1, 0, 1], 100)
    changes = segment(data, kind, **how).changes
    assert [change.index for change in changes] == pytest.approx([100, 200, 300], abs=4)
    assert min(change.score for change in changes) > 50


@pytest.mark.parametrize("seed", range(4))
def test_the_path_is_the_best_of_all(seed):
    data, model = 3 * noise(10, seed=seed), SCALAR | {"P0": 1}
    sums = segment(data, KINDS[0], model).curve.to_numpy()
    paths = [path for count in range(11) for path in combinations(range(10), count)]
    worth = {path: sum((-1) ** j * sums[k] for j, k in enumerate(path)) for path in paths}
    for how, best in (
        ({"penalty": 0.3}, max(paths, key=lambda path: worth[path] - 0.3 * len(path))),
        ({"changes": 3}, max((path for path in paths if len(path) == 3), key=worth.get)),
    ):
        assert tuple(c.index for c in segment(data, KINDS[0], model, **how).changes) == best


@pytest.mark.parametrize("kind", KINDS)
def test_a_healthy_record_far_from_its_operating_point_has_no_change(kind):
    data = healthy(300) + 1e4 * 0.5 ** np.arange(300)
    assert segment(data, kind, alternative={"R": 2}).changes == ()


def test_the_exact_ratio_needs_the_same_states():
    other = {"A": np.eye(2) / 2, "C": [[1, 1]], "Q": np.eye(2)}
    with pytest.raises(fdi.ConfigError, match=r"method\.alternative: has 2 states"):
        segment(healthy(20), "exact_lr", alternative=other)
