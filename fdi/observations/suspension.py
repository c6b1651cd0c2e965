"""Which rows fall in a stop of the plant, or in the start that follows it."""

import numpy as np

from fdi._util import durations
from fdi._util.arrays import BoolArray, FloatArray
from fdi._util.jit import compiled
from fdi.config.detector import SignalsConfig
from fdi.contracts import State
from fdi.errors import ConfigError
from fdi.observations.quality import LARGEST_READING

FOR_EVER = 1e9
"""A step, in periods, across which no generator carries anything."""

_STOPS_KEPT = 256
_IS_OFF, _UNSETTLED, _IS_SUSPENDED, _WAS_LOST = range(4)


class Suspension:
    """The plant is taken to be running until its signal says otherwise."""

    def __init__(self, signals: SignalsConfig) -> None:
        assert signals.suspend is not None
        self.signal, self._limits = signals.suspend.signal, signals.suspend.limits
        self._column = signals.columns.index(self.signal)
        settle = signals.suspend.settle
        if isinstance(settle, str):
            if signals.seconds is None:
                raise ConfigError(
                    f"{settle!r} is a duration, so the period must be known: set signals.period, "
                    "or give a number of samples",
                    "signals.suspend.settle",
                )
            settle = durations.seconds(settle) / signals.seconds
        self._settle = float(settle)
        self.state = State(
            memory=np.zeros(4), stops=np.zeros((_STOPS_KEPT, 2), dtype=np.int64), count=0
        )

    def mark(self, values: FloatArray, steps: FloatArray) -> tuple[BoolArray, list[int]]:
        """The suspended rows, and those where the signal is first lost in a stop.

        The step of each row that resumes becomes FOR_EVER, in place.
        """
        suspended, lost = np.zeros((2, len(values)), dtype=bool)
        low, high = self._limits
        memory = self.state.memory
        _mark(values, self._column, steps, low, high, self._settle, memory, suspended, lost)
        return suspended, lost.nonzero()[0].tolist()

    def note_stop(self, index: int, length: int) -> None:
        """The monitors did not see `length` samples from `index` on."""
        state = self.state
        if not state.count or state.stops[(state.count - 1) % _STOPS_KEPT, 1] != index:
            state.stops[state.count % _STOPS_KEPT, 0] = index
            state.count += 1
        state.stops[(state.count - 1) % _STOPS_KEPT, 1] = index + length

    def full_age(self, index: int, age: int) -> int:
        """An age at sample `index` as the monitors count it, with the stops put back in."""
        state = self.state
        for number in reversed(range(max(state.count - _STOPS_KEPT, 0), state.count)):
            start, end = state.stops[number % _STOPS_KEPT].tolist()
            if index - age >= end:
                break
            age += end - start
        return age


@compiled
def _mark(
    values: FloatArray,
    column: int,
    steps: FloatArray,
    low: float,
    high: float,
    settle: float,
    memory: FloatArray,
    suspended: BoolArray,
    lost: BoolArray,
) -> None:
    for t in range(len(values)):
        if steps[t] > 0:
            reading, was_off = values[t, column], memory[_IS_OFF]
            if abs(reading) < LARGEST_READING:
                memory[_IS_OFF] = 0.0 if low <= reading <= high else 1.0
            elif was_off and not memory[_WAS_LOST]:
                lost[t], memory[_WAS_LOST] = True, 1.0
            # A start is timed from its first row, since a gap before that may hide anything.
            memory[_UNSETTLED] = settle if was_off else max(memory[_UNSETTLED] - steps[t], 0.0)
            if memory[_IS_OFF] or memory[_UNSETTLED] > 1e-6:
                memory[_IS_SUSPENDED] = 1.0
            elif memory[_IS_SUSPENDED]:
                memory[_IS_SUSPENDED], memory[_WAS_LOST], steps[t] = 0.0, 0.0, FOR_EVER
        suspended[t] = memory[_IS_SUSPENDED] > 0
