"""Outputs that are read less often than the rows come, and held in between."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fdi.contracts import FloatArray, IntArray, Preprocessor, Rows, compiled

_FEWEST_VALUES = 20
# A model learns shorter holds as part of the noise, and sees more with their copies than without.
_SHORTEST_HOLD = 10
_USUAL_HOLDS = 0.1, 0.9
_LAST, _AGE = range(2)


class Downsample(Preprocessor):
    """Takes the held copies of a slow output's reading as missing, so that it counts once.

        y = missing    if y = the last reading kept, and that is fewer than `every` rows old

    Every change is seen at once, and a stuck sensor once in `every` rows. `fit` lists the outputs
    that change at a steady pace of 10 rows or more, as an analyser does. It leaves those that rest
    for irregular times, as one that is logged on change does.
    """

    kind = "downsample"
    strict_state = True
    same_in_blocks = True

    class Options(Preprocessor.Options):
        signals: dict[str, Annotated[int, Field(ge=1, le=10**9)]] | None = None
        """By output, in `every` how many rows it is read. Left out, `fit` finds them."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None:
            return {}
        paces = map(_pace, healthy.values.T[len(self.plant.inputs) :])
        found = zip(self.plant.outputs, paces, strict=True)
        return {"signals": {name: every for name, every in found if every}}

    def setup(self) -> None:
        tags = self.options.signals or {}
        self._columns = np.array(self.plant.columns(tags, among=self.plant.outputs), np.int64)
        self._every, self.is_idle = np.array([*tags.values()], np.int64), not tags
        self.state.tags = np.tile([np.nan, 0.0], (len(tags), 1))

    def process(self, rows: Rows) -> None:
        _drop_copies(rows.values, self._columns, self._every, self.state.tags)

    def remarks(self) -> dict[str, str]:
        tags = self.options.signals or {}
        return {name: f"is read every {every:,} rows" for name, every in tags.items()}


def _pace(column: FloatArray) -> int | None:
    """The longer of its usual holds, if it has a pace. A switch on a timer has too few values."""
    values, starts = column[1:], np.flatnonzero(np.diff(column) != 0)
    holds = np.diff(starts)[~np.isnan(values[starts[:-1]])]
    if len(np.unique(values[starts[:-1]])) <= _FEWEST_VALUES:
        return None
    short, long = np.quantile(holds, _USUAL_HOLDS, method="nearest")
    return int(long) if _SHORTEST_HOLD <= long <= 2 * short else None


@compiled
def _drop_copies(
    values: FloatArray, columns: IntArray, every: IntArray, memory: FloatArray
) -> None:
    for t in range(len(values)):
        for i, column in enumerate(columns):
            memory[i, _AGE] += 1
            if values[t, column] == memory[i, _LAST] and memory[i, _AGE] < every[i]:
                values[t, column] = np.nan
            elif not np.isnan(values[t, column]):
                memory[i, _LAST], memory[i, _AGE] = values[t, column], 0
