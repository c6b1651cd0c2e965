"""The sums of `WindowScan` for many faults, with the work running across them.

Where no cell is missing, an onset's Σ ρ′ρ depends only on its age, and is not added up again.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled

_TILE, _SLIDE = 8, 64
_TINY = 1e-300


class WideScan:
    """Its constants are flat, age by age: a loop over one age's faults is too short to be fast."""

    def __init__(self, signatures: FloatArray, dispersion: FloatArray) -> None:
        _, lags, size = signatures.shape
        weights = np.ascontiguousarray(signatures.T).reshape(size, -1)
        spreads, wholes = np.ascontiguousarray(2 * dispersion.T), np.sum(weights**2, axis=0)
        by_age = wholes.reshape(lags, -1)[np.minimum(np.arange(len(spreads)), lags - 1)]
        usual = np.cumsum(by_age, axis=0)
        flat = (own.ravel() for own in (by_age, spreads, usual, 1 / (spreads * usual + _TINY)))
        self._constants = weights, weights**2, *flat

    def run(
        self, residuals: FloatArray, matches: FloatArray, energies: FloatArray, ratios: FloatArray
    ) -> None:
        _scan(residuals, matches, energies, ratios, *self._constants)


@compiled
def _scan(
    residuals: FloatArray,
    matches: FloatArray,
    energies: FloatArray,
    ratios: FloatArray,
    weights: FloatArray,
    squares: FloatArray,
    wholes: FloatArray,
    spreads: FloatArray,
    usual: FloatArray,
    usual_scales: FloatArray,
) -> None:
    """`weights` are size × (lags × faults). `wholes` are the sums of their `squares`."""
    (faults, window), (size, width), cells = matches.shape, weights.shape, len(usual)
    values, present = np.zeros((_TILE, size)), np.zeros((_TILE, size))
    new_match, new_energy = np.empty((_TILE, width)), np.empty((_TILE, width))
    added, gapped, absent = np.empty(cells), np.empty(cells), np.zeros(_TILE, dtype=np.int64)
    # The window slides towards the front of these, and is moved back when it gets there.
    room = _SLIDE * faults
    match, energy, newest = np.zeros(room + cells), np.zeros(room + cells), room
    complete = window  # so many of the latest onsets have seen no gap
    for fault in range(faults):
        for age in range(window):
            cell = age * faults + fault
            match[room + cell], energy[room + cell] = matches[fault, age], energies[fault, age]
            complete = complete if energies[fault, age] == usual[cell] else min(complete, age)

    for start in range(0, len(residuals), _TILE):
        rows, has_gaps = min(_TILE, len(residuals) - start), False
        for t in range(rows):
            count = 0
            for i in range(size):
                value = residuals[start + t, i]
                values[t, i], present[t, i] = (0.0, 0.0) if np.isnan(value) else (value, 1.0)
                count += np.isnan(value)
            absent[t], has_gaps = count, has_gaps or count > 0
        # Always a whole tile, so that the digits do not depend on the cuts.
        np.dot(values, weights, new_match)
        if has_gaps:
            np.dot(present, squares, new_energy)

        for t in range(rows):
            if not newest:
                for cell in range(cells - 1, -1, -1):
                    match[room + cell], energy[room + cell] = match[cell], energy[cell]
                newest = room
            if absent[t]:
                _copy(usual, 0, energy, newest, complete * faults)
                _for_each_age(new_energy[t], faults, gapped)
            _for_each_age(new_match[t], faults, added)
            complete, newest = 0 if absent[t] else min(complete + 1, window), newest - faults
            first, terms = np.uint64(newest), gapped if absent[t] else wholes
            for cell in range(np.uint64(faults)):
                match[first + cell] = energy[first + cell] = 0.0
            highest = 0  # positive floats are in the order of their bits, whose maximum vectorises
            for cell in range(np.uint64(complete * faults)):
                total = match[first + cell] = match[first + cell] + added[cell]
                highest = max(highest, _bits(total * total * usual_scales[cell]))
            for cell in range(np.uint64(complete * faults), np.uint64(cells)):
                total = match[first + cell] = match[first + cell] + added[cell]
                weight = energy[first + cell] = energy[first + cell] + terms[cell]
                highest = max(
                    highest, _bits(total * total * (1 / (spreads[cell] * weight + _TINY)))
                )
            ratios[start + t] = np.int64(highest).view(np.float64)

    _copy(usual, 0, energy, newest, complete * faults)
    for fault in range(faults):
        for age in range(window):
            cell = newest + age * faults + fault
            matches[fault, age], energies[fault, age] = match[cell], energy[cell]


@compiled
def _for_each_age(by_lag: FloatArray, faults: int, by_age: FloatArray) -> None:
    """The last lag stands for all later ones."""
    done, last = len(by_lag), len(by_lag) - faults
    _copy(by_lag, 0, by_age, 0, done)
    while done < len(by_age):
        count = min(done - last, len(by_age) - done)
        _copy(by_age, last, by_age, done, count)
        done += count


@compiled
def _copy(source: FloatArray, start: int, target: FloatArray, to: int, count: int) -> None:
    for cell in range(np.uint64(count)):
        target[np.uint64(to) + cell] = source[np.uint64(start) + cell]


@compiled
def _bits(number: float) -> int:
    return np.float64(number).view(np.int64)  # type: ignore[return-value]
