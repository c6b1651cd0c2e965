import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import fdi
from tests.support import (
    MODEL,
    NEVER,
    ROOT,
    assert_cuts_do_not_matter,
    noise,
    of_type,
    residuals,
    tank,
)

NOISY = {"R": [[0.4, 0.0], [0.0, 0.04]]}


def watching(alternative, threshold=NEVER, **others):
    residual = {"kind": "likelihood_ratio", "alternative": alternative}
    return tank({"kind": "page_hinkley", "threshold": threshold}, residual=residual, **others)


def record(length=600):
    return fdi.simulate(tank(), length, seed=1)[["pump", "level1", "level2"]].to_numpy(copy=True)


def peer_densities(model, outputs):
    n = len(model["A"])
    peer = KalmanFilter(outputs.shape[1], n, tolerance=0, selection=np.eye(n))
    peer.bind(np.ascontiguousarray(outputs))
    names = {"transition": "A", "design": "C", "state_cov": "Q", "obs_cov": "R"}
    for name, key in names.items():
        peer[name] = np.array(model[key], dtype=float)
    peer.initialize_known(np.zeros(n), np.array(model["P0"], dtype=float))
    return peer.loglikeobs()


def test_a_wide_plant_with_gaps_and_an_outage_matches_statsmodels():
    n, eye = 30, np.eye(30)
    model = {"A": 0.8 * eye + 0.1 * np.eye(n, k=1), "C": eye, "Q": eye, "R": eye, "P0": eye}
    data = noise(200, n)
    data[noise(200, n, seed=1) > 2] = data[100:130] = np.nan
    residual = {"kind": "likelihood_ratio", "alternative": {"R": 2 * eye}}
    decision = {"kind": "page_hinkley", "threshold": NEVER}
    monitor = {"name": "m", "residual": residual, "decision": decision}
    expected = peer_densities(model | {"R": 2 * eye}, data) - peer_densities(model, data)
    expected[100:131] = np.nan  # the first row after it is spent on finding the state
    found = residuals({"model": model, "monitors": [monitor]}, data)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-7)


def test_increments_match_statsmodels_with_missing_cells_and_other_states():
    model = MODEL | {"P0": 0.1 * np.eye(2)}
    other = {"A": [[0.5]], "B": [[0]], "C": [[1], [2]], "Q": [[0.1]], "P0": [[0.1]], **NOISY}
    data = record(200)
    data[:, 0] = 0
    data[:, 1:][noise(200, 2) > 1] = np.nan
    expected = peer_densities(other, data[:, 1:]) - peer_densities(model, data[:, 1:])
    found = residuals(watching(other, model=model), data)[:, 0]
    assert np.array_equal(np.isnan(found), np.isnan(data[:, 1:]).all(axis=1))
    np.testing.assert_allclose(np.nan_to_num(found), expected, atol=1e-8)


def test_an_unknown_state_gives_no_evidence():
    data = record(50)
    data[:10, 2] = np.nan
    found = residuals(watching({"C": [[1e-3, 0], [0, 1e-3]]}), data)[:, 0]
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 10]


def test_an_input_that_starts_late_gives_no_evidence_till_then():
    data = record(50)
    data[:5, 0] = np.nan
    found = residuals(watching({"B": [[1e-6], [0]]}), data)[:, 0]
    assert np.flatnonzero(np.isnan(found)).tolist() == list(range(6))


def test_gaps_are_predicted_across_and_long_ones_forget():
    data = record(60)
    seconds = np.r_[0:20, 25:45, 5000:5020]
    frame = pd.DataFrame(data, pd.to_datetime(seconds, unit="s"), ["pump", "level1", "level2"])
    found = residuals(watching(NOISY), frame)[:, 0]
    padded = residuals(watching(NOISY), np.insert(data[:40], [20] * 5, np.nan, axis=0))[:, 0]
    np.testing.assert_allclose(found[20:40], padded[25:])
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 40]


def test_uneven_steps_of_a_continuous_model_follow_the_closed_form():
    model = {"A": -1, "C": 1, "Q": 2, "R": 1e-12, "continuous": True}
    config = watching({"Q": 8}, model=model, config={"signals": {"period": 1}})
    seconds, y = np.array([0, 1, 2.25, 3, 4.25]), noise(5)
    found = residuals(config, pd.DataFrame({"y1": y}, pd.to_datetime(seconds, unit="s")))[1:, 0]
    decay = np.exp(-np.diff(seconds))
    error, spread = y[1:] - decay * y[:-1], np.sqrt(1 - decay**2)
    expected = norm.logpdf(error, scale=2 * spread) - norm.logpdf(error, scale=spread)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("after_alarm", "onsets"), [("hold", [200]), ("adapt", [200, 400])])
def test_an_episode_is_found_however_the_stream_is_cut(after_alarm, onsets):
    data = record()
    data[200:400, 1] += 0.6 * noise(200, seed=5)
    data[noise(600, 3, seed=6) > 2] = data[:3, 0] = np.nan
    config = watching(NOISY, 10, after_alarm=after_alarm)
    events = assert_cuts_do_not_matter(config, data, [1, 2, 4, 203, 410]).events
    assert [e.onset_index for e in of_type(events, "alarm")] == pytest.approx(onsets, abs=10)


def test_arrays_in_the_alternative_can_be_saved(tmp_path):
    fdi.load(watching({"R": np.array(NOISY["R"])})).save(tmp_path / "d.toml")
    assert fdi.load(tmp_path / "d.toml").config.monitors[0].residual.alternative == NOISY


@pytest.mark.parametrize(
    ("alternative", "message"),
    [({}, "alternative: is the same"), ({"R": [[1]]}, "alternative.R"), ({"r": 1}, "mean 'R'")],
)
def test_a_bad_alternative_is_named(alternative, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(watching(alternative))


@pytest.fixture(scope="module")
def paper():
    return runpy.run_path(str(ROOT / "examples" / "papers" / "tsampourakis_elvira.py"))


@pytest.mark.parametrize(
    ("a", "beta", "steady", "rate", "ages"),
    [(0.9, 0.742400, 4.453624, 0.861, (20, 45)), (0.1, 0.009801, 1.009999, 0.099, (0, 3))],
)
def test_the_error_falls_at_the_root_of_the_papers_rate(paper, a, beta, steady, rate, ages):
    assert paper["beta"](a) == pytest.approx(beta, abs=1e-6)
    runs = np.array([paper["experiment"](a, seed) for seed in range(10)])
    assert runs[0, 1, 0, -1] == pytest.approx(steady, abs=1e-6)
    errors = np.abs(runs[:, 2] - runs[:, 1])[..., 49:]
    first, last = ages
    rates = (errors[..., last] / errors[..., first]) ** (1 / (last - first))
    assert rates[0, 0] == pytest.approx(beta, rel=0.01)
    # Each error carries a factor |z|, whose logarithm has a standard deviation of 1.11.
    error_of_mean = 1.11 * np.sqrt(2 / len(runs)) / (last - first)
    assert np.log(rates[:, 1]).mean() == pytest.approx(np.log(rate), abs=3 * error_of_mean)


def test_the_papers_figures_are_drawn(paper, tmp_path):
    paper["main"](tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 2
