"""How well one fault explains a stretch of white residuals, over all its onsets and sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdi.contracts import FloatArray

NORMAL_95 = 1.959964
# A noise fault at least doubles the variance of a whitened residual.
_LOG_STEP = 0.2
_ADDED_VARIANCES = np.exp(np.arange(0, 28, _LOG_STEP))
_EXACT_NOISES = 3
_LOG_VARIANCE_RANGE = 10.0
PRIOR_SCALES = np.array([0.3, 1.0, 3.0, 10.0, 100.0])


class Evidence(NamedTuple):
    """For each fault: its log Bayes factor against no fault, its size, and its likeliest age."""

    log_odds: FloatArray
    size: FloatArray
    margin: FloatArray
    age: FloatArray


def logsumexp(logs: FloatArray, axis: int | None = None, keepdims: bool = False) -> Any:
    """SciPy's spends ten times as long on its arguments as on arrays this small."""
    largest = logs.max(axis=axis, keepdims=True)
    total = largest + np.log(np.exp(logs - largest).sum(axis=axis, keepdims=True))
    return total if keepdims else total.squeeze(axis)


def mean_evidence(
    matches: FloatArray, energies: FloatArray, usual_sizes: FloatArray, ages: FloatArray
) -> Evidence:
    """From Σ ρ′z and Σ ρ′ρ (faults × onsets)."""
    variances = 1 / np.maximum(energies, 1e-12 / usual_sizes[:, None] ** 2)
    sizes = matches * variances
    return averaged(sizes * matches / 2, sizes, variances, usual_sizes, ages)


def averaged(
    peaks: FloatArray,
    sizes: FloatArray,
    variances: FloatArray,
    usual_sizes: FloatArray,
    ages: FloatArray,
    centres: FloatArray | float = 0.0,
) -> Evidence:
    """From the log-likelihood ratios at the best sizes, with a Cauchy prior about the `centres`.

    Its heavy tails let a fault be any size, while a fault that must be absurdly large to fit
    loses to one that need not.
    """
    prior = _log_cauchy(sizes - centres, variances, usual_sizes[:, None])
    log_odds = peaks + np.log(2 * np.pi * variances) / 2 + prior
    total = logsumexp(log_odds, axis=1)
    # Onsets too recent to have left a trace say nothing about the size.
    informative = np.where(
        variances < 1e6 * variances.min(axis=1, keepdims=True), log_odds, -np.inf
    )
    weights = np.exp(informative - logsumexp(informative, axis=1, keepdims=True))
    size = np.sum(weights * sizes, axis=1)
    spread = np.sum(weights * (variances + (sizes - size[:, None]) ** 2), axis=1)
    likeliest = ages[log_odds.argmax(axis=1)]
    return Evidence(total - np.log(len(ages)), size, NORMAL_95 * np.sqrt(spread), likeliest)


def _log_cauchy(sizes: FloatArray, variances: FloatArray, usual_sizes: FloatArray) -> FloatArray:
    width = usual_sizes + np.sqrt(variances)
    return np.asarray(-np.log(np.pi * width) - np.log1p((sizes / width) ** 2))


def pair_evidence(
    matches: FloatArray, gram: FloatArray, usual_sizes: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """For every two traces: the log Bayes factor, and the first one's size and its variance."""
    match, cross = matches * usual_sizes, gram * np.outer(usual_sizes, usual_sizes)
    energy = np.maximum(cross.diagonal(), 0) * (1 + 1e-9) + 1e-12
    determinant = np.maximum(np.outer(energy, energy) - cross**2, 1e-9 * np.outer(energy, energy))
    sizes, variances = (np.outer(match, energy) - cross * match) / determinant, energy / determinant
    own = sizes * match[:, None] / 2 + _log_cauchy(sizes, variances, np.ones(1))
    log_odds = own + own.T + np.log(2 * np.pi) - np.log(determinant) / 2
    return log_odds, sizes * usual_sizes[:, None], variances * usual_sizes[:, None] ** 2


def blend_evidence(matches: FloatArray, gram: FloatArray) -> float:
    """The log Bayes factor of all these traces at once, with normal sizes of several widths."""
    gains, directions = np.linalg.eigh(gram)
    widths = PRIOR_SCALES[:, None] ** 2
    added = widths * np.maximum(gains, 0)
    log_odds = np.sum(widths * (matches @ directions) ** 2 / (1 + added) - np.log1p(added), axis=1)
    return float(logsumexp(log_odds / 2) - np.log(len(widths)))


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
    lags = response[np.minimum(np.arange(rows), len(response) - 1)]
    gram = lags @ lags.T
    for age in range(1, rows):
        gram[age, 1:] += gram[age - 1, :-1]
    return gram


def _exact_noise(matches: FloatArray, gram: FloatArray, strength: float) -> tuple[float, ...]:
    """The log Bayes factor, σ and its margin. The matches' covariance is G + σ²G²."""
    gains, directions = np.linalg.eigh(gram)
    variances = _ADDED_VARIANCES / strength
    added = np.outer(variances, np.maximum(gains, 0))
    explained = variances[:, None] * (matches @ directions) ** 2 / (1 + added)
    log_ratios = np.sum(explained - np.log1p(added), axis=1) / 2
    total = float(logsumexp(log_ratios))
    weights, sizes = np.exp(log_ratios - total), np.sqrt(variances)
    size = float(weights @ sizes)
    spread = np.sqrt(weights @ (sizes - size) ** 2 + (size * _LOG_STEP) ** 2 / 48)
    return total + np.log(_LOG_STEP / _LOG_VARIANCE_RANGE), size, float(NORMAL_95 * spread)


def misfit_evidence(left: FloatArray, dispersion: float) -> float:
    """The log Bayes factor that rows which should be noise end in a shift, a swell or a wander.

    They come divided by √`dispersion`, which makes their sums, not their cells, standard.
    """
    counts = np.cumsum(~np.isnan(left[::-1]), axis=0)
    known = np.nan_to_num(left[::-1])
    sums, squares = np.cumsum(known, axis=0), np.cumsum(known**2, axis=0) * dispersion
    priors = counts * PRIOR_SCALES[:, None, None] ** 2
    shifted = (
        np.sum(sums**2 / np.maximum(counts, 1) * priors / (1 + priors) - np.log1p(priors), axis=2)
        / 2
    )
    # The variance of each component alone, and of all together.
    counts = np.maximum(np.column_stack([counts, counts.sum(axis=1)]), 1)
    variances = np.maximum(np.column_stack([squares, squares.sum(axis=1)]) / counts, 1)
    louder = counts * (variances - 1 - np.log(variances)) / (2 * dispersion)
    louder -= np.log(_LOG_VARIANCE_RANGE * np.sqrt(counts / (4 * np.pi)) + 1)
    # How each row follows from the one before, with a standard normal prior on that.
    follows = np.cumsum(np.sum(known[1:] * known[:-1], axis=1), dtype=float)
    energies = squares[1:].sum(axis=1) + 1
    smoother = (
        np.append(np.maximum(follows, 0) ** 2 * dispersion / energies - np.log(energies), 0) / 2
    )
    kinds = [logsumexp(odds) - np.log(odds.size) for odds in (shifted, louder, smoother)]
    return float(logsumexp(np.array(kinds)) - np.log(len(kinds)))
