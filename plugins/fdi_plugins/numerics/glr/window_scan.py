"""The likeliest onset of a change within a sliding window.

The sums are kept by onset, so that for one lag the work runs along time and vectorises. In the
state, column k is for an onset k samples ago.
"""

from functools import partial

import numpy as np

from fdi.contracts import Call, FloatArray, State, compiled
from fdi_plugins.numerics.glr.wide_scan import WideScan

_TILE = 256
_MANY_FAULTS = 12
_TINY = 1e-300


class WindowScan:
    """Along each of the `signatures` (faults × lags × size), whose last lag stands for the rest."""

    def __init__(self, state: State, signatures: FloatArray, dispersion: FloatArray) -> None:
        """Each ratio is divided by its `dispersion` (faults × window)."""
        self._state, self._dispersion = state, dispersion
        self._by_fault = signatures, signatures**2, dispersion
        state.matches, state.energies = np.zeros(dispersion.shape), np.zeros(dispersion.shape)
        by_component = signatures.transpose(0, 2, 1).copy()
        self._by_component = by_component, by_component**2
        self._wide = WideScan(signatures, dispersion) if len(signatures) >= _MANY_FAULTS else None

    def run(self, residuals: FloatArray, sizes: FloatArray) -> FloatArray:
        """Each sample's log-likelihood ratio. Fills `sizes` with its estimates, unless empty."""
        ratios, state = np.zeros(len(residuals)), self._state
        sums = state.matches, state.energies
        if self._wide and not len(sizes):
            self._wide.run(residuals, *sums, ratios)
        elif len(residuals) == 1 and not len(sizes):
            _one_row(residuals, *self._by_component, self._dispersion, *sums, ratios)
        else:
            _along_faults(residuals, *self._by_fault, *sums, ratios, sizes)
        return ratios

    def compiled_step(self, residual: FloatArray, ratio: FloatArray) -> list[Call] | None:
        arrays = *self._by_component, self._dispersion, self._state.matches, self._state.energies
        return None if self._wide else [partial(_one_row, residual, *arrays, ratio)]

    def best(self) -> tuple[int, int, float, float]:
        """The likeliest fault and age, with their Σ ρ′z and Σ ρ′ρ."""
        matches, energies = self._state.matches, self._state.energies + _TINY
        ratios = matches**2 / energies / self._dispersion
        # Onsets within a drop-out tie. Take the latest, or rounding would choose.
        fault, age = np.unravel_index(np.argmax(ratios >= ratios.max() * (1 - 1e-9)), ratios.shape)
        return int(fault), int(age), float(matches[fault, age]), float(energies[fault, age])


class FreeWindowScan:
    """For a step of the mean in any direction."""

    def __init__(self, state: State, size: int, window: int) -> None:
        self._state = state
        state.matches, state.energies = np.zeros((size, window)), np.zeros((size, window))

    def run(self, residuals: FloatArray, sizes: FloatArray) -> FloatArray:
        ratios = np.zeros(len(residuals))
        _along_any(residuals, self._state.matches, self._state.energies, ratios, sizes)
        return ratios

    def best(self) -> tuple[int, int, float, float]:
        evidence = np.sum(self._state.matches**2 / (self._state.energies + _TINY), axis=0)
        return 0, int(evidence.argmax()), 0.0, 1.0


@compiled
def _along_faults(
    residuals: FloatArray,
    signatures: FloatArray,
    squares: FloatArray,
    dispersion: FloatArray,
    matches: FloatArray,
    energies: FloatArray,
    ratios: FloatArray,
    sizes: FloatArray,
) -> None:
    window, size, tile = matches.shape[1], residuals.shape[1], min(_TILE, len(residuals))
    values, present = np.empty((size, tile)), np.empty((size, tile))
    match, energy = np.empty(window + tile), np.empty(window + tile)
    new_match, new_energy = np.empty(tile), np.empty(tile)
    for start in range(0, len(residuals), _TILE):
        n = min(tile, len(residuals) - start)
        has_gaps = _transpose(residuals, start, n, values, present)
        best = ratios[start : start + n]
        for fault in range(len(signatures)):
            _load(matches, energies, fault, n, match, energy)
            for lag in range(window):
                if lag < signatures.shape[1]:
                    whole = 0.0
                    for t in range(n):
                        new_match[t] = new_energy[t] = 0.0
                    for i in range(size):
                        weight = signatures[fault, lag, i]
                        square = squares[fault, lag, i]
                        whole += square
                        for t in range(n if weight else 0):
                            new_match[t] += weight * values[i, t]
                        for t in range(n if has_gaps else 0):
                            new_energy[t] += square * present[i, t]
                    for t in range(0 if has_gaps else n):
                        new_energy[t] = whole
                spread = 2 * dispersion[fault, lag]
                old_match, old_energy = match[window - lag :], energy[window - lag :]
                for t in range(n if len(sizes) else 0):
                    total, weight = old_match[t] + new_match[t], old_energy[t] + new_energy[t]
                    if total * total / (spread * weight + _TINY) > best[t] or lag + fault == 0:
                        sizes[start + t] = total / (weight + _TINY)
                for t in range(n):
                    total, weight = old_match[t] + new_match[t], old_energy[t] + new_energy[t]
                    old_match[t], old_energy[t] = total, weight
                    ratio = total * total / (spread * weight + _TINY)
                    best[t] = ratio if ratio > best[t] else best[t]  # max() does not vectorise
            _store(matches, energies, fault, n, match, energy)


