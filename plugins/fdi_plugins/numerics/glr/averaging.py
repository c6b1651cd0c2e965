"""Averaging likelihoods over onsets and sizes, for one fault or two.

The prior on a size is Cauchy. Its heavy tails let a fault be any size, while a fault that must be
absurdly large to fit loses to one that need not. An onset's odds are e to the power of its peak,
which is its log-likelihood ratio at the best size, times a factor below 1 for the prior.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled

# An onset whose peak is this far below another's log-odds adds nothing to a sum.
_NEGLIGIBLE = 60.0
# An exponential that underflows is slow.
_LOWEST = -600.0
# Onsets within a drop-out tie, to this share of their peak. Rounding must not choose among them.
_TIE = 1e-11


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
    terms, found = np.empty((2, *peaks.shape)), np.empty((4, len(peaks)))
    scales = np.empty((3, len(peaks)))
    _exponents_and_factors(peaks, sizes, variances, usual_sizes, centres, terms, scales)
    np.exp(terms[0], out=terms[0])  # several times faster than in a compiled loop
    _moments(terms, scales, sizes, variances, found)
    return found


@compiled
def _exponents_and_factors(
    peaks: FloatArray,
    sizes: FloatArray,
    variances: FloatArray,
    usual_sizes: FloatArray,
    centres: FloatArray,
    terms: FloatArray,
    scales: FloatArray,
) -> None:
    """Onsets too recent to have left a trace are vague, and say nothing about the size.

    For each fault, `scales` gets the variance from which an onset is vague, the highest peak, and
    the highest that is not vague. A vague onset's exponent is relative to the first of these peaks,
    and any other's to the second.
    """
    faults, onsets = peaks.shape
    for f in range(faults):
        top, level, vague = -np.inf, -np.inf, np.inf
        for k in range(onsets):
            top, vague = max(top, peaks[f, k]), min(vague, 1e6 * variances[f, k])
        for k in range(onsets):
            level = max(level, peaks[f, k] if variances[f, k] < vague else -np.inf)
        scales[0, f], scales[1, f], scales[2, f], usual = vague, top, level, usual_sizes[f]
        for k in range(onsets):
            variance = variances[f, k]
            terms[0, f, k] = max(peaks[f, k] - (level if variance < vague else top), _LOWEST)
        for k in range(onsets):
            prior = _cauchy(sizes[f, k] - centres[k], variances[f, k], usual)
            terms[1, f, k] = np.sqrt(2 * np.pi) * np.sqrt(variances[f, k]) * prior


@compiled
def _moments(
    terms: FloatArray,
    scales: FloatArray,
    sizes: FloatArray,
    variances: FloatArray,
    found: FloatArray,
) -> None:
    faults, onsets = sizes.shape
    for f in range(faults):
        vague, top, scale = scales[0, f], scales[1, f], np.exp(scales[2, f] - scales[1, f])
        total, mass, mean, spread, most, best = 0.0, 0.0, 0.0, 0.0, -1.0, 0
        margin = 1 + _TIE * max(top, 100.0)
        for k in range(onsets):
            weight, is_telling = terms[0, f, k] * terms[1, f, k], variances[f, k] < vague
            odds = weight * scale if is_telling else weight
            terms[0, f, k] = weight = weight if is_telling else 0.0
            total, mass, mean = total + odds, mass + weight, mean + weight * sizes[f, k]
            if odds > most * margin:
                most, best = odds, k
        mean /= mass
        for k in range(onsets):
            spread += terms[0, f, k] * (variances[f, k] + (sizes[f, k] - mean) ** 2)
        found[0, f], found[1, f] = top + np.log(total), mean
        found[2, f], found[3, f] = spread / mass, best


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
