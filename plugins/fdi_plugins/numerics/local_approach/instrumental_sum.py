"""The instrumental statistic as a fading sum, normalised by its own long-run covariance."""

import math

import numpy as np

from fdi.contracts import FloatArray, compiled
from fdi_plugins.numerics.local_approach.base import (
    Batches,
    in_batches,
    long_run_covariance,
    whitener,
)

_LEVELS_PER_MEMORY = 20
_FLOOR = 1e-6
_TINY = 1e-150


class InstrumentalSum:
    """Σ^(−1/2) Σ W ⊗ Z, for `count` instruments. All that changes is in one array, `store`."""

    def __init__(self, ar: FloatArray, count: int, excitation_memory: int, memory: int) -> None:
        self._ar, self._count = np.ascontiguousarray(ar), count
        self._outputs, self._delay = ar.shape[1], len(ar) + 1 + excitation_memory
        self._lags, self.size = self._delay + count - 1, count * self._outputs**2
        self._fading, self._smoothing = 1 - 1 / memory, 2 / (self._delay + 1)
        self._memory = memory
        self._level_pace = min(_LEVELS_PER_MEMORY / memory, 0.02)

    def new_store(self) -> FloatArray:
        past = np.full(self._lags * self._outputs, np.nan)
        return np.concatenate([past, np.zeros(self._outputs + 1 + (4 + self.size) * self.size)])

    def run(self, store: FloatArray, outputs: FloatArray) -> FloatArray:
        return self._run(store, outputs)[0]

    def jacobian(self, outputs: FloatArray) -> FloatArray:
        """A change δA adds Σ δAᵢ y(t−i) to W, so J holds the fading products of those with Z."""
        store, (order, m, _) = self.new_store(), self._ar.shape
        residuals, weights = self._run(store, outputs)
        used = np.flatnonzero(~np.isnan(residuals[:, 0]))
        weights = weights[used] * (self._fading ** np.arange(len(used)))[::-1, None]
        series = np.concatenate([np.zeros((self._lags, m)), np.nan_to_num(outputs)])
        rows, width = used[:, None] + self._lags, self._count * m
        past = series[rows - 1 - np.arange(order)].reshape(len(used), order * m)
        old = series[rows - self._delay - np.arange(self._count)].reshape(len(used), width)
        slopes = np.zeros((m, width, order, m, m))
        for i in range(m):
            slopes[i, :, :, i] = ((old * weights[:, [i]]).T @ past).reshape(width, order, m)
        columns, (*_, sums, factor) = slopes.reshape(self.size, -1).T.copy(), self._parts(store)
        for column in columns:
            _solve(factor, sums[3], column)
        return columns.T * math.sqrt(_bandwidth(self._smoothing))

    def batches(self, outputs: FloatArray, changes: FloatArray) -> Batches | None:
        """Plain sums of the terms. Σ follows the excitation in stretches of `memory` or more."""
        m, span = self._outputs, 2 * self._delay
        series = np.concatenate([np.full((self._lags, m), np.nan), outputs])
        terms, weights = np.empty((len(outputs), self.size)), np.zeros(outputs.shape)
        _products(series, self._ar, self._delay, self._level_pace, np.zeros(m + 1), terms, weights)
        used = np.flatnonzero(~np.isnan(terms[:, 0]))[span:]  # the first weights are rough
        if len(used) < span * self.size + span:
            return None
        batches, series = in_batches(used), np.nan_to_num(series)
        sums, shifts = [], []
        for stretch in np.array_split(
            batches, min(max(len(used) // self._memory, 1), len(batches))
        ):
            own = terms[stretch.ravel()]
            whiten = whitener(long_run_covariance(own - own.mean(axis=0), span))
            # An estimated Σ flatters the fit. Bartlett's has 1.5 n / span degrees of freedom.
            whiten *= (1 - self.size * span / (1.5 * len(own))) / math.sqrt(stretch.shape[1])
            for rows in stretch:
                at = rows[:, None] + self._lags
                past = series[at - 1 - np.arange(len(self._ar))]
                old = series[at - self._delay - np.arange(self._count)].reshape(len(rows), -1)
                slopes = np.einsum("ti,tz,tlj->izlj", weights[rows], old, past, optimize=True)
                moved = np.einsum("izlj,clij->ciz", slopes, changes.reshape(-1, *self._ar.shape))
                sums.append(whiten @ terms[rows].sum(axis=0))
                shifts.append(moved.reshape(len(changes), -1) @ whiten.T)
        return Batches(len(outputs) - 1 - batches[:, 0], np.array(sums), np.array(shifts))

    def _parts(self, store: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Views of the past outputs, the powers of W, four running sums and the factor of Σ."""
        m, split = self._outputs, self._lags * self._outputs
        rest = store[split + m + 1 :].reshape(-1, self.size)
        return store[:split].reshape(-1, m), store[split : split + m + 1], rest[:4], rest[4:]

    def _run(self, store: FloatArray, outputs: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The residuals, and the weight that each output's W had."""
        past, powers, sums, factor = self._parts(store)
        series = np.ascontiguousarray(np.concatenate([past, outputs]))
        past[:] = series[len(outputs) :]
        terms, weights = np.empty((len(outputs), self.size)), np.zeros(outputs.shape)
        _products(series, self._ar, self._delay, self._level_pace, powers, terms, weights)
        _normalise(terms, self._smoothing, self._fading, sums, factor)
        return terms, weights


@compiled
def _products(
    series: FloatArray,
    ar: FloatArray,
    delay: int,
    pace: float,
    powers: FloatArray,
    terms: FloatArray,
    weights: FloatArray,
) -> None:
    """W ⊗ Z over W's power. `powers` ends with the total weight of its own average."""
    order, m = ar.shape[0], ar.shape[1]
    first, moving_average = len(series) - len(terms), np.empty(m)
    for row in range(len(terms)):
        t, is_known = first + row, True
        for i in range(m):
            w = series[t, i]
            for lag in range(order):
                for j in range(m):
                    w -= ar[lag, i, j] * series[t - 1 - lag, j]
            moving_average[i] = w
            is_known = is_known and not np.isnan(w)
        if not is_known:
            for cell in range(terms.shape[1]):
                terms[row, cell] = np.nan
            continue
        powers[m] += pace * (1 - powers[m])
        cell = 0
        for i in range(m):
            powers[i] += pace * (moving_average[i] ** 2 - powers[i])
            weights[row, i] = powers[m] / (powers[i] + _TINY)
            for lag in range(delay, first + 1):
                for j in range(m):
                    old = series[t - lag, j]
                    terms[row, cell] = (
                        0.0 if np.isnan(old) else weights[row, i] * moving_average[i] * old
                    )
                    cell += 1


@compiled
def _bandwidth(pace: float) -> float:
    """The share of white noise's variance that passes two exponential smoothers in a row."""
    kept = (1 - pace) ** 2
    return pace**4 * (1 + kept) / (1 - kept) ** 3


@compiled
def _normalise(
    terms: FloatArray, pace: float, fading: float, sums: FloatArray, factor: FloatArray
) -> None:
    """Replaces each term by Σ^(−1/2) U. `factor` is upper triangular, with Σ ∝ factor′ factor.

    Smoothing leaves the terms' sum as it is, while the smoothed terms' squares hold the lagged
    cross products, with weights that keep Σ positive.
    """
    once, twice, total, variances = sums[0], sums[1], sums[2], sums[3]
    size, gain = len(total), math.sqrt(_bandwidth(pace))
    new = np.empty(size)
    for t in range(len(terms)):
        if np.isnan(terms[t, 0]):
            continue
        for i in range(size):
            once[i] += pace * (terms[t, i] - once[i])
            twice[i] += pace * (once[i] - twice[i])
            new[i] = twice[i] - (1 - fading) * total[i]  # centred, or a fault would inflate Σ
            total[i] += new[i]
            variances[i] = fading**2 * variances[i] + new[i] ** 2
            terms[t, i] = gain * total[i]
        for i in range(size):  # Givens rotations take the new row into the factor
            old = fading * factor[i, i]
            length = math.sqrt(old * old + new[i] * new[i])
            cos, sin = (old / length, new[i] / length) if length > _TINY else (1.0, 0.0)
            for j in range(i, size):
                old = fading * factor[i, j]
                factor[i, j], new[j] = cos * old + sin * new[j], cos * new[j] - sin * old
        _solve(factor, variances, terms[t])


@compiled
def _solve(factor: FloatArray, variances: FloatArray, column: FloatArray) -> None:
    """Divides by factor′ in place. A component that follows from those before it gives 0."""
    for i in range(len(column)):
        is_new = factor[i, i] > _FLOOR * math.sqrt(variances[i]) + _TINY
        solved = column[i] = column[i] / factor[i, i] if is_new else 0.0
        for j in range(i + 1, len(column)):
            column[j] -= factor[i, j] * solved
