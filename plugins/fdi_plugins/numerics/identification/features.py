"""What one signal is predicted from: the others now, bent at knots, and smoothed."""

from typing import NamedTuple

import numpy as np

from fdi.contracts import FloatArray, State, compiled

KNOTS = 3
MEMORIES = (6.0, 48.0)
BLOCKS = 1 + KNOTS + len(MEMORIES)
"""A feature's block says what it is: the signal, a hinge at one knot, or a mean with one memory."""

NEVER_SEEN = 1e9
# A reading this far beyond the healthy range and the recent mean counts fully only in its own row.
_WILD = 5.0
_FORGOTTEN_AFTER = 150
# A regressor may work in 32 bits.
_LARGEST = 1e30
_LAST, _AGE = 0, 1


class Features(NamedTuple):
    """`values` are rows × blocks × signals. `ages` count the rows since each signal's reading.

    `running` counts the rows since the smoothed ones began.
    """

    values: FloatArray
    ages: FloatArray
    running: FloatArray


def start(state: State, n_signals: int) -> None:
    state.signals, state.running = np.zeros((2 + len(MEMORIES), n_signals)), np.zeros(1)
    state.signals[_AGE] = NEVER_SEEN
    state.declare("signals", low=-_LARGEST, high=_LARGEST)


def elapse(state: State, periods: float) -> None:
    state.signals[_AGE] += max(periods - 1, 0)
    if periods > _FORGOTTEN_AFTER:
        state.running[0] = 0


def features_of(scaled: FloatArray, knots: FloatArray, state: State | None = None) -> Features:
    """A missing cell holds its last value. `knots` begin and end with the healthy range."""
    if state is None:
        start(state := State(), scaled.shape[1])
    rows, width = scaled.shape
    found = Features(np.empty((rows, BLOCKS, width)), np.empty((rows, width)), np.empty(rows))
    _fill(np.ascontiguousarray(scaled), knots, state.signals, state.running, *found)
    return found


@compiled
def _fill(
    scaled: FloatArray,
    knots: FloatArray,
    memory: FloatArray,
    count: FloatArray,
    values: FloatArray,
    ages: FloatArray,
    running: FloatArray,
) -> None:
    """Each loop over the signals is short and has no branch, so that it vectorises."""
    width = scaled.shape[1]
    last, age, shares = memory[_LAST], memory[_AGE], np.empty(width)
    for t in range(len(scaled)):
        remembered = 0
        for i in range(width):
            remembered += age[i] < _FORGOTTEN_AFTER
        running[t] = count[0] if remembered else 0
        count[0], is_start = running[t] + 1, running[t] == 0
        for i in range(width):
            shares[i] = (age[i] >= NEVER_SEEN) | is_start  # a mean begins at its first value
        for i in range(width):
            ages[t, i] = age[i] = age[i] + 1 if np.isnan(scaled[t, i]) else 0.0
        for i in range(width):
            reading, held = scaled[t, i], last[i]
            values[t, 0, i] = held if np.isnan(reading) else reading
        # Beyond the healthy range only the straight part goes on.
        for k in range(KNOTS):
            for i in range(width):
                bounded = min(max(values[t, 0, i], knots[0, i]), knots[KNOTS + 1, i])
                values[t, 1 + k, i] = max(bounded - knots[1 + k, i], 0.0)
        for i in range(width):
            now, slow = values[t, 0, i], memory[1 + len(MEMORIES), i]
            bounded = min(max(now, knots[0, i]), knots[KNOTS + 1, i])
            last[i] = min(max(now, min(bounded, slow) - _WILD), max(bounded, slow) + _WILD)
        for k in range(len(MEMORIES)):
            share = 1 / MEMORIES[k]
            for i in range(width):
                memory[2 + k, i] += (last[i] - memory[2 + k, i]) * max(share, shares[i])
                values[t, 1 + KNOTS + k, i] = memory[2 + k, i]
