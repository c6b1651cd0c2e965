"""How well one fault explains a stretch of white residuals, over all its onsets and sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dsytrd

from fdi.contracts import FloatArray, compiled
from fdi_plugins.numerics.glr.averaging import over_onsets, over_pairs_of_onsets

NORMAL_95 = 1.959964
# A noise fault at least doubles the variance of a whitened residual.
_LOG_STEP = 0.2
_ADDED_VARIANCES = np.exp(np.arange(0, 28, _LOG_STEP))
_EXACT_NOISES = 3
LOG_VARIANCE_RANGE = 10.0
PRIOR_SCALES = np.array([0.3, 1.0, 3.0, 10.0, 100.0])


class Evidence(NamedTuple):
    """For each fault: its log Bayes factor against no fault, its size, and its likeliest age."""

    log_odds: FloatArray
    size: FloatArray
    margin: FloatArray
    age: FloatArray


def logsumexp(logs: FloatArray, axis: int | None = None) -> Any:
    """SciPy's spends ten times as long on its arguments as on arrays this small."""
    largest = logs.max(axis=axis, keepdims=True)
    terms = np.exp(np.maximum(logs - largest, -700))  # an underflow is slow
    return largest.squeeze(axis) + np.log(terms.sum(axis=axis))


def mean_evidence(
    matches: FloatArray, energies: FloatArray, usual_sizes: FloatArray, ages: FloatArray
) -> Evidence:
    """From Σ ρ′z and Σ ρ′ρ (faults × onsets)."""
    variances = 1 / np.maximum(energies, 1e-12 / usual_sizes[:, None] ** 2)
    sizes = matches * variances
    return averaged(sizes * matches / 2, sizes, variances, usual_sizes, ages)


@compiled
def highest_peak(matches: FloatArray, energies: FloatArray, usual_sizes: FloatArray) -> float:
    """The largest log-likelihood ratio, which no log-odds of `mean_evidence` reach."""
    highest = 0.0
    for fault in range(len(matches)):
        least = 1e-12 / usual_sizes[fault] ** 2
        for onset in range(matches.shape[1]):
            square, energy = matches[fault, onset] ** 2, max(energies[fault, onset], least)
            if square > highest * energy:
                highest = square / energy
    return highest / 2


def averaged(
    peaks: FloatArray,
    sizes: FloatArray,
    variances: FloatArray,
    usual_sizes: FloatArray,
    ages: FloatArray,
    centres: FloatArray | None = None,
) -> Evidence:
    """From the log-likelihood ratios at the best sizes, with a prior about each onset's centre."""
    centres = np.zeros(len(ages)) if centres is None else centres
    tables = map(np.ascontiguousarray, (peaks, sizes, variances, usual_sizes, centres))
    total, size, variance, onset = over_onsets(*tables)
    margin = NORMAL_95 * np.sqrt(variance)
    return Evidence(total - np.log(len(ages)), size, margin, ages[onset.astype(np.int64)])


def pair_evidence(
    matches: FloatArray,
    gram: FloatArray,
    usual_sizes: FloatArray,
    ages: FloatArray,
    priors: FloatArray,
) -> Evidence:
    """Over faults × faults: the log Bayes factor of both, and the first one's size and age.

    The traces are those of every fault at each of the `ages` in turn, and the `priors` are over
    ages × ages. The diagonal means nothing.
    """
    shape, usual = (len(ages), len(usual_sizes)), usual_sizes[:, None]
    gram = gram.reshape(shape * 2).transpose(1, 3, 0, 2)
    total, size, variance, onset = over_pairs_of_onsets(
        np.multiply(matches.reshape(shape).T, usual, order="C"),
        np.multiply(gram, (usual * usual_sizes)[..., None, None], order="C"),
        priors,
    )
    margin = NORMAL_95 * np.sqrt(variance) * usual
    return Evidence(total, size * usual, margin, ages[onset.astype(np.int64)])


def blend_evidence(matches: FloatArray, gram: FloatArray) -> float:
    """The log Bayes factor of all these traces at once, with normal sizes of several widths."""
    log_odds = normal_log_odds(matches, gram, PRIOR_SCALES**2)
    return float(np.logaddexp.reduce(log_odds) - np.log(len(log_odds)))


