"""Noticing that an output comes with fewer decimals than the detector was fitted on.

The noise is what is left given the other tags and the past. Detectors from release 1 have no
`widen`. Not covered are inputs, steps that are no power of ten, rounded values stored as 32-bit
floats, and a tag that has drifted out of its range.
"""

import math
from typing import Any

import numpy as np

from fdi.contracts import BoolArray, FloatArray, Preprocessor, Rounding, Rows, compiled
from fdi_plugins.numerics.identification.conditional_noise import conditional_noise

_COLUMN, _STEP, _WIDEST, _LOW, _HIGH, _BY_CHANCE, _WIDEN = range(7)
_RUN, _GRID, _REPORT = range(3)
_FEWEST_REPORTED, _MOST_ROWS = 10, 100_000
_HEALTHY_SHARE_LOST = 1e-5


class Quantisation(Preprocessor):
    """Widens an output's noise once it is rounded more coarsely than the healthy data were.

        added uncertainty = the rounding step,  after more than by_chance multiples of step in a row

    For each output, `fit` stores the first power of ten above its noise as `step`, and its healthy
    range, widened by half on each side. A reading that no value in that range could round to counts
    in full, so a gross fault still shows. The change is reported as `rounded`.
    """

    kind = "quantisation"
    strict_state = True
    same_in_blocks = True
    is_guard = True

    class Options(Preprocessor.Options):
        signals: dict[str, Rounding] | None = None
        """By output: the `step` at which its readings become too coarse, its range `low` to `high`,
        `by_chance`, and `widen`, the uncertainty in steps. Without `widen`, rounded readings are
        taken as missing. Left out, `fit` works them out."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None:
            return {}
        readings = healthy.values if healthy.readings is None else healthy.readings
        noise, found = conditional_noise(healthy.values), {}
        for i, name in enumerate(self.plant.outputs, start=len(self.plant.inputs)):
            gain = _gain(readings[:, i], healthy.values[:, i])
            if rounding := _too_coarse(readings[:, i], float(noise[i]) / gain):
                found[name] = rounding.model_copy(update={"widen": gain})
        return {"signals": found}

    def setup(self) -> None:
        tags = self.options.signals or {}
        self._names = list(tags)
        columns = self.plant.columns(tags, among=self.plant.outputs)
        self._tags = np.array(
            [
                [column, t.step, _widest_step(t.low, t.high), t.low, t.high, t.by_chance, t.widen]
                for column, t in zip(columns, tags.values(), strict=True)
            ]
        ).reshape(-1, 7)
        memory = self.state.tags = np.zeros((len(tags), 3))
        # A stream may be rounded from its first row, so that one gets no benefit of the doubt.
        memory[:, _RUN], memory[:, _GRID] = self._tags[:, _BY_CHANCE], np.inf

    def process(self, rows: Rows) -> None:
        memory, row, grids = self.state.tags, -1, np.zeros(rows.values.shape)
        while (row := _next_report(rows.values, row + 1, self._tags, memory, grids)) >= 0:
            for i in np.flatnonzero(memory[:, _REPORT]):
                rows.problems.append((row, self._names[i], "rounded"))
            memory[:, _REPORT] = 0
        rows.widen(grids[:, len(self.plant.inputs) :])
        if rows.problems:  # a rounded reading is bound to repeat itself
            is_rounded = np.isnan(rows.values) | (grids > 0)
            column = self.plant.signals.index
            rows.problems[:] = [
                (row, name, problem)
                for row, name, problem in rows.problems
                if not (name and problem == "frozen" and is_rounded[row, column(name)])
            ]


def _gain(readings: FloatArray, values: FloatArray) -> float:
    """By how much the later steps scale a reading's noise. Second differences ignore cycles."""
    before, after = np.diff(readings[:_MOST_ROWS], 2), np.diff(values[:_MOST_ROWS], 2)
    moves = (np.abs(before) > 1e-9 * np.abs(readings[: len(before)])) & ~np.isnan(after)
    gain = np.median(np.abs(after[moves] / before[moves])) if moves.any() else 1.0
    return float(f"{gain:.2g}") or 1.0


def _too_coarse(column: FloatArray, noise: float) -> Rounding | None:
    """The first decimal step above the noise that the healthy readings do not keep to."""
    readings = column[~np.isnan(column)]
    if len(readings) < 2:
        return None
    margin = np.ptp(readings) / 2
    low, high = float(readings.min() - margin), float(readings.max() + margin)
    # A constant that moves to a round number was more likely set than rounded.
    widest = _widest_step(low, high) if margin else min(_widest_step(low, high), 0.1)
    finest = max(noise or 1e-6 * abs(high), 1e-11 * max(-low, high))
    if not finest:
        return None
    for exponent in range(math.ceil(math.log10(finest)), round(math.log10(widest)) + 1):
        is_round = _are_multiples(readings, 10.0**exponent)
        if is_round.mean() < 0.5:
            rows = np.arange(len(readings))
            runs = rows - np.maximum.accumulate(np.where(is_round, -1, rows))
            chance = max(float(is_round.mean()), _HEALTHY_SHARE_LOST)
            by_chance = max(
                int(runs.max()), math.floor(math.log(_HEALTHY_SHARE_LOST) / math.log(chance))
            )
            return Rounding(step=10.0**exponent, low=low, high=high, by_chance=by_chance)
    return None


def _widest_step(low: float, high: float) -> float:
    """No export rounds a whole signal away: a reading of 0 far from the range is a fault."""
    return 10.0 ** math.floor(math.log10(max(abs(low), abs(high), 1e-300) / 2))


def _are_multiples(readings: FloatArray, step: float) -> BoolArray:
    off = np.abs(readings - np.rint(readings / step) * step)
    return np.asarray(off <= 1e-9 * step + 1e-15 * np.abs(readings))


@compiled
def _is_multiple(reading: float, step: float) -> bool:
    return bool(abs(reading - np.rint(reading / step) * step) <= 1e-9 * step + 1e-15 * abs(reading))


@compiled
def _next_report(
    values: FloatArray, start: int, tags: FloatArray, memory: FloatArray, grids: FloatArray
) -> int:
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
                if tags[i, _WIDEN]:
                    grids[t, column] = grid * tags[i, _WIDEN]
                else:
                    values[t, column] = np.nan
            if memory[i, _RUN] == _FEWEST_REPORTED + 4 * tags[i, _BY_CHANCE]:
                memory[i, _REPORT], found = 1.0, True
        if found:
            return t
    return -1
