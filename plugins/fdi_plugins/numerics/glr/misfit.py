"""The evidence for a change of no listed shape."""

from functools import lru_cache

import numpy as np

from fdi.contracts import FloatArray, compiled
from fdi_plugins.numerics.glr.fault_evidence import LOG_VARIANCE_RANGE, PRIOR_SCALES, logsumexp


def misfit_evidence(left: FloatArray, dispersion: float) -> float:
    """The log Bayes factor that rows which should be noise end in a shift, a swell or a wander.

    They come divided by √`dispersion`, which makes their sums, not their cells, standard.
    """
    tables = _shift_tables(1 << len(left).bit_length())
    shifted, counts, squares, follows = _running_sums(left, dispersion, *tables)
    variances = np.maximum(squares / counts, 1)
    louder = counts * (variances - 1 - np.log(variances)) / (2 * dispersion)
    louder -= np.log(LOG_VARIANCE_RANGE / np.sqrt(4 * np.pi) * np.sqrt(counts) + 1)
    # How each row follows from the one before, with a standard normal prior on that.
    energies = squares[1:, -1] + 1
    smoother = np.append(
        np.maximum(follows[1:], 0) ** 2 * dispersion / energies - np.log(energies), 0
    )
    kinds = [logsumexp(odds) - np.log(odds.size) for odds in (shifted, louder, smoother / 2)]
    return float(np.logaddexp.reduce(kinds) - np.log(len(kinds)))


@lru_cache(maxsize=4)
def _shift_tables(rows: int) -> tuple[FloatArray, FloatArray]:
    """By count and scale: a shift's log-odds are the first times its sum², less the second."""
    priors = np.arange(rows)[:, None] * PRIOR_SCALES**2
    return PRIOR_SCALES**2 / (1 + priors) / 2, np.log1p(priors) / 2


@compiled
def _running_sums(
    left: FloatArray, dispersion: float, gains: FloatArray, costs: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """From the last row back to each: a shift's log-odds, counts, squares and lagged products.

    Counts and squares are of each component alone, and last of all together.
    """
    rows, size = left.shape
    shifted, follows = np.zeros((rows, gains.shape[1])), np.empty(rows)
    counts, squares = np.empty((rows, size + 1)), np.empty((rows, size + 1))
    count, total, square = np.zeros(size, dtype=np.uint64), np.zeros(size), np.zeros(size)
    later, lagged, all_counts, all_squares = np.zeros(size), 0.0, 0.0, 0.0
    for age in range(rows):
        for i in range(size):
            value = left[rows - 1 - age, i]
            if np.isnan(value):
                value = 0.0
            else:
                count[i] += np.uint64(1)
                all_counts += 1
            total[i] += value
            square[i] += value**2 * dispersion
            all_squares += value**2 * dispersion
            lagged += value * later[i]
            later[i], counts[age, i], squares[age, i] = value, max(float(count[i]), 1.0), square[i]
        for scale in range(gains.shape[1]):
            odds = 0.0
            for i in range(size):
                odds += total[i] ** 2 * gains[count[i], scale] - costs[count[i], scale]
            shifted[age, scale] = odds
        counts[age, size], squares[age, size] = max(all_counts, 1.0), all_squares
        follows[age] = lagged
    return shifted, counts, squares, follows
