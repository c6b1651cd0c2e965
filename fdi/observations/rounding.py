"""Noticing that an output comes with fewer decimals than the detector was fitted on."""

import math

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi._util.jit import compiled
from fdi.config.detector import SignalsConfig
from fdi.contracts import State
from fdi.errors import ConfigError, suggest

_COLUMN, _STEP, _WIDEST, _LOW, _HIGH, _BY_CHANCE = range(6)
_RUN, _GRID, _REPORT = range(3)
_FEWEST_REPORTED = 10


class RoundingWatch:
    """Takes rounded readings as missing, unless no healthy value could have been rounded so."""

    def __init__(self, signals: SignalsConfig) -> None:
        tags = signals.rounding or {}
        self._names = list(tags)
        for name in tags:
            if name not in signals.outputs:
                problem = f"{name!r} is not an output; {suggest(name, signals.outputs)}"
                raise ConfigError(problem, "signals.rounding")
        column = signals.columns.index
        self._tags = np.array(
            [
                [column(name), t.step, widest_step(t.low, t.high), t.low, t.high, t.by_chance]
                for name, t in tags.items()
            ]
        )
        self.state = State(tags=np.zeros((len(tags), 3)))
        # A stream may be rounded from its first row, so that one gets no benefit of the doubt.
        self.state.tags[:, _RUN], self.state.tags[:, _GRID] = self._tags[:, _BY_CHANCE], np.inf

    def inspect(self, values: FloatArray) -> list[tuple[int, str, str]]:
        """Each new problem's row, signal and name. Rounded readings become NaN in place."""
        found, memory = [], self.state.tags
        row = _next_report(values, 0, self._tags, memory)
        while row >= 0:
            found += [(row, self._names[i], "rounded") for i in np.flatnonzero(memory[:, _REPORT])]
            memory[:, _REPORT] = 0
            row = _next_report(values, row + 1, self._tags, memory)
        return found


def widest_step(low: float, high: float) -> float:
    """No export rounds a whole signal away: a reading of 0 far from the range is a fault."""
    return 10.0 ** math.floor(math.log10(max(abs(low), abs(high), 1e-300) / 2))


def are_multiples(readings: FloatArray, step: float) -> BoolArray:
    off = np.abs(readings - np.rint(readings / step) * step)
    return np.asarray(off <= 1e-9 * step + 1e-15 * np.abs(readings))


@compiled
def _is_multiple(reading: float, step: float) -> bool:
    return bool(abs(reading - np.rint(reading / step) * step) <= 1e-9 * step + 1e-15 * abs(reading))


@compiled
def _next_report(values: FloatArray, start: int, tags: FloatArray, memory: FloatArray) -> int:
    for t in range(start, len(values)):
        found = False
        for i in range(len(tags)):
            column, grid = int(tags[i, _COLUMN]), tags[i, _STEP]
            reading = values[t, column]
            if np.isnan(reading):
                continue
            if not _is_multiple(reading, grid):
                memory[i, _RUN], memory[i, _GRID] = 0.0, np.inf
                continue
            coarsest = min(memory[i, _GRID], tags[i, _WIDEST])
            while 5 * grid < coarsest and _is_multiple(reading, 10 * grid):
                grid *= 10
            memory[i, _GRID] = grid
            memory[i, _RUN] += 1
            if memory[i, _RUN] <= tags[i, _BY_CHANCE]:
                continue
            if tags[i, _LOW] - grid / 2 <= reading <= tags[i, _HIGH] + grid / 2:
                values[t, column] = np.nan
            if memory[i, _RUN] == _FEWEST_REPORTED + 4 * tags[i, _BY_CHANCE]:
                memory[i, _REPORT], found = 1.0, True
        if found:
            return t
    return -1
