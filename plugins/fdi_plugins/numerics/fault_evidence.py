"""How well one fault explains a stretch of white residuals, over all its onsets and sizes."""

from typing import Any, NamedTuple

import numpy as np

from fdi.contracts import FloatArray

_NORMAL_95 = 1.959964
# A noise fault at least doubles the variance of a whitened residual.
_LEAST_ADDED_VARIANCE = 1.0
_LOG_VARIANCE_RANGE = 10.0
_UNKNOWN_SHIFTS = np.array([0.3, 1.0, 3.0, 10.0, 100.0])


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
    """From Σ ρ′z and Σ ρ′ρ (faults × onsets), with a Cauchy prior on the size.

    Its heavy tails let a fault be any size, while a fault that must be absurdly large to fit
    loses to one that need not.
    """
    variances = 1 / np.maximum(energies, 1e-12 / usual_sizes[:, None] ** 2)
    sizes = matches * variances
    width = usual_sizes[:, None] + np.sqrt(variances)
    prior = width / (np.pi * (width**2 + sizes**2))
    log_odds = sizes * matches / 2 + np.log(np.sqrt(2 * np.pi * variances) * prior)
    total = logsumexp(log_odds, axis=1)
    # Onsets too recent to have left a trace say nothing about the size.
    informative = np.where(
        variances < 1e6 * variances.min(axis=1, keepdims=True), log_odds, -np.inf
    )
    weights = np.exp(informative - logsumexp(informative, axis=1, keepdims=True))
    size = np.sum(weights * sizes, axis=1)
    spread = np.sum(weights * (variances + (sizes - size[:, None]) ** 2), axis=1)
    likeliest = ages[log_odds.argmax(axis=1)]
    return Evidence(total - np.log(len(ages)), size, _NORMAL_95 * np.sqrt(spread), likeliest)


def noise_evidence(matches: FloatArray, responses: FloatArray, ages: FloatArray) -> Evidence:
    """For white noise of unknown strength, from the matches with each fault's impulse response.

    Noise of variance σ² lifts the residual's spectrum along the response H by σ²|H|², so the
    likelihood separates by frequency (Whittle's approximation). The prior is flat in log σ.
    """
    lags = responses.shape[1]
    spectrum = np.sum(np.abs(np.fft.rfft(responses, 2 * lags, axis=1)) ** 2, axis=2)
    echoes = np.fft.irfft(spectrum, axis=1)[:, :lags]
    strength = echoes[:, :1]
    fits = []
    for length in ages.astype(int) + 1:
        tapered = echoes[:, :length] * (1 - np.arange(min(lags, length)) / length) / strength
        gain = np.maximum(2 * np.fft.fft(tapered, length, axis=1).real - 1, 1e-9)
        power = np.abs(np.fft.fft(matches[:, -length:], axis=1)) ** 2 / (length * strength * gain)
        fits.append(_fit_added_variance(power, gain))
    log_odds, added, log_error = np.transpose(fits, (1, 2, 0))
    best = np.arange(len(matches)), log_odds.argmax(axis=1)
    size = np.sqrt(added[best] / strength[:, 0])
    total = logsumexp(log_odds, axis=1) - np.log(len(ages))
    return Evidence(
        total, size, size * np.minimum(_NORMAL_95 * log_error[best] / 2, 1), ages[best[1]]
    )


def _fit_added_variance(power: FloatArray, gain: FloatArray) -> list[FloatArray]:
    """Where each power has mean 1 + a·gain: the log Bayes factor, a, and the error of log a."""
    added = np.maximum(power.mean(axis=1, keepdims=True) - 1, _LEAST_ADDED_VARIANCE)
    for _ in range(4):  # Fisher scoring
        weights = gain / (1 + added * gain) ** 2
        added = np.sum(weights * (power - 1), axis=1) / np.sum(weights * gain, axis=1)
        added = np.maximum(added, _LEAST_ADDED_VARIANCE)[:, None]
    share = added * gain / (1 + added * gain)
    log_ratio = np.sum(power * share - np.log1p(added * gain), axis=1) / 2
    log_error = 1 / np.sqrt(np.sum(share**2, axis=1) / 2 + 1)
    occam = np.log(np.sqrt(2 * np.pi) * log_error / _LOG_VARIANCE_RANGE)
    return [log_ratio + occam, added[:, 0], log_error]


def misfit_evidence(left: FloatArray, dispersion: float) -> float:
    """The log Bayes factor that rows which should be noise end in a new mean or a larger variance.

    They come divided by √`dispersion`, which makes their sums, not their cells, standard.
    """
    counts = np.cumsum(~np.isnan(left[::-1]), axis=0)
    known = np.nan_to_num(left[::-1])
    sums, squares = np.cumsum(known, axis=0), np.cumsum(known**2, axis=0) * dispersion
    priors = counts * _UNKNOWN_SHIFTS[:, None, None] ** 2
    shifted = (
        np.sum(sums**2 / np.maximum(counts, 1) * priors / (1 + priors) - np.log1p(priors), axis=2)
        / 2
    )
    # The variance of each component alone, and of all together.
    counts = np.maximum(np.column_stack([counts, counts.sum(axis=1)]), 1)
    variances = np.maximum(np.column_stack([squares, squares.sum(axis=1)]) / counts, 1)
    louder = counts * (variances - 1 - np.log(variances)) / (2 * dispersion)
    louder -= np.log(_LOG_VARIANCE_RANGE * np.sqrt(counts / (4 * np.pi)) + 1)
    return float(
        np.logaddexp(*(logsumexp(odds) - np.log(2 * odds.size) for odds in (shifted, louder)))
    )
