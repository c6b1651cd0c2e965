"""The likeliest onset of a step among all past samples, by functional pruning (FOCuS).

Plot the running sum Σ ρ′z against Σ ρ′ρ. Whatever the step's size, its likeliest onset is a
corner of that path's convex hull, and a random walk's hull has about log n corners.
"""

import numpy as np

from fdi.contracts import FloatArray, IntArray, State, compiled
from fdi_plugins.numerics.counts import are_counts

_MATCH, _ENERGY, _SAMPLE = range(3)
_FIRST_CAPACITY, _DOUBLINGS = 32, 7
_MOST_CORNERS = _FIRST_CAPACITY << _DOUBLINGS


class FocusScan:
    """Along each of the `directions` (faults × size), upward and downward."""

    def __init__(self, state: State, directions: FloatArray) -> None:
        self._state, self._directions = state, np.ascontiguousarray(directions)
        state.totals = np.zeros((len(directions), 3))
        state.corners = np.zeros((len(directions), 2, _FIRST_CAPACITY, 3))
        state.counts = np.ones((len(directions), 2), dtype=np.int64)
        capacities = tuple(_FIRST_CAPACITY << n for n in range(_DOUBLINGS + 1))
        state.declare("totals", valid=lambda saved: are_counts(saved.totals[:, _SAMPLE]))
        state.declare(
            "corners",
            shape=(len(directions), 2, capacities, 3),
            valid=lambda saved: are_counts(saved.corners[..., _SAMPLE]),
        )
        state.declare("counts", low=1, high=lambda saved: saved.corners.shape[2])

    def run(self, residuals: FloatArray, sizes: FloatArray) -> FloatArray:
        """Each sample's log-likelihood ratio. Fills `sizes` with its estimates, unless empty."""
        ratios, state, t = np.empty(len(residuals)), self._state, 0
        while True:
            hulls = state.totals, state.corners, state.counts
            t = _scan(residuals, t, self._directions, *hulls, ratios, sizes)
            if t == len(residuals):
                return ratios
            self._make_room()

    def best(self) -> tuple[int, int, float, float]:
        """The likeliest fault and age, with their Σ ρ′z and Σ ρ′ρ."""
        state = self._state
        since = state.totals[:, None, None] - state.corners
        is_corner = np.arange(since.shape[2]) < state.counts[:, :, None]
        evidence = since[..., _MATCH] ** 2 / np.maximum(since[..., _ENERGY], 1e-300)
        place = np.unravel_index(np.argmax(np.where(is_corner, evidence, -1)), evidence.shape)
        match, energy, samples = since[place]
        return int(place[0]), max(int(samples) - 1, 0), float(match), max(float(energy), 1e-300)

    def _make_room(self) -> None:
        state = self._state
        capacity = state.corners.shape[2]
        if capacity < _MOST_CORNERS:
            state.corners = np.concatenate([state.corners, np.zeros_like(state.corners)], axis=2)
            return
        # Only a smooth, noiseless curve gets here, and its neighbouring onsets are much alike.
        for fault, side in np.argwhere(state.counts == capacity):
            hull = state.corners[fault, side]
            hull[1 : capacity // 2 + 1] = hull[1::2].copy()
            state.counts[fault, side] = capacity // 2 + 1


@compiled
def _scan(
    residuals: FloatArray,
    start: int,
    directions: FloatArray,
    totals: FloatArray,
    corners: FloatArray,
    counts: IntArray,
    ratios: FloatArray,
    sizes: FloatArray,
) -> int:
    """Stops before the first row for which a hull might have no room."""
    is_full = counts.max() == corners.shape[2]
    for t in range(start, len(residuals)):
        if is_full:
            return t
        best, best_size = 0.0, 0.0
        for fault in range(len(directions)):
            match, energy = totals[fault, _MATCH], totals[fault, _ENERGY]
            for i in range(residuals.shape[1]):
                if not np.isnan(residuals[t, i]):
                    match += directions[fault, i] * residuals[t, i]
                    energy += directions[fault, i] * directions[fault, i]
            totals[fault, _MATCH], totals[fault, _ENERGY] = match, energy
            totals[fault, _SAMPLE] += 1
            for side in range(2):
                sign, count = 1.0 - 2 * side, counts[fault, side]
                while count > 0:
                    rise = sign * (match - corners[fault, side, count - 1, _MATCH])
                    run = energy - corners[fault, side, count - 1, _ENERGY]
                    earlier_rise, earlier_run = 0.0, 1.0
                    if count > 1:
                        earlier_rise = sign * (match - corners[fault, side, count - 2, _MATCH])
                        earlier_run = energy - corners[fault, side, count - 2, _ENERGY]
                    if rise * earlier_run > earlier_rise * run:
                        break
                    count -= 1
                for corner in range(count):
                    rise = match - corners[fault, side, corner, _MATCH]
                    run = energy - corners[fault, side, corner, _ENERGY]
                    if rise * rise > best * run and run > 0:
                        best, best_size = rise * rise / run, rise / run
                for part in range(3):
                    corners[fault, side, count, part] = totals[fault, part]
                counts[fault, side] = count + 1
                is_full |= count + 1 == corners.shape[2]
        ratios[t] = best / 2
        if len(sizes):
            sizes[t] = best_size
    return len(residuals)
