"""Outputs that are read less often than the rows come."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fdi.contracts import BoolArray, FloatArray, IntArray, Preprocessor, Rows, compiled

_FEWEST_VALUES = 20
# A model learns shorter holds as part of the noise, and sees more with their copies than without.
_SHORTEST_HOLD = 10
_PAUSES_UNTIL_STUCK, _PAUSES_UNTIL_MISSING = 4, 10
_LAST, _AGE, _ABSENT = range(3)


class Downsample(Preprocessor):
    """Counts each reading of a slow output once, and takes its held copies as missing.

        y = missing    if y(t) = y(t−1)

    Every change is seen at once. A value that lasts four times `every` is no mere skipped reading,
    so from then on it counts once in `every` rows. A tag that is empty for ten times `every` is
    reported as `missing`. `fit` lists the outputs that change at a steady pace, as an analyser
    does, unless they are held for under 10 rows or are a weighted sum of the inputs.
    """

    kind = "downsample"
    strict_state = True
    same_in_blocks = True
    needs_long_record = True

    class Options(Preprocessor.Options):
        signals: dict[str, Annotated[int, Field(ge=1, le=10**9)]] | None = None
        """By output, `every`: the most rows between its readings. Left out, `fit` finds them."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None:
            return {}
        inputs, outputs = np.hsplit(healthy.values, [len(self.plant.inputs)])
        found = zip(self.plant.outputs, (_pace(own, inputs) for own in outputs.T), strict=True)
        return {"signals": {name: every for name, every in found if every}}

    def setup(self) -> None:
        tags = self.options.signals or {}
        self._columns = np.array(self.plant.columns(tags, among=self.plant.outputs), np.int64)
        self._every, self.is_idle = np.array([*tags.values()], np.int64), not tags
        self.state.tags = np.tile([np.nan, 0.0, 0.0], (len(tags), 1))

    def process(self, rows: Rows) -> None:
        is_lost = np.zeros(rows.values.shape, bool)
        if _drop_copies(rows.values, self._columns, self._every, self.state.tags, is_lost):
            lost = np.argwhere(is_lost).tolist()
            rows.problems += [(row, self.plant.signals[column], "missing") for row, column in lost]

    def remarks(self) -> dict[str, str]:
        tags = self.options.signals or {}
        return {name: f"is slow, and usually changes within {tags[name]:,} rows" for name in tags}


def _pace(column: FloatArray, inputs: FloatArray) -> int | None:
    """Skipped and equal readings lengthen some pauses, so the shorter half must be alike."""
    is_read = ~np.isnan(column)
    news = np.flatnonzero(is_read & (np.diff(column, prepend=np.nan) != 0))
    if len(news) <= _FEWEST_VALUES:
        return None
    short, usual, long = np.quantile(np.diff(news), [0.1, 0.5, 0.9], method="nearest")
    is_held = len(news) < 0.75 * is_read.sum()
    if not (_SHORTEST_HOLD if is_held else 2) <= usual <= 1.5 * short:
        return None
    is_switch = len(np.unique(column[news])) <= _FEWEST_VALUES
    return None if is_held and (is_switch or _is_sum_of(inputs, column)) else int(long)


def _is_sum_of(inputs: FloatArray, column: FloatArray) -> bool:
    """If so, it rests because they do, and its copies are true readings."""
    table = np.column_stack([inputs, column])
    table = table[~np.isnan(table).any(axis=1)]
    if len(table) <= _FEWEST_VALUES:
        return False
    table -= table.mean(axis=0)
    weights = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return bool(np.std(table[:, -1] - table[:, :-1] @ weights) < 0.01 * np.std(table[:, -1]))


@compiled
def _drop_copies(
    values: FloatArray, columns: IntArray, every: IntArray, memory: FloatArray, is_lost: BoolArray
) -> bool:
    """Whether it marked a cell in `is_lost`."""
    has_lost = False
    for t in range(len(values)):
        for i, column in enumerate(columns):
            value, own = values[t, column], memory[i]
            own[_AGE] += 1
            if np.isnan(value):
                own[_ABSENT] += 1
                if own[_ABSENT] == _PAUSES_UNTIL_MISSING * every[i]:
                    is_lost[t, column] = has_lost = True
                continue
            # After blanks, an equal reading is a new one. A cell that was lost is too few.
            if value != own[_LAST] or own[_ABSENT] >= every[i] / 4:
                own[_LAST], own[_AGE] = value, 0
            elif own[_AGE] < _PAUSES_UNTIL_STUCK * every[i] or own[_AGE] % every[i]:
                values[t, column] = np.nan
            own[_ABSENT] = 0
    return has_lost
