"""Each tag's gaps, resolution and frozen stretches, gathered block by block."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi.io.time.alignment import nanoseconds
from fdi.io.time.stamps import SECOND

FROZEN_AFTER = 50
_MOST_DISTINCT = 10_000


@dataclass
class Stretches:
    """Runs of at least `shortest` rows. The last run is open until another starts."""

    shortest: int
    count: int = 0
    longest: int = 0
    longest_from: Any = None
    _open: int = 0
    _open_from: Any = None

    def add(self, starts: NDArray[np.bool_], counted: NDArray[np.bool_], index: pd.Index) -> None:
        """A run begins at each of `starts`, and its length is the number of its `counted` rows."""
        lengths = np.bincount(np.cumsum(starts), counted).astype(np.int64)
        lengths[0] += self._open
        self.count += int(np.sum(lengths >= self.shortest)) - (self._open >= self.shortest)
        rows, best = np.flatnonzero(starts), int(lengths.argmax())
        if lengths[best] > self.longest and lengths[best] >= self.shortest:
            self.longest = int(lengths[best])
            self.longest_from = index[rows[best - 1]] if best else self._open_from
        self._open = int(lengths[-1])
        self._open_from = index[rows[-1]] if len(rows) else self._open_from

    def summary(self) -> dict[str, Any]:
        start = _place(self.longest_from)
        return {"count": self.count, "longest": self.longest, "longest_from": start}


class TagHealth:
    def __init__(self) -> None:
        self._gaps, self._frozen = Stretches(1), Stretches(FROZEN_AFTER)
        self._readings, self._was_missing = 0, False
        self._last = self._low = self._high = np.nan
        self._distinct = np.empty(0)

    def add(self, values: NDArray[np.float64], index: pd.Index) -> None:
        missing = np.isnan(values)
        self._gaps.add(missing & ~np.append(self._was_missing, missing[:-1]), missing, index)
        self._was_missing = bool(missing[-1])
        readings = values[~missing]
        if not len(readings):
            return
        moved = readings != np.append(self._last, readings[:-1])
        self._frozen.add(moved, np.ones_like(moved), index[~missing])
        self._readings, self._last = self._readings + len(readings), readings[-1]
        self._low = np.fmin(self._low, readings.min())
        self._high = np.fmax(self._high, readings.max())
        if len(self._distinct) < _MOST_DISTINCT:
            self._distinct = np.union1d(self._distinct, pd.unique(readings)[:_MOST_DISTINCT])

    def summary(self, rows: int) -> dict[str, Any]:
        steps = np.diff(self._distinct / 2)  # halved, so as not to overflow
        is_real = steps > 4 * np.spacing(np.abs(self._distinct[1:] / 2))  # not as 0.1 + 0.2 − 0.3
        step = steps[is_real].min(initial=np.inf)
        resolution = float(f"{2 * float(step):.6g}")
        return {
            "readings": self._readings,
            "missing": rows - self._readings,
            "min": float(self._low) if self._readings else None,
            "max": float(self._high) if self._readings else None,
            "resolution": resolution if np.isfinite(resolution) else None,
            "gaps": self._gaps.summary(),
            "frozen": self._frozen.summary(),
        }


class TableHealth:
    def __init__(self) -> None:
        self._tags: dict[str, TagHealth] = {}
        self._steps: Counter[int] = Counter()
        self._rows = 0
        self._first: pd.Index | None = None
        self._last: pd.Index | None = None

    def add(self, block: pd.DataFrame) -> None:
        for name, column in block.items():
            self._tags.setdefault(str(name), TagHealth()).add(column.to_numpy(), block.index)
        self._rows += len(block)
        if isinstance(block.index, pd.DatetimeIndex):
            times = block.index if self._last is None else self._last.append(block.index)
            steps = np.diff(nanoseconds(times))
            # Six digits, so that jitter cannot make the tally grow with the file.
            grain = 10 ** np.maximum(np.log10(np.maximum(steps, 1)).astype(np.int64) - 5, 0)
            steps = np.where(steps < 0, -1, (steps + grain // 2) // grain * grain)
            sizes, counts = np.unique(steps, return_counts=True)
            self._steps.update(dict(zip(sizes.tolist(), counts.tolist(), strict=True)))
            self._first = times[:1] if self._first is None else self._first
            self._last = times[-1:]

    def summary(self) -> dict[str, Any]:
        tags = {name: tag.summary(self._rows) for name, tag in self._tags.items()}
        return {"rows": self._rows, "times": self._times(), "tags": tags}

    def _times(self) -> dict[str, Any] | None:
        if self._first is None or self._last is None:
            return None
        sizes = sorted(size for size in self._steps if size > 0)
        below = np.cumsum([self._steps[size] for size in sizes])
        period = sizes[int(np.searchsorted(below, below[-1] / 2))] if sizes else 0
        return {
            "start": _place(self._first[0]),
            "end": _place(self._last[0]),
            "period": period / SECOND or None,
            "gaps": sum(self._steps[size] for size in sizes if size >= 1.5 * period),
            "longest_step": sizes[-1] / SECOND if sizes else None,
            "late": self._steps[-1],
            "repeated": self._steps[0],
        }


def _place(label: Any) -> str | int | None:
    if isinstance(label, pd.Timestamp):
        return label.isoformat()
    return None if label is None else int(label)
