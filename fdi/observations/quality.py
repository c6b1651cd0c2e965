"""Noticing missing, impossible and frozen readings, once for each episode."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi._util.jit import compiled
from fdi.config.detector import SignalsConfig
from fdi.contracts import Call, State
from fdi.contracts.preprocessor import Problem
from fdi.errors import ConfigError, suggest

EPISODE_ENDS_AFTER = 10
"""Good samples in a row, so that a tag logged at a slower rate is one episode and not many."""

LARGEST_READING = 1e30
"""Beyond this lie only infinities and the sentinels of 32-bit loggers."""

PROBLEMS = ("", "missing", "out_of_range", "frozen")
_MISSING, _OUT_OF_RANGE, _FROZEN = 1, 2, 3
_LAST, _REPEATS, _MOVES, _HEALING = range(4)
# A signal that has hardly ever moved is a set point or a switch, not a frozen sensor.
_MOVES_OF_A_LIVE_SIGNAL = 10
_NOTES_AT_A_TIME = 256


class QualityWatch:
    def __init__(self, signals: SignalsConfig) -> None:
        self._names = signals.inputs + signals.outputs
        self._frozen_after = np.array([0.0] * len(signals.inputs) + _frozen_after(signals))
        self._notes = np.zeros((len(self._names) + _NOTES_AT_A_TIME, 3), dtype=np.int64)
        self.state = State(signals=np.zeros((len(self._names), 4)))
        self.state.signals[:, _LAST] = np.nan
        if isinstance(signals.frozen_after, Mapping):
            self.state.signals[:, _MOVES] = _MOVES_OF_A_LIVE_SIGNAL

    def inspect(self, values: FloatArray) -> list[Problem]:
        """Each new problem's row, signal and name. Impossible readings become NaN in place."""
        found: list[Problem] = []
        notes, memory, done = self._notes, self.state.signals, 0
        while (done := _note_problems(values, done, self._frozen_after, memory, notes)) >= 0:
            rows, signals, problems = notes[1 : notes[0, 0] + 1].T.tolist()
            names = map(self._names.__getitem__, signals)
            found += zip(rows, names, map(PROBLEMS.__getitem__, problems), strict=True)
        return found

    def compiled_step(self, row: FloatArray, is_odd: IntArray) -> Call:
        return partial(_take_one, row, self._frozen_after, self.state.signals, is_odd)


def _frozen_after(signals: SignalsConfig) -> list[float]:
    limits = signals.frozen_after
    if not isinstance(limits, Mapping):
        return [limits] * len(signals.outputs)
    for name in limits:
        if name not in signals.outputs:
            problem = f"{name!r} is not an output; {suggest(name, signals.outputs)}"
            raise ConfigError(problem, "signals.frozen_after")
    return [limits.get(name, 0) for name in signals.outputs]


@compiled
def _take_one(
    row: FloatArray, frozen_after: FloatArray, memory: FloatArray, is_odd: IntArray
) -> None:
    for i in range(row.shape[1]):
        has_moved = row[0, i] != memory[i, _LAST]
        memory[i, _LAST], memory[i, _HEALING] = row[0, i], max(memory[i, _HEALING] - 1, 0)
        memory[i, _REPEATS] = 1 if has_moved else memory[i, _REPEATS] + 1
        memory[i, _MOVES] += has_moved
        is_odd[0] |= not abs(row[0, i]) < LARGEST_READING or memory[i, _REPEATS] == frozen_after[i]


@compiled
def _skip_if_plain(values: FloatArray, frozen_after: FloatArray, memory: FloatArray) -> bool:
    """Take all rows after the first at once, if none is missing or repeats a watched reading."""
    cells, width = values.reshape(values.size), values.shape[1]
    later, odd, repeats = cells[width:], 0, 0
    for cell in range(len(later)):
        odd += not abs(later[cell]) < LARGEST_READING
        repeats += later[cell] == cells[cell]
    for i in range(width if repeats else 0):
        for t in range(1, len(values) if frozen_after[i] else 0):
            odd += values[t, i] == values[t - 1, i]
    for i in range(0 if odd else width):
        memory[i, _LAST], memory[i, _REPEATS] = values[-1, i], 1
        memory[i, _MOVES] += len(values) - 1
        memory[i, _HEALING] = max(memory[i, _HEALING] - len(values) + 1, 0)
    return not odd


@compiled
def _note_problems(
    values: FloatArray, start: int, frozen_after: FloatArray, memory: FloatArray, notes: IntArray
) -> int:
    """Note each problem's row, signal and kind, under their count, until `notes` is nearly full.

    Returns the next row to look at, or −1 if there was no problem up to the end.
    """
    count, end = 0, len(values)
    for t in range(start, len(values)):
        if t == 1 and _skip_if_plain(values, frozen_after, memory):
            break
        if count + values.shape[1] >= len(notes):
            end = t
            break
        for i in range(values.shape[1]):
            value, problem = values[t, i], 0
            if not abs(value) < LARGEST_READING:
                if memory[i, _HEALING] == 0:
                    problem = _MISSING if np.isnan(value) else _OUT_OF_RANGE
                memory[i, _HEALING], values[t, i] = EPISODE_ENDS_AFTER, np.nan
            else:
                memory[i, _HEALING] = max(memory[i, _HEALING] - 1, 0)
                if value != memory[i, _LAST]:
                    memory[i, _LAST], memory[i, _REPEATS] = value, 1
                    memory[i, _MOVES] += 1
                    continue
                memory[i, _REPEATS] += 1
                is_live = memory[i, _MOVES] >= _MOVES_OF_A_LIVE_SIGNAL
                problem = _FROZEN if is_live and memory[i, _REPEATS] == frozen_after[i] else 0
            if problem:
                count += 1
                notes[count, 0], notes[count, 1], notes[count, 2] = t, i, problem
    notes[0, 0] = count
    return end if count else -1