def normal_log_odds(matches: FloatArray, gram: FloatArray, variances: FloatArray) -> FloatArray:
    """For each v, the log Bayes factor of traces whose sizes are independent, of variance v.

        ½ v m′ (I + vG)⁻¹ m − ½ log det (I + vG)

    One rotation makes G tridiagonal and puts m on its first axis, for far less than eigenvectors.
    """
    bordered = np.zeros((len(gram) + 1, len(gram) + 1), order="F")
    bordered[1:, 0], bordered[1:, 1:] = matches, gram.T
    _, diagonal, beside, _, _ = dsytrd(
        bordered, lower=True, lwork=16 * len(bordered), overwrite_a=True
    )
    return _tridiagonal_log_odds(diagonal, beside, variances)


@compiled
def _tridiagonal_log_odds(
    diagonal: FloatArray, beside: FloatArray, variances: FloatArray
) -> FloatArray:
    """Eliminate from the last row up. G is not negative, so no pivot of I + vG is below 1."""
    count = len(variances)
    explained, determinants, logs = np.zeros(count), np.ones(count), np.zeros(count)
    for row in range(len(beside), 0, -1):
        own, link = diagonal[row], beside[row - 1] ** 2
        for k in range(count):
            pivot = max(1 + variances[k] * (own - explained[k]), 1.0)
            explained[k] = variances[k] * link / pivot
            determinants[k] *= pivot
        for k in range(count):
            if determinants[k] > 1e150 or row == 1:
                logs[k], determinants[k] = logs[k] + np.log(determinants[k]), 1.0
    for k in range(count):
        explained[k] = (explained[k] - logs[k]) / 2
    return explained


def noise_evidence(
    matches: FloatArray, strengths: FloatArray, gram: Callable[[int, int], FloatArray]
) -> Evidence:
    """For white noise of unknown strength, from the matches with each fault's impulse response.

    Taking the matches as independent gives each fault's onset and a rough score. The leaders then
    get their exact likelihood. The prior is flat in log σ. `strengths` are the responses'
    energies, and `gram` gives the products of a fault's latest responses, the newest first.
    """
    counts = np.arange(1, matches.shape[1] + 1)
    powers = np.cumsum(matches[:, ::-1] ** 2, axis=1) / (strengths[:, None] * counts)
    variances = np.maximum(powers, 1 + _ADDED_VARIANCES[0])
    rough = counts * (powers - powers / variances - np.log(variances)) / 2
    ages, scores = rough.argmax(axis=1), rough.max(axis=1)
    sizes = np.sqrt((variances[np.arange(len(ages)), ages] - 1) / strengths)
    margins, leaders = sizes.copy(), np.argsort(-scores, kind="stable")[:_EXACT_NOISES]
    log_odds = scores.copy()
    for fault in leaders:
        newest_first = matches[fault, ::-1][: ages[fault] + 1]
        log_odds[fault], sizes[fault], margins[fault] = _exact_noise(
            newest_first, gram(fault, len(newest_first)), strengths[fault]
        )
    trailing = scores - scores[leaders[-1]] + log_odds[leaders].min()
    trailing[leaders] = log_odds[leaders]
    # The onset was chosen, not averaged over, and about three neighbours are as good.
    return Evidence(trailing - np.log(len(counts) / 3 + 1), sizes, margins, ages.astype(float))


def steady_gram(response: FloatArray, rows: int) -> FloatArray:
    """The products of a response's traces from the latest `rows` onsets, the newest first."""
    return _along_diagonals(response[:rows] @ response[:rows].T, rows)


@compiled
def _along_diagonals(products: FloatArray, rows: int) -> FloatArray:
    """The last lag of `products` stands for all later ones."""
    gram, last = np.empty((rows, rows)), len(products) - 1
    for a in range(rows):
        for b in range(rows):
            earlier = gram[a - 1, b - 1] if a and b else 0.0
            gram[a, b] = earlier + products[min(a, last), min(b, last)]
    return gram


def _exact_noise(matches: FloatArray, gram: FloatArray, strength: float) -> tuple[float, ...]:
    """The log Bayes factor, σ and its margin. The matches' covariance is G + σ²G²."""
    variances = _ADDED_VARIANCES / strength
    log_ratios = normal_log_odds(matches, gram, variances)
    total = float(logsumexp(log_ratios))
    weights, sizes = np.exp(log_ratios - total), np.sqrt(variances)
    size = float(weights @ sizes)
    spread = np.sqrt(weights @ (sizes - size) ** 2 + (size * _LOG_STEP) ** 2 / 48)
    return total + np.log(_LOG_STEP / LOG_VARIANCE_RANGE), size, float(NORMAL_95 * spread)