@compiled
def _one_row(
    residuals: FloatArray,
    weights: FloatArray,
    squares: FloatArray,
    dispersion: FloatArray,
    matches: FloatArray,
    energies: FloatArray,
    ratios: FloatArray,
) -> None:
    """The same sums in the same order, with the work running along the lags."""
    window, lags, best = matches.shape[1], weights.shape[2], 0.0
    new = np.empty((2, window))
    for fault in range(len(weights)):
        for lag in range(lags):
            new[0, lag] = new[1, lag] = 0.0
        for i in range(residuals.shape[1]):
            value = residuals[0, i]
            for lag in range(0 if np.isnan(value) else lags):
                new[0, lag] += weights[fault, i, lag] * value
                new[1, lag] += squares[fault, i, lag]
        for lag in range(np.uint64(lags), np.uint64(window)):
            new[0, lag], new[1, lag] = new[0, lags - 1], new[1, lags - 1]
        for lag in range(window - 1):
            new[0, lag + 1] += matches[fault, lag]
            new[1, lag + 1] += energies[fault, lag]
        for lag in range(window):
            total, weight = matches[fault, lag], energies[fault, lag] = new[0, lag], new[1, lag]
            new[0, lag] = total * total / (2 * dispersion[fault, lag] * weight + _TINY)
        for lag in range(window):
            best = max(best, new[0, lag])
    ratios[0] = best


@compiled
def _along_any(
    residuals: FloatArray,
    sums: FloatArray,
    counts: FloatArray,
    ratios: FloatArray,
    sizes: FloatArray,
) -> None:
    (size, window), tile = sums.shape, min(_TILE, len(residuals))
    values, present = np.empty((size, tile)), np.empty((size, tile))
    total, count = np.empty((size, window + tile)), np.empty((size, window + tile))
    evidence = np.empty(tile)
    for start in range(0, len(residuals), _TILE):
        n = min(tile, len(residuals) - start)
        _transpose(residuals, start, n, values, present)
        best = ratios[start : start + n]
        for i in range(size):
            _load(sums, counts, i, n, total[i], count[i])
        for lag in range(window):
            for t in range(n):
                evidence[t] = 0.0
            for i in range(size):
                old_total, old_count = total[i, window - lag :], count[i, window - lag :]
                for t in range(n):
                    new_total, new_count = old_total[t] + values[i, t], old_count[t] + present[i, t]
                    old_total[t], old_count[t] = new_total, new_count
                    evidence[t] += new_total * new_total / (2 * new_count + _TINY)
            for t in range(n if len(sizes) else 0):
                if evidence[t] > best[t] or lag == 0:
                    sizes[start + t] = np.sqrt(2 * evidence[t] / (lag + 1))
            for t in range(n):
                best[t] = evidence[t] if evidence[t] > best[t] else best[t]
        for i in range(size):
            _store(sums, counts, i, n, total[i], count[i])


@compiled
def _transpose(
    residuals: FloatArray, start: int, n: int, values: FloatArray, present: FloatArray
) -> bool:
    has_gaps = False
    for t in range(n):
        for i in range(residuals.shape[1]):
            value = residuals[start + t, i]
            has_gaps |= np.isnan(value)
            values[i, t], present[i, t] = (0.0, 0.0) if np.isnan(value) else (value, 1.0)
    return has_gaps


@compiled
def _load(
    matches: FloatArray,
    energies: FloatArray,
    row: int,
    n: int,
    match: FloatArray,
    energy: FloatArray,
) -> None:
    window = matches.shape[1]
    for age in range(window):
        match[window - 1 - age], energy[window - 1 - age] = matches[row, age], energies[row, age]
    for onset in range(window, window + n):
        match[onset] = energy[onset] = 0.0


@compiled
def _store(
    matches: FloatArray,
    energies: FloatArray,
    row: int,
    n: int,
    match: FloatArray,
    energy: FloatArray,
) -> None:
    newest = matches.shape[1] + n - 1
    for age in range(matches.shape[1]):
        matches[row, age], energies[row, age] = match[newest - age], energy[newest - age]
