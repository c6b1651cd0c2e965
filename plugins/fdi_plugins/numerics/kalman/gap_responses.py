"""What faults leave in the innovations of a settled Kalman filter that misses some cells.

A missing cell is an impulse of unknown size on its sensor. So the innovations are the recursive
residuals of the steady filter's, regressed on its responses to those impulses. That takes no
states, serves all faults in one pass, and each unknown drops out once its response has died away.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from fdi.contracts import (
    BoolArray,
    Fault,
    FloatArray,
    IntArray,
    StateSpace,
    SteadyFilter,
    compiled,
)
from fdi_plugins.numerics.kalman.filter import KalmanFilter
from fdi_plugins.numerics.memo import Memo

_DIED_AWAY, _MOST_ROWS, _MOST_CELLS = 1e-14, 512, 250_000
# A row costs the square of the unknowns in play. With more, following the states is cheaper.
_MOST_UNKNOWNS, _MORE_FOR_EACH_STATE = 8, 0.25
# An innovation that keeps less of its weight was hardly predicted, which the filter has rules for.
_LEAST_WEIGHT = 1e-7
_SUMS = {"impulse": 0, "step": 1, "ramp": 2}


def gap_responses(
    kalman: KalmanFilter, faults: Sequence[Fault], present: BoolArray
) -> FloatArray | None:
    """Faults × rows × outputs, as `KalmanFilter.respond` gives. None where that must be asked."""
    if kalman not in _IMPULSES:
        _IMPULSES[kalman] = _Impulses(kalman.system, kalman.steady)
    impulses = _IMPULSES[kalman]
    if impulses.of_sensors is None or len(present) > _MOST_ROWS:
        return None
    rows, outputs, ends, most = _unknowns(present, impulses.bounds)
    if most > _MOST_UNKNOWNS + _MORE_FOR_EACH_STATE * kalman.system.n_states:
        return None
    signatures = np.empty((len(faults), *present.shape))
    for fault, signature in zip(faults, signatures, strict=True):
        if not fault.has_known_course:
            return None
        _integrate(impulses.of(fault), _SUMS[fault.profile], signature)
    is_done = _regress(signatures, impulses.of_sensors, impulses.bounds, rows, outputs, ends, most)
    return signatures if is_done else None


class _Impulses:
    """The steady filter's impulse responses, as lags × outputs, until they die away.

    `of_sensors` has every sensor's in turn, between its `bounds`. It is None if that is too large.
    """

    def __init__(self, system: StateSpace, steady: SteadyFilter) -> None:
        self._system, self._steady = system, steady
        self._whiten, self._memo = np.linalg.inv(self._steady.root), Memo(1_000_000)
        self.of_sensors: FloatArray | None = None
        self.bounds, responses = np.zeros(system.n_outputs + 1, dtype=np.int64), []
        for i, unit in enumerate(np.eye(system.n_outputs)):
            responses.append(self._follow(np.zeros(system.n_states), unit))
            self.bounds[i + 1] = self.bounds[i] + len(responses[-1])
            if self.bounds[i + 1] * system.n_outputs > _MOST_CELLS:
                return
        self.of_sensors = np.vstack(responses)

    def of(self, fault: Fault) -> FloatArray:
        place = fault.input.tobytes(), fault.state.tobytes(), fault.output.tobytes()
        return self._memo.get(place, lambda: self._follow(*self._system.directions(fault)))

    def _follow(self, on_state: FloatArray, on_output: FloatArray) -> FloatArray:
        system, steady = self._system, self._steady
        found = [self._whiten @ on_output]
        error, peak = on_state - steady.gain @ found[0], np.abs(found[0]).max()
        while len(found) < _MOST_ROWS:
            left = np.abs(error / steady.scale).max(initial=0)
            if left <= _DIED_AWAY * peak:
                break
            found.append(self._whiten @ (system.C @ error))
            error, peak = system.A @ error - steady.gain @ found[-1], max(peak, left)
        return np.array(found)


_IMPULSES = WeakKeyDictionary[KalmanFilter, _Impulses]()


def _unknowns(present: BoolArray, bounds: IntArray) -> tuple[IntArray, IntArray, IntArray, int]:
    """Each missing cell's row, output and first row without trace, and the most in play at once."""
    rows, outputs = np.divmod((~present).ravel().nonzero()[0], present.shape[1])
    ends = rows + (bounds[1:] - bounds[:-1])[outputs]
    changes = np.bincount(rows, minlength=2 * _MOST_ROWS) - np.bincount(
        ends, minlength=2 * _MOST_ROWS
    )
    return rows, outputs, ends, int(changes.cumsum().max())


