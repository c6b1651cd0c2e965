"""The sums of `WindowScan` for many faults, with the work running across them.

Where no cell is missing, an onset's Σ ρ′ρ depends only on its age, and is not added up again.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled

_TILE = 8
_TINY = 1e-300


class WideScan:
    def __init__(self, signatures: FloatArray, dispersion: FloatArray) -> None:
        _, lags, size = signatures.shape
        weights = np.ascontiguousarray(signatures.T).reshape(size, -1)
        spreads, wholes = np.ascontiguousarray(2 * dispersion.T), np.sum(weights**2, axis=0)
        by_age = wholes.reshape(lags, -1)[np.minimum(np.arange(len(spreads)), lags - 1)]
        usual = np.cumsum(by_age, axis=0)
        self._constants = weights, weights**2, wholes, spreads, usual, 1 / (spreads * usual + _TINY)

    def run(
        self, residuals: FloatArray, matches: FloatArray, energies: FloatArray, ratios: FloatArray
    ) -> None:
        _scan(residuals, *self._constants, matches, energies, ratios)


@compiled
def _scan(
    residuals: FloatArray,
    weights: FloatArray,
    squares: FloatArray,
    wholes: FloatArray,
    spreads: FloatArray,
    usual: FloatArray,
    usual_scales: FloatArray,
    matches: FloatArray,
    energies: FloatArray,
    ratios: FloatArray,
) -> None:
    """`weights` are size × (lags × faults), and `wholes` the sums of their `squares`."""
    (window, faults), size = spreads.shape, residuals.shape[1]
    values, present = np.zeros((_TILE, size)), np.zeros((_TILE, size))
    new_match, new_energy = np.empty((_TILE, len(wholes))), np.empty((_TILE, len(wholes)))
    match, energy = np.empty((window, faults)), np.empty((window, faults))  # rings, by onset
    best, absent = np.empty(faults), np.zeros(_TILE, dtype=np.int64)
    newest, complete = 0, window  # so many of the latest onsets have seen no gap
    for fault in range(faults):
        for age in range(window):
            match[age, fault], energy[age, fault] = matches[fault, age], energies[fault, age]
            complete = complete if energies[fault, age] == usual[age, fault] else min(complete, age)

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
            for age in range(complete if absent[t] else 0):
                for fault in range(faults):
                    energy[(newest + age) % window, fault] = usual[age, fault]
            complete = 0 if absent[t] else min(complete + 1, window)
            for cell in range(0 if absent[t] or complete == window else len(wholes)):
                new_energy[t, cell] = wholes[cell]
            newest = newest - 1 if newest else window - 1
            for fault in range(faults):
                match[newest, fault] = energy[newest, fault] = best[fault] = 0.0
            for age in range(window):
                slot = np.uint64(newest + age - window * (newest + age >= window))
                first = np.uint64(min(age * faults, len(wholes) - faults))
                for fault in range(np.uint64(faults if age < complete else 0)):
                    total = match[slot, fault] = match[slot, fault] + new_match[t, first + fault]
                    ratio = total * total * usual_scales[age, fault]
                    best[fault] = ratio if ratio > best[fault] else best[fault]
                for fault in range(np.uint64(0 if age < complete else faults)):
                    total = match[slot, fault] = match[slot, fault] + new_match[t, first + fault]
                    weight = energy[slot, fault] + new_energy[t, first + fault]
                    energy[slot, fault] = weight
                    ratio = total * total * (1 / (spreads[age, fault] * weight + _TINY))
                    best[fault] = ratio if ratio > best[fault] else best[fault]
            highest = 0.0
            for fault in range(faults):
                highest = max(highest, best[fault])
            ratios[start + t] = highest

    for age in range(window):
        slot = (newest + age) % window
        for fault in range(faults):
            matches[fault, age] = match[slot, fault]
            energies[fault, age] = usual[age, fault] if age < complete else energy[slot, fault]
