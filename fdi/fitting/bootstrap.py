"""Endless healthy residuals, made from a finite record of them.

Each component's serial dependence is modelled by an autoregression. What is left is resampled in
blocks of whole rows, which keeps bursts, gaps, heavy tails and the ties between components.

No record shows what happens over longer times than its own, and real plants wander at every time
scale. So the mean and the spread also wander here, as flicker noise does: by as much in each
octave from the record's length up to the run length as in the record's own longest.
"""

import math
from collections.abc import Iterator

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi._util.jit import compiled
from fdi.fitting.healthy_record import stretches

_HIGHEST_ORDER = 40
_MOST_ROWS_FITTED = 100_000
_MOST_CELLS = 5_000_000
_PARTS = 5
_SEGMENT, _SEGMENTS_PER_BLOCK = 256, 32


class Resampler:
    def __init__(self, residuals: FloatArray, run_length: float) -> None:
        from scipy.signal import lfilter

        octaves = math.log2(1 + run_length / len(residuals))
        residuals = np.concatenate([residuals[rows] for rows in stretches(residuals, _MOST_CELLS)])
        self._missing = np.isnan(residuals)
        self._mean = np.nansum(residuals, axis=0) / np.maximum((~self._missing).sum(axis=0), 1)
        centred = np.nan_to_num(residuals - self._mean)
        self._filters = [_autoregression(column[:_MOST_ROWS_FITTED]) for column in centred.T]
        self._shocks = np.column_stack(
            [lfilter(taps, [1.0], x) for taps, x in zip(self._filters, centred.T, strict=True)]
        )
        self._shocks -= self._shocks.mean(axis=0)
        # Long blocks repeat the record more, so they are used only where short ones lose something.
        self._block = max(
            round(len(residuals) ** (1 / 2 if _come_in_bursts(self._shocks) else 1 / 3)), 1
        )

        # Flicker noise adds half its Allan variance in each octave.
        parts = np.array_split(centred, _PARTS)
        weight = math.sqrt(octaves / 4 / (_PARTS - 1))
        powers = np.array([np.mean(part**2, axis=0) for part in parts])
        powers /= powers.mean(axis=0) + 1e-300
        self._mean_steps = weight * np.diff([part.mean(axis=0) for part in parts], axis=0)
        self._power_steps = weight * np.diff(powers, axis=0)

    def blocks(self, rng: np.random.Generator) -> Iterator[FloatArray]:
        order = max(map(len, self._filters)) - 1
        weights = np.zeros((order, len(self._filters)))
        for i, taps in enumerate(self._filters):
            weights[: len(taps) - 1, i] = -taps[1:]
        past = np.zeros_like(weights)
        while True:
            rows = self._rows(rng)
            series = np.concatenate([past, self._shocks[rows]])
            _colour(series, weights)
            past = series[len(rows) :]
            segments = series[order:].reshape(_SEGMENTS_PER_BLOCK, _SEGMENT, -1)
            shifts, stretches = rng.standard_normal((2, _SEGMENTS_PER_BLOCK, 1, _PARTS - 1))
            segments = segments * np.sqrt(np.maximum(1 + stretches @ self._power_steps, 0))
            block = (segments + self._mean + shifts @ self._mean_steps).reshape(len(rows), -1)
            block[self._missing[rows]] = np.nan
            yield np.ascontiguousarray(block)

    def _rows(self, rng: np.random.Generator) -> IntArray:
        length = _SEGMENT * _SEGMENTS_PER_BLOCK
        starts = rng.integers(len(self._shocks), size=-(-length // self._block))
        return (starts[:, None] + np.arange(self._block)).ravel()[:length] % len(self._shocks)


@compiled
def _colour(series: FloatArray, weights: FloatArray) -> None:
    """Every component's autoregression at once, in place. The first rows are the past."""
    order, size = weights.shape
    for t in range(order, len(series)):
        for lag in range(order):
            for i in range(size):
                series[t, i] += weights[lag, i] * series[t - 1 - lag, i]


def _come_in_bursts(shocks: FloatArray) -> bool:
    """Whether the size of a shock says anything about the sizes of later ones."""
    sizes = np.abs(shocks[:_MOST_ROWS_FITTED])
    spectra = np.abs(np.fft.rfft(sizes - sizes.mean(axis=0), axis=0)) ** 2
    covariances = np.fft.irfft(spectra, axis=0)[: math.isqrt(len(sizes))]
    return bool(np.any(covariances[1:] > 6 / math.sqrt(len(sizes)) * covariances[0]))


def _autoregression(series: FloatArray) -> FloatArray:
    """The whitening filter whose order Akaike's criterion prefers, by Levinson and Durbin."""
    from statsmodels.tsa.stattools import acovf, levinson_durbin

    highest = min(_HIGHEST_ORDER, len(series) // 10)
    if not highest or not series.any():
        return np.ones(1)
    covariances = acovf(series, demean=False, fft=False, nlag=highest)
    with np.errstate(divide="ignore", invalid="ignore"):
        *_, left, coefficients = levinson_durbin(covariances, highest, isacov=True)
    left[0] = covariances[0]
    # Past an exact fit, the recursion divides by rounding error.
    is_sound = np.logical_and.accumulate(np.append(True, left[:-1] > 1e-12 * left[0]))
    scores = np.log(np.maximum(left, 1e-300)) + 2 * np.arange(highest + 1) / len(series)
    order = int(scores[is_sound].argmin())
    return np.append(1.0, -coefficients[1 : order + 1, order])