@compiled
def _integrate(response: FloatArray, times: int, signature: FloatArray) -> None:
    """Fill `signature` with the response, summed over its lags so many `times`."""
    rows, size = signature.shape
    for t in range(rows):
        for i in range(size):
            signature[t, i] = response[t, i] if t < len(response) else 0.0
    for _ in range(times):
        for t in range(rows - 1):
            for i in range(size):
                signature[t + 1, i] += signature[t, i]


@compiled
def _regress(
    signatures: FloatArray,
    impulses: FloatArray,
    bounds: IntArray,
    rows: IntArray,
    outputs: IntArray,
    ends: IntArray,
    most: int,
) -> bool:
    """In place, by Givens rotations without square roots (Gentleman, 1973).

    Each unknown in play holds one of `most` slots, and `order` lists those, the oldest first.
    No older unknown takes a share of a newer, so one whose trace has ended can be dropped.
    """
    faults, length, size = signatures.shape
    # These two have a line for each slot, and then one for each fault.
    links, entries = np.empty((most, most + faults)), np.empty((most + faults, size))
    precision, cell, order = np.empty(most), np.empty(most, np.int64), np.arange(most)
    weights, kept, taken, count, begun = np.empty(size), np.empty(size), np.empty(size), 0, 0
    for t in range(length):
        count, before = 0, count
        for k in range(before):
            if ends[cell[order[k]]] > t:
                order[count], order[k] = order[k], order[count]
                count += 1
        while begun < len(rows) and rows[begun] == t:
            slot = order[count]
            cell[slot], precision[slot] = begun, 0.0
            for j in range(most + faults):
                links[slot, j] = 0.0
            for j in range(most):
                links[j, slot] = 0.0
            count, begun = count + 1, begun + 1
        if count == 0:
            continue
        for k in range(count):
            slot = order[k]
            lag, output = t - rows[cell[slot]], outputs[cell[slot]]
            first = output if lag == 0 else 0  # before its own cell, all is rounding error
            for i in range(size):
                entries[slot, i] = impulses[bounds[output] + lag, i] * (i >= first)
        for f in range(faults):
            for i in range(size):
                entries[most + f, i], weights[i] = signatures[f, t, i], 1.0
        for k in range(count):
            slot = order[k]
            total = precision[slot]
            for i in range(size):
                kept[i] = total
                total += weights[i] * entries[slot, i] ** 2
                taken[i] = total
            precision[slot] = total
            for i in range(size):
                inverse = 1 / taken[i] if taken[i] > 0 else 0.0
                kept[i] = kept[i] * inverse if taken[i] > 0 else 1.0
                taken[i] = weights[i] * entries[slot, i] * inverse
                weights[i] *= kept[i]
            for later in range(k + 1, count + faults):
                other = np.uint64(order[later] if later < count else most + later - count)
                link = links[slot, other]
                for i in range(size):
                    own = entries[other, i]
                    entries[other, i] = own - entries[slot, i] * link
                    link = kept[i] * link + taken[i] * own
                links[slot, other] = link
        unweighted = 0
        for i in range(size):
            unweighted += not weights[i] > _LEAST_WEIGHT
            weights[i] = np.sqrt(weights[i])
        for k in range(count):
            unweighted -= rows[cell[order[k]]] == t
        if unweighted:
            return False
        for f in range(faults):
            for i in range(size):
                signatures[f, t, i] = entries[most + f, i] * weights[i]
    return True
