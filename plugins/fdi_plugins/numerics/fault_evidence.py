"""How well one fault explains a stretch of white residuals, over all its onsets and sizes."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from fdi.contracts import FloatArray

_NORMAL_95 = 1.959964
# The variance that a noise fault may add to a whitened residual.
_ADDED_VARIANCES = np.geomspace(0.25, 1e8, 60)


class Evidence(NamedTuple):
    """For each fault: its log Bayes factor against no fault, its size, and its likeliest age."""

    log_odds: FloatArray
    size: FloatArray
    margin: FloatArray
    age: FloatArray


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
    informative = np.where(variances < 1e6 * variances.min(axis=1, keepdims=True), log_odds, -np.inf)
    weights = np.exp(informative - logsumexp(informative, axis=1, keepdims=True))
    size = np.sum(weights * sizes, axis=1)
    spread = np.sum(weights * (variances + (sizes - size[:, None]) ** 2), axis=1)
    likeliest = ages[log_odds.argmax(axis=1)]
    return Evidence(total - np.log(len(ages)), size, _NORMAL_95 * np.sqrt(spread), likeliest)


def noise_evidence(matches: FloatArray, responses: FloatArray, ages: FloatArray) -> Evidence:
    """For white noise of unknown strength, from the matches with each fault's impulse response.

    Noise of variance σ² lifts the residual's spectrum along the response H by σ²|H|², so the
    likelihood separates by frequency (Whittle's approximation).
    """
    strength = np.sum(responses**2, axis=(1, 2))
    variances = _ADDED_VARIANCES / strength[:, None]
    log_odds = np.empty((len(matches), len(ages), len(_ADDED_VARIANCES)))
    for column, length in enumerate(ages.astype(int) + 1):
        gain = np.sum(np.abs(np.fft.fft(responses[:, :length], length, axis=1)) ** 2, axis=2)
        power = np.abs(np.fft.fft(matches[:, -length:], axis=1)) ** 2 / length
        added = variances[:, :, None] * gain[:, None]
        explained = (power / np.maximum(gain, 1e-9 * strength[:, None]))[:, None] * added / (1 + added)
        log_odds[:, column] = np.sum(explained - np.log1p(added), axis=2) / 2
    total = logsumexp(log_odds, axis=(1, 2))
    weights = np.exp(log_odds - total[:, None, None])
    by_size, deviations = weights.sum(axis=1), np.sqrt(variances)
    size = np.sum(by_size * deviations, axis=1)
    spread = np.sum(by_size * (deviations - size[:, None]) ** 2, axis=1)
    grid_spread = (size * np.log(deviations[:, 1] / deviations[:, 0])) ** 2 / 12
    return Evidence(
        total - np.log(log_odds[0].size),
        size,
        _NORMAL_95 * np.sqrt(spread + grid_spread),
        ages[weights.sum(axis=2).argmax(axis=1)],
    )
