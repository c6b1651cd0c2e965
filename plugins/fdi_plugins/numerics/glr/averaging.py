"""Averaging likelihoods over onsets and sizes, for one fault or two.

The prior on a size is Cauchy. Its heavy tails let a fault be any size, while a fault that must be
absurdly large to fit loses to one that need not. An onset's odds are e to the power of its peak,
which is its log-likelihood ratio at the best size, times a factor below 1 for the prior.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled

# An onset whose peak is this far below another's log-odds adds nothing to a sum.
_NEGLIGIBLE = 60.0


@compiled
def over_onsets(
    peaks: FloatArray,
    sizes: FloatArray,
    variances: FloatArray,
    usual_sizes: FloatArray,
    centres: FloatArray,
) -> FloatArray:
    """For each fault: the log of its odds' sum, its size, that size's variance, its best onset.

    The first three arguments are faults × onsets, and the prior's `centres` are by onset.
    """
    faults, onsets = peaks.shape
    found, weights = np.empty((4, faults)), np.empty(onsets)
    for f in range(faults):
        peak, size, variance = peaks[f], sizes[f], variances[f]
        top, vague = -np.inf, np.inf
        for k in range(onsets):
            top, vague = max(top, peak[k]), min(vague, 1e6 * variance[k])
            weights[k] = np.sqrt(2 * np.pi * variance[k]) * _cauchy(
                size[k] - centres[k], variance[k], usual_sizes[f]
            )
        # Onsets too recent to have left a trace are vague, and say nothing about the size.
        level, lead = -np.inf, 0
        for k in range(onsets):
            if variance[k] < vague and peak[k] > level:
                level, lead = peak[k], k
        floor, scale = level + np.log(weights[lead]) - _NEGLIGIBLE, np.exp(level - top)
        total, most, best, mass, mean, spread = 0.0, -1.0, 0, 0.0, 0.0, 0.0
        for k in range(onsets):
            if peak[k] < floor:
                odds = weights[k] = 0.0
            elif variance[k] < vague:
                weights[k] *= np.exp(peak[k] - level)
                odds = weights[k] * scale
            else:
                odds, weights[k] = weights[k] * np.exp(peak[k] - top), 0.0
            total += odds
            if odds > most:
                most, best = odds, k
        for k in range(onsets):
            mass += weights[k]
            mean += weights[k] * (size[k] - size[lead])
        mean = size[lead] + mean / mass
        for k in range(onsets):
            spread += weights[k] * (variance[k] + (size[k] - mean) ** 2)
        found[0, f], found[1, f] = top + np.log(total), mean
        found[2, f], found[3, f] = spread / mass, best
    return found


@compiled
def over_pairs_of_onsets(matches: FloatArray, gram: FloatArray, priors: FloatArray) -> FloatArray:
    """For every two faults: the log-odds, and the first's size, its variance and its best onset.

    `matches` are faults × onsets and `gram` is faults × faults × onsets × onsets, both for traces
    of the usual size. `priors` are those of each two onsets.
    """
    faults, onsets = matches.shape
    found, energies = np.zeros((4, faults, faults)), np.empty((faults, onsets))
    for f in range(faults):
        for a in range(onsets):
            energies[f, a] = max(gram[f, f, a, a], 0.0) * (1 + 1e-9) + 1e-12
    peaks, factors = np.empty((onsets, onsets)), np.empty((onsets, onsets))
    for f in range(faults):
        for g in range(f):
            for a in range(onsets):
                for b in range(onsets):
                    x, u, y, v, determinant = _fit(
                        matches[f, a],
                        matches[g, b],
                        energies[f, a],
                        energies[g, b],
                        gram[f, g, a, b],
                    )
                    peaks[a, b] = (x * matches[f, a] + y * matches[g, b]) / 2
                    prior = priors[a, b] * _cauchy(x, u, 1.0) * _cauchy(y, v, 1.0)
                    factors[a, b] = max(2 * np.pi * prior / np.sqrt(determinant), 1e-300)
            total, best = _summed(peaks.ravel(), factors.ravel())
            a, b = divmod(best, onsets)
            x, u, y, v, _ = _fit(
                matches[f, a], matches[g, b], energies[f, a], energies[g, b], gram[f, g, a, b]
            )
            found[0, f, g], found[1, f, g], found[2, f, g], found[3, f, g] = total, x, u, a
            found[0, g, f], found[1, g, f], found[2, g, f], found[3, g, f] = total, y, v, b
    return found


@compiled
def _fit(
    first: float, second: float, first_energy: float, second_energy: float, cross: float
) -> tuple[float, float, float, float, float]:
    """From two traces' matches: each one's size and variance, and their products' determinant."""
    both = first_energy * second_energy
    determinant = max(both - cross**2, 1e-9 * both)
    inverse = 1 / determinant
    x, y = first * second_energy - cross * second, second * first_energy - cross * first
    return x * inverse, second_energy * inverse, y * inverse, first_energy * inverse, determinant


@compiled
def _summed(peaks: FloatArray, factors: FloatArray) -> tuple[float, int]:
    """The log of the odds' sum, and where they are greatest."""
    top, best = -np.inf, 0
    for k in range(len(peaks)):
        if peaks[k] > top:
            top, best = peaks[k], k
    floor, total, most = top + np.log(factors[best]) - _NEGLIGIBLE, 0.0, 0.0
    for k in range(len(peaks)):
        if peaks[k] >= floor:
            odds = factors[k] * np.exp(peaks[k] - top)
            total += odds
            if odds > most:
                most, best = odds, k
    return top + np.log(total), best


@compiled
def _cauchy(size: float, variance: float, usual_size: float) -> float:
    width = usual_size + np.sqrt(variance)
    return float(width / (np.pi * (width**2 + size**2)))
