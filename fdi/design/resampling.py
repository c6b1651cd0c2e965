"""Endless healthy residuals, made from a finite record of them.

Each component's slow wander is modelled by an autoregression. What is left is resampled in
blocks of whole rows, which keeps bursts, gaps, heavy tails and the ties between components.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.signal

from fdi.arrays import FloatArray, IntArray
from fdi.engine.streams import BLOCK

_HIGHEST_ORDER = 40


class Resampler:
    def __init__(self, residuals: FloatArray) -> None:
        self._missing = np.isnan(residuals)
        counts = np.maximum((~self._missing).sum(axis=0), 1)
        self._mean = np.nansum(residuals, axis=0) / counts
        centred = np.nan_to_num(residuals - self._mean)
        self._filters = [_autoregression(column) for column in centred.T]
        shocks = [
            scipy.signal.lfilter(taps, [1.0], column)
            for taps, column in zip(self._filters, centred.T, strict=True)
        ]
        self._shocks = np.column_stack(shocks)
        self._shocks -= self._shocks.mean(axis=0)
        self._block = max(round(len(residuals) ** (1 / 3)), 1)

    def blocks(self, rng: np.random.Generator) -> Iterator[FloatArray]:
        memories = [np.zeros(len(taps) - 1) for taps in self._filters]
        while True:
            rows = self._rows(rng)
            block = self._shocks[rows]
            for i, taps in enumerate(self._filters):
                if len(taps) > 1:
                    block[:, i], memories[i] = scipy.signal.lfilter(
                        [1.0], taps, block[:, i], zi=memories[i]
                    )
            block += self._mean
            block[self._missing[rows]] = np.nan
            yield block

    def _rows(self, rng: np.random.Generator) -> IntArray:
        starts = rng.integers(len(self._shocks), size=-(-BLOCK // self._block))
        return (starts[:, None] + np.arange(self._block)).ravel() % len(self._shocks)


def _autoregression(series: FloatArray) -> FloatArray:
    """The whitening filter whose order Akaike's criterion prefers, by Yule and Walker."""
    highest = min(_HIGHEST_ORDER, len(series) // 10)
    covariances = np.array(
        [series[lag:] @ series[: len(series) - lag] for lag in range(highest + 1)]
    )
    best, best_score = np.ones(1), np.log(max(covariances[0], 1e-300))
    for order in range(1, highest + 1 if covariances[0] > 0 else 0):
        weights = scipy.linalg.solve_toeplitz(covariances[:order], covariances[1 : order + 1])
        left = covariances[0] - weights @ covariances[1 : order + 1]
        score = np.log(max(left, 1e-300)) + 2 * order / len(series)
        if score < best_score:
            best, best_score = np.concatenate([[1.0], -weights]), score
    return best
