"""Two least-squares autoregressions of one signal, and the distances between them.

A row is (1, y[t−1], …, y[t−order], y[t]), less an origin that keeps offsets out of the sums. A
model is the lower triangle of its rows' summed outer products, so pooling two is a sum.
"""

import math

import numpy as np

from fdi.contracts import FloatArray, IntArray, compiled

DISTANCES = ("kullback", "brandt", "cepstral", "one_model")
_KULLBACK, _BRANDT, _CEPSTRAL, _ONE_MODEL = range(4)
_OLD, _NEW, _POOLED = range(3)
ROWS_PER_PARAMETER = 4
N_COUNTERS, N_NUMBERS = 6, 2
ON_TRIAL, _ROWS, _LAGS, _GAP, _USUAL_GAP, _UNUSED = range(N_COUNTERS)
_ORIGIN, _EVIDENCE = range(N_NUMBERS)

_ROUNDING = 1e-13
_LARGEST = 1e12
_TERMS_PER_LAG = 4
_WINDOWS_ON_TRIAL = 4
# A log-likelihood ratio that a steady signal reaches with a chance of about exp(−20).
_CONVINCING = 20.0


@compiled
def compare(
    signal: FloatArray,
    distance: int,
    window: int,
    keep: float,
    recent: FloatArray,
    rows: FloatArray,
    moments: FloatArray,
    counters: IntArray,
    numbers: FloatArray,
    residuals: FloatArray,
) -> None:
    """Fill `residuals` where both models are ready. `rows` holds two windows if both slide."""
    order, slides = len(recent) - 1, len(rows) > window
    size = order + 2
    row, factor = np.ones(size), np.empty((size, size))
    weights, variances = np.zeros((3, size - 1)), np.ones(3)
    cepstra = np.empty((2, _TERMS_PER_LAG * order + 1))
    reference = _OLD if slides or distance == _CEPSTRAL else _POOLED
    ready = 2 * window if slides else window + max(window // 4, ROWS_PER_PARAMETER * size)
    for t in range(len(signal)):
        if not _completes_a_row(signal[t], window, recent, counters):
            continue
        if counters[_ROWS] == 0:
            numbers[_ORIGIN], numbers[_EVIDENCE] = signal[t], 0.0
            moments.fill(0.0)
        for i in range(order + 1):
            row[i + 1] = recent[(i + 1) % (order + 1)] - numbers[_ORIGIN]

        if counters[_ROWS] >= ready:
            old, new = moments[_OLD, 0, 0], moments[_NEW, 0, 0]
            floor = _ROUNDING * moments[_POOLED, -1, -1] / (old + new)
            floor += 1e-30 * (signal[t] ** 2 + numbers[_ORIGIN] ** 2) + 1e-300
            for m in range(3):
                if m in (_NEW, reference) or distance == _BRANDT:
                    variances[m] = max(_fit(moments[m], factor, weights[m]), floor)
            s0, s1 = variances[reference], variances[_NEW]
            e0, e1 = _error(weights[reference], row), _error(weights[_NEW], row)
            if distance == _KULLBACK:
                spread = size * (1 / new + 1 / old if slides else 1 / new)
                value = divergence(e0, e1, s0, s1) / math.sqrt(spread)
            elif distance == _ONE_MODEL:
                value = (e0 * e0 / s0 - 1) / math.sqrt(2.0)
            elif distance == _BRANDT:
                value = _against_chance(_brandt(variances, old, new, size - 1), size)
            else:
                squared = math.log(s1 / s0) ** 2 / 2 + _cepstral(weights, cepstra)
                value = _against_chance(squared / (1 / new + 1 / old), size - 1)
            residuals[t] = max(value, -_LARGEST) if value < _LARGEST else _LARGEST
            if counters[ON_TRIAL]:
                numbers[_EVIDENCE] += (math.log(s0 / s1) + e0 * e0 / s0 - e1 * e1 / s1) / 2

        _slide(row, counters[_ROWS], window, keep, rows, moments)
        counters[_ROWS] += 1
        # A held alarm gives no more feedback, so a spoilt reference is dropped here.
        if counters[ON_TRIAL] and counters[_ROWS] == _WINDOWS_ON_TRIAL * window:
            if numbers[_EVIDENCE] > _CONVINCING:
                counters[_ROWS] = 0
            else:
                counters[ON_TRIAL] = 0


@compiled
def divergence(e0: float, e1: float, s0: float, s1: float) -> float:
    """log(p₁/p₀) + KL(p₀ ‖ p₁), from the two models' prediction errors and variances."""
    ratio = s0 / s1
    return (ratio - 1) / 2 + (1 + ratio) * e0 * e0 / (2 * s0) - e0 * e1 / s1


@compiled
def _completes_a_row(value: float, window: int, recent: FloatArray, counters: IntArray) -> bool:
    """No row spans a gap, unless such gaps leave no rows: then they are the signal's own rate."""
    if np.isnan(value):
        counters[_GAP] += 1
        return False
    if counters[_GAP] > counters[_USUAL_GAP]:
        counters[_LAGS] = 0
        if counters[_UNUSED] >= window:
            counters[_USUAL_GAP] = max(counters[_GAP], 2 * counters[_USUAL_GAP])
            counters[_ROWS] = counters[_UNUSED] = 0
    for i in range(len(recent) - 1, 0, -1):
        recent[i] = recent[i - 1]
    recent[0], counters[_GAP] = value, 0
    counters[_LAGS] = min(counters[_LAGS] + 1, len(recent))
    is_complete = bool(counters[_LAGS] == len(recent))
    counters[_UNUSED] = 0 if is_complete else counters[_UNUSED] + 1
    return is_complete


@compiled
def _slide(
    row: FloatArray, count: int, window: int, keep: float, rows: FloatArray, moments: FloatArray
) -> None:
    """Take `row` into the window, and pass the window's oldest to the older model."""
    size, length = len(row), len(rows)
    slides, slot, middle = length > window, count % length, (count - window) % length
    passes = 1.0 if count >= window else 0.0
    drops = 1.0 if slides and count >= length else 0.0
    for i in range(size):
        for j in range(i + 1):
            passed = passes * rows[middle, i] * rows[middle, j]
            dropped = drops * rows[slot, i] * rows[slot, j]
            moments[_NEW, i, j] += row[i] * row[j] - passed
            moments[_OLD, i, j] = keep * moments[_OLD, i, j] + passed - dropped
    # Subtraction leaves rounding behind: sum afresh each lap, and when a huge value leaves.
    is_stale = slot == length - 1
    for i in range(size):
        is_stale |= passes * rows[middle, i] ** 2 > 1e3 * moments[_NEW, i, i]
        is_stale |= drops * rows[slot, i] ** 2 > 1e3 * moments[_OLD, i, i]
    for i in range(size):
        rows[slot, i] = row[i]
    if is_stale:
        moments[_NEW].fill(0.0)
        if slides:
            moments[_OLD].fill(0.0)
        for age in range(min(length, count + 1)):
            model, place = _NEW if age < window else _OLD, (count - age) % length
            for i in range(size):
                for j in range(i + 1):
                    moments[model, i, j] += rows[place, i] * rows[place, j]
    for i in range(size):
        for j in range(i + 1):
            moments[_POOLED, i, j] = moments[_OLD, i, j] + moments[_NEW, i, j]


@compiled
def _fit(moments: FloatArray, factor: FloatArray, weights: FloatArray) -> float:
    """The unbiased innovation variance, by L D L′. A lag that adds nothing gets no weight."""
    last = len(weights)
    for j in range(last + 1):
        # L is below the diagonal, and (L D)′ on and above it.
        for i in range(j, last + 1):
            left = moments[i, j]
            for k in range(j):
                left -= factor[i, k] * factor[k, j]
            factor[j, i] = left
        inverse = 1 / factor[j, j] if factor[j, j] > _ROUNDING * moments[j, j] + 1e-300 else 0.0
        for i in range(j + 1, last + 1):
            factor[i, j] = factor[j, i] * inverse
    for j in range(last - 1, -1, -1):
        weight = factor[last, j]
        for i in range(j + 1, last):
            weight -= factor[i, j] * weights[i]
        weights[j] = weight
    return float(factor[last, last] / (moments[0, 0] - last))


@compiled
def _error(weights: FloatArray, row: FloatArray) -> float:
    error = row[-1]
    for i in range(len(weights)):
        error -= weights[i] * row[i]
    return float(error)


@compiled
def _brandt(variances: FloatArray, old: float, new: float, fitted: int) -> float:
    """Twice the log-likelihood ratio of two models against one, from unbiased variances."""
    pooled = variances[_POOLED] * (1 - fitted / (old + new))
    return old * math.log(pooled / (variances[_OLD] * (1 - fitted / old))) + new * math.log(
        pooled / (variances[_NEW] * (1 - fitted / new))
    )


@compiled
def _cepstral(weights: FloatArray, cepstra: FloatArray) -> float:
    """The squared distance between the first terms of the two cepstra, less the gain's."""
    order, total = weights.shape[1] - 1, 0.0
    for n in range(1, cepstra.shape[1]):
        for m in range(2):
            term = n * weights[m, n] if n <= order else 0.0  # n times the coefficient
            for k in range(1, min(order, n - 1) + 1):
                term += weights[m, k] * cepstra[m, n - k]
            cepstra[m, n] = term
        total += ((cepstra[_NEW, n] - cepstra[_OLD, n]) / n) ** 2
    return total


@compiled
def _against_chance(chi2: float, freedom: int) -> float:
    """The root of a χ², scaled to be ½ where that is two deviations above its mean."""
    return math.sqrt(max(chi2, 0.0) / (freedom + 2 * math.sqrt(2.0 * freedom))) / 2
