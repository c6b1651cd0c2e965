"""The diagnoses' fast arithmetic, held to plain versions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import cauchy

import fdi
from fdi.contracts import Fault, StateSpace
from fdi_plugins.numerics.contributions import Changes
from fdi_plugins.numerics.glr import fault_bank, fault_evidence
from fdi_plugins.numerics.glr.fault_evidence import NORMAL_95, PRIOR_SCALES
from fdi_plugins.numerics.glr.matched_filters import MatchedFilters
from fdi_plugins.numerics.glr.misfit import misfit_evidence
from fdi_plugins.numerics.glr.traces import laid, merged, new_directions, products
from fdi_plugins.numerics.kalman.fault_augmentation import directions_of
from fdi_plugins.numerics.kalman.filter import KalmanFilter
from fdi_plugins.numerics.kalman.gap_responses import gap_responses
from fdi_plugins.numerics.kalman.impulse_responses import Linearisation, impulse_responses
from fdi_plugins.numerics.memo import Memo
from tests.support import tank

ROWS = 30


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def signatures(rng):
    """Three faults, which settle after 1, 3 and 6 lags."""
    found = rng.normal(size=(3, 6, 2))
    found[0, 1:], found[1, 3:] = found[0, 0], found[1, 2]
    return found


@pytest.fixture
def weights(rng):
    return rng.random((ROWS, 2)) * (rng.random((ROWS, 2)) > 0.2)


def traces_of(signatures, ages, weights):
    """Ages × faults × cells."""
    traces = np.zeros((len(ages), len(signatures), *weights.shape))
    for (k, age), t in itertools.product(enumerate(ages), range(ROWS)):
        if (lag := t + age + 1 - ROWS) >= 0:
            traces[k, :, t] = signatures[:, min(lag, signatures.shape[1] - 1)] * weights[t]
    return traces.reshape(len(ages), len(signatures), -1)


@pytest.mark.parametrize(("before", "blank"), [(0, 0), (3, 0), (10, 27), (2, ROWS)])
def test_matched_filters_sum_over_each_trace(rng, signatures, weights, before, blank):
    rows, filters = rng.normal(size=weights.shape), MatchedFilters(signatures)
    rows[:blank] = 0
    traces = traces_of(signatures, range(ROWS + before - 1, -1, -1), weights)
    assert filters.lengths.tolist() == [1, 3, 6]
    assert_allclose(filters.matches(rows * weights, before), (traces @ rows.ravel()).T)
    assert_allclose(filters.energies(weights, before), np.sum(traces**2, axis=2).T)


@pytest.mark.parametrize("ages", [[0], [2, 3, 20], [4, 31, 50], [20, 1]])
def test_merged_rows_have_the_products_of_all_rows(rng, signatures, weights, ages):
    targets, lags = rng.normal(size=(3, weights.size)), np.add.outer(ages, range(1 - ROWS, 1))
    rows, fewer, sums = merged(lags, 6, weights, targets)
    lags = lags.take(rows, axis=1)
    matches, gram = products(laid(signatures, lags, fewer), 2 * np.sum(lags < 0, axis=1), sums)
    traces = traces_of(signatures, ages, weights).reshape(-1, weights.size)
    overlaps = traces @ targets[1:].T
    assert len(rows) < ROWS
    assert_allclose(matches, traces @ targets[0], atol=1e-12)
    assert_allclose(gram, traces @ traces.T - overlaps @ overlaps.T, atol=1e-12)


def test_new_directions_leave_out_what_is_spanned_already(rng):
    first, second = rng.normal(size=(2, 20))
    basis = new_directions(np.array([first, 3 * first, 0 * first]), np.empty((0, 20)))
    basis = np.vstack([basis, new_directions(np.array([first, first + 1e-5 * second]), basis)])
    assert_allclose(basis @ basis.T, np.eye(2), atol=1e-12)
    assert_allclose(basis.T @ basis @ second, second, atol=1e-8)


@pytest.mark.parametrize("strength", [1, 1000])
def test_one_fault_is_averaged_over_its_onsets(rng, strength):
    matches, energies = strength * rng.normal(size=(2, 9)), rng.uniform(0.5, 2, (2, 9))
    matches[:, -1], energies[:, -1] = 3e-4 * strength, 1e-8  # the best fit, but too vague to size
    usual, ages = np.array([0.5, 3]), np.arange(9.0)
    sizes, variances = matches / energies, 1 / energies
    odds = sizes * matches / 2 + np.log(2 * np.pi * variances) / 2
    odds += cauchy.logpdf(sizes, scale=usual[:, None] + np.sqrt(variances))
    shares = np.exp(
        odds - logsumexp(odds[:, :-1], axis=1, keepdims=True), where=ages < 8, out=0 * odds
    )
    size = np.sum(shares * sizes, axis=1)
    spread = np.sqrt(np.sum(shares * (variances + (sizes - size[:, None]) ** 2), axis=1))
    found = fault_evidence.mean_evidence(matches, energies, usual, ages)
    assert_allclose(found, [logsumexp(odds, 1, 1 / 9), size, NORMAL_95 * spread, odds.argmax(1)])
    assert found.log_odds.max() < fault_evidence.highest_peak(matches, energies, usual)


@pytest.mark.parametrize("strength", [1, 100])
def test_two_faults_are_averaged_over_both_onsets(rng, strength):
    traces, rows = rng.normal(size=(4, 3, 20)), strength * rng.normal(size=20)
    usual, priors, flat = np.array([0.5, 1, 3]), np.eye(4) + 0.1, traces.reshape(12, 20)
    found = fault_evidence.pair_evidence(flat @ rows, flat @ flat.T, usual, np.arange(4.0), priors)
    for f, g in [(0, 2), (2, 0), (1, 2)]:
        fits = []
        for a, b in np.ndindex(4, 4):
            both = np.array([traces[a, f], traces[b, g]])
            covariance = np.linalg.inv(both @ both.T)
            sizes, errors = covariance @ both @ rows, np.sqrt(covariance.diagonal())
            odds = (sizes @ both @ rows + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
            odds += cauchy.logpdf(sizes, scale=usual[[f, g]] + errors).sum() + np.log(priors[a, b])
            fits.append((odds, sizes[0], NORMAL_95 * errors[0], a))
        expected = logsumexp([fit[0] for fit in fits]), *max(fits)[1:]
        assert_allclose([own[f, g] for own in found], expected, rtol=1e-6)


@pytest.mark.parametrize(("count", "cells"), [(1, 5), (8, 5), (40, 60)])
def test_normal_sizes_have_the_likelihood_of_their_covariance(rng, count, cells):
    traces, rows = rng.normal(size=(count, cells)), rng.normal(size=cells)
    variances = np.array([0.01, 1, 1e5])
    covariances = np.eye(cells) + variances[:, None, None] * (traces.T @ traces)
    odds = (
        rows @ rows - np.linalg.inv(covariances) @ rows @ rows - np.linalg.slogdet(covariances)[1]
    )
    found = fault_evidence.normal_log_odds(traces @ rows, traces @ traces.T, variances)
    assert_allclose(found, odds / 2, rtol=1e-6)


def test_the_steady_gram_has_the_products_of_the_latest_traces(signatures):
    traces = traces_of(signatures, range(10), np.ones((ROWS, 2)))[:, 2]
    assert_allclose(fault_evidence.steady_gram(signatures[2], 10), traces @ traces.T)


@pytest.mark.parametrize(("shift", "scale", "rows"), [(0, 1, 1), (0, 1, 16), (2, 1, 9), (0, 4, 9)])
def test_a_misfit_is_a_shift_a_swell_or_a_wander(rng, shift, scale, rows):
    left, dispersion = shift + scale * rng.normal(size=(rows, 3)), 1.5
    left[rng.random(left.shape) < 0.2] = np.nan
    shifted, louder, smoother = [], [], [0]
    for start in range(rows):
        known, counts = np.nan_to_num(left[start:]), np.sum(~np.isnan(left[start:]), axis=0)
        for variance in PRIOR_SCALES**2:
            explained = variance * known.sum(axis=0) ** 2 / (1 + counts * variance)
            shifted.append(np.sum(explained - np.log1p(counts * variance)) / 2)
        squares = dispersion * np.sum(known**2, axis=0)
        for square, count in zip([*squares, squares.sum()], [*counts, counts.sum()], strict=True):
            variance = max(square / (n := max(count, 1)), 1)
            cost = np.log(10 * np.sqrt(n / (4 * np.pi)) + 1)
            louder.append(n * (variance - 1 - np.log(variance)) / (2 * dispersion) - cost)
        if len(known) > 1:
            follows, energy = max(np.sum(known[1:] * known[:-1]), 0), squares.sum() + 1
            smoother.append((follows**2 * dispersion / energy - np.log(energy)) / 2)
    kinds = [logsumexp(odds, b=1 / len(odds)) for odds in (shifted, louder, smoother)]
    assert misfit_evidence(left, dispersion) == pytest.approx(logsumexp(kinds, b=1 / 3))


@pytest.fixture
def kalman():
    return KalmanFilter(fdi.load(tank({"kind": "chi2", "threshold": 25})).plant.system)


def faults_of(system: StateSpace, profile):
    k, n = system.n_inputs, system.n_states
    places = np.eye(k + n + system.n_outputs)
    return [Fault("", *np.split(place, [k, k + n]), profile) for place in places]


@pytest.mark.parametrize("profile", ["impulse", "step", "ramp"])
@pytest.mark.parametrize("gaps", [[], [0, 7, 10, 11, 12, 41, 59]])
def test_responses_across_gaps_are_the_filter_s(kalman, profile, gaps):
    faults, present = faults_of(kalman.system, profile), np.ones((ROWS, 2), dtype=bool)
    present.flat[gaps] = False
    expected = [kalman.respond(fault, present) for fault in faults]
    assert_allclose(gap_responses(kalman, faults, present), expected, atol=1e-7)
    assert gap_responses(kalman, faults, ~present) is None


def test_unknowns_that_have_died_away_make_room_for_more(rng):
    gain, noise = rng.normal(size=(2, 2)) / 3, np.array([[1, 0.5], [0.5, 1]])
    model = {"kind": "state_space", "A": gain, "B": [[1], [0]], "C": np.eye(2)}
    model |= {"Q": noise, "R": 1e-16 * np.eye(2)}
    config = tank({"kind": "chi2", "threshold": 25}) | {"model": model}
    kalman = KalmanFilter(fdi.load(config).plant.system)
    faults, present = faults_of(kalman.system, "step"), rng.random((100, 2)) > 0.3
    expected = [kalman.respond(fault, present) for fault in faults]
    assert_allclose(gap_responses(kalman, faults, present), expected, atol=1e-7)


def test_every_impulse_is_followed_as_the_filter_would(rng, kalman):
    system, present = kalman.system, rng.random((ROWS, 2)) > 0.3
    faults, present[:4] = faults_of(system, "impulse"), True
    noises = system.Q, system.R, system.S
    plant = Linearisation(system.A, system.C, *noises, *directions_of(system, faults))
    found = impulse_responses([plant] * ROWS, present, kalman.steady.P, len(faults))
    expected = [kalman.respond(fault, present[4:]) for fault in faults]
    assert_allclose(found[:, 4], np.pad(expected, ((0, 0), (4, 0), (0, 0))), atol=1e-7)


@pytest.mark.parametrize("window", [0, 2, 12])
def test_changes_are_differences_of_means(rng, window):
    rows = np.where(rng.random((40, 2)) < 0.4, np.nan, rng.normal(size=(40, 2)))
    span, expected = window or 8, np.full((40, 2), np.nan)
    for end in range(1, 41):
        now = np.ma.masked_invalid(rows[max(end - span, 0) : end])
        before = np.ma.masked_invalid(rows[max(end - 2 * span, 0) : max(end - span, 0)])
        if now[-1].count() and before.count(axis=0).max() >= window / 3:
            change = now.mean(axis=0) - (before.mean(axis=0) if window else 0)
            expected[end - 1] = change.filled(np.nan)
    assert_allclose(Changes(rows).over(window), expected)
    assert_allclose(Changes(rows).over(window, 25), expected[25:])


def test_a_memo_drops_what_was_used_longest_ago():
    memo, computed = Memo(20_000), []
    for key in "abacab":
        memo.get((key,), lambda key=key: computed.append(key) or np.zeros(1000))
    assert computed == list("abcb")


def test_what_is_kept_between_looks_changes_no_bit(monkeypatch):
    config = tank({"kind": "glr", "threshold": 12}, diagnosis="glr_bank")
    faults = fdi.Injection("pump", 100, size=6), fdi.Injection("level2", 700, size=-3)
    data = fdi.simulate(config, 760, faults=faults, seed=0)
    data.iloc[::50, 1] = np.nan
    verdicts = fdi.load(config).run(data).diagnoses
    monkeypatch.setattr(fault_bank, "_MEMO_BYTES", 0)
    assert [verdict.candidates[0].fault for verdict in verdicts] == ["pump", "level2"]
    assert fdi.load(config).run(data).diagnoses == verdicts
