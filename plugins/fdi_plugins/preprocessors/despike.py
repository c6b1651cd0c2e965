"""Despiking, without looking ahead."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fdi.contracts import FloatArray, Preprocessor, Rows, compiled

_LAST, _IS_IN_DOUBT = range(2)
_SPIKE, _MOST_ROWS = 10.0, 200_000


class Despike(Preprocessor):
    """Takes a large jump as missing until the next reading confirms it.

        y = missing    if |y − the last reading kept| > jump, and the reading before was kept

    A lone spike is thus never seen, and a step is seen one sample late. `fit` lists the outputs
    that have lone readings over 10 usual steps from both neighbours.
    """

    kind = "despike"
    strict_state = True
    same_in_blocks = True
    hides_outliers = True

    class Options(Preprocessor.Options):
        signals: dict[str, Annotated[float, Field(gt=0)]] | None = None
        """By signal, the size of a jump that needs a second reading. Left out, `fit` finds them."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None:
            return {}
        outputs = zip(self.plant.outputs, healthy.values.T[len(self.plant.inputs) :], strict=True)
        return {"signals": {name: h for name, column in outputs if (h := _spike_height(column))}}

    def setup(self) -> None:
        jumps = self.options.signals or {}
        self._jumps = np.full(len(self.plant.signals), np.inf)
        self._jumps[self.plant.columns(jumps)] = list(jumps.values())
        self.state.signals = np.tile([np.nan, 0.0], (len(self._jumps), 1))

    def process(self, rows: Rows) -> None:
        _despike(rows.values, self._jumps, self.state.signals)

    def remarks(self) -> dict[str, str]:
        return {
            name: f"has lone spikes, so a jump over {height:.3g} must last two readings"
            for name, height in (self.options.signals or {}).items()
        }


def _spike_height(column: FloatArray) -> float | None:
    """A jump that only spikes make, if there are any: lone readings far from both neighbours."""
    column = np.ascontiguousarray(column)
    steps = np.diff(column[~np.isnan(column)])
    if len(steps) < 10:
        return None
    rise, fall = steps[:-1], -steps[1:]
    height = np.where(rise * fall > 0, np.minimum(np.abs(rise), np.abs(fall)), 0)
    # The 90th percentile, since most steps of a rounded tag are zero.
    usual = float(np.quantile(np.abs(steps[:_MOST_ROWS]), 0.9)) / 2.33
    if usual == 0 and np.count_nonzero(steps) > 10:
        usual = float(np.median(np.abs(steps[steps != 0])))
    heights = height[(height > _SPIKE * usual) & (np.abs(rise - fall) < height / 2)]
    return (0.8 * _SPIKE * usual or float(heights.min()) / 2) if len(heights) else None


@compiled
def _despike(values: FloatArray, jumps: FloatArray, memory: FloatArray) -> None:
    for t in range(len(values)):
        for i in range(len(jumps)):
            if np.isnan(values[t, i]):
                continue
            if abs(values[t, i] - memory[i, _LAST]) > jumps[i] and not memory[i, _IS_IN_DOUBT]:
                values[t, i], memory[i, _IS_IN_DOUBT] = np.nan, 1.0
            else:
                memory[i, _LAST], memory[i, _IS_IN_DOUBT] = values[t, i], 0.0
