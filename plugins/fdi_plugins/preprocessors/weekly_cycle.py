"""Taking weekly patterns out of the signals."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fdi.contracts import FloatArray, IntArray, Preprocessor, Rows
from fdi_plugins.numerics.identification.cycles import trend

_SLOTS = 7 * 48
_SLOT = 1800 * 10**9
# 1970 began on a Thursday.
_FIRST_SLOT = 3 * 48
_FEWEST_WEEKS, _LEAST_GAIN = 3, 0.25


class WeeklyCycle(Preprocessor):
    """Subtracts what the half hour of the week adds to each signal, such as a quiet weekend.

        y = y − c(half hour of the week)

    It runs after `daily_cycle`, so c holds only what the days do not share. Given three weeks or
    more, `fit` predicts each week from the others, and keeps the pattern if that removes a quarter
    of the variance in three weeks out of four.
    """

    kind = "weekly_cycle"
    strict_state = True
    same_in_blocks = True
    needs_long_record = True

    class Options(Preprocessor.Options):
        signals: (
            dict[str, Annotated[list[float], Field(min_length=_SLOTS, max_length=_SLOTS)]] | None
        ) = None
        """By signal, what each half hour adds, from Monday 00:00. Left out, `fit` looks."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None or self.plant.period is None or healthy.times is None:
            return {}
        timed = ~np.isnat(healthy.times)
        slots = healthy.times[timed].view(np.int64) // _SLOT + _FIRST_SLOT
        if not len(slots) or np.ptp(slots) < (_FEWEST_WEEKS - 0.2) * _SLOTS:
            return {}
        found = zip(
            self.plant.signals, (_pattern(c[timed], slots) for c in healthy.values.T), strict=True
        )
        return {"signals": {name: pattern for name, pattern in found if pattern}}

    def setup(self) -> None:
        signals = self.options.signals or {}
        self._columns = self.plant.columns(signals)
        self._patterns = np.array(list(signals.values())).reshape(-1, _SLOTS).T
        self.needs_times, self.is_idle = bool(signals), not signals

    def process(self, rows: Rows) -> None:
        rows.values[:, self._columns] -= self._added(rows)

    def undo(self, rows: Rows) -> None:
        rows.values[:, self._columns] += self._added(rows)

    def remarks(self) -> dict[str, str]:
        return {
            name: f"a weekly pattern spanning {np.ptp(pattern):.3g} is subtracted"
            for name, pattern in (self.options.signals or {}).items()
        }

    def _added(self, rows: Rows) -> FloatArray | float:
        if rows.times is None:
            return 0.0
        return np.asarray(
            self._patterns[(rows.times.view(np.int64) // _SLOT + _FIRST_SLOT) % _SLOTS]
        )


def _pattern(column: FloatArray, slots: IntArray) -> list[float] | None:
    rows = np.flatnonzero(~np.isnan(column))
    rows = rows[np.argsort(slots[rows], kind="stable")]
    readings, slots = column[rows], slots[rows]
    if not len(readings):
        return None
    _, weeks = np.unique((slots - slots[0]) // _SLOTS, return_inverse=True)
    cells, size = weeks * _SLOTS + slots % _SLOTS, (weeks.max() + 1) * _SLOTS
    counts = np.bincount(cells, minlength=size).reshape(-1, _SLOTS)
    filled = np.sum(counts > 0, axis=1)
    is_whole = filled >= 0.8 * filled.max()
    if is_whole.sum() < _FEWEST_WEEKS:
        return None
    swing = (
        readings - trend(readings - readings.mean(), (slots - slots[0]) / _SLOTS) - readings.mean()
    )
    sums = np.bincount(cells, swing, size).reshape(-1, _SLOTS)[is_whole]
    squares, counts = np.bincount(weeks, swing**2)[is_whole], counts[is_whole]
    others = (sums.sum(axis=0) - sums) / np.maximum(counts.sum(axis=0) - counts, 1)
    gains = np.sum(others * (2 * sums - others * counts), axis=1)
    if np.mean(gains > _LEAST_GAIN * squares) < 0.75:
        return None
    return [float(value) for value in sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)]
