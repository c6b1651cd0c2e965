"""Tags at different rates, or stored on change, lined up on one period."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi.io.notes import Notes
from fdi.io.time.stamps import SECOND

BAD = np.inf
"""A reading with no good value. It ends the hold of the one before, which NaN does not."""

LONGEST_SILENCE = 100
"""Periods with no reading of any tag, beyond which the logger is taken to have been off."""

_CELLS_PER_BLOCK = 1 << 20
_ROUND_SECONDS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 86_400])


def nanoseconds(index: pd.Index) -> NDArray[np.int64]:
    return index.to_numpy("datetime64[ns]").view(np.int64)


def times_like(index: pd.Index, stamps: NDArray[np.int64]) -> pd.DatetimeIndex:
    """Nanoseconds from the epoch, in the zone of `index`."""
    times, zone = pd.DatetimeIndex(stamps.view("datetime64[ns]"), name="time"), _zone(index)
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def usual_period(tags: Iterable[NDArray[np.int64]]) -> int | None:
    """The usual step of the middle tag, in nanoseconds, without its jitter."""
    steps = [np.diff(np.unique(times)).astype(np.float64) for times in tags]
    # A set point that moved a few times says little about the plant's pace.
    enough = min(max(map(len, steps), default=0) // 2, 20)
    usual = sorted(float(np.median(each)) for each in steps if len(each) > enough)
    if not usual:
        return None
    seconds = usual[(len(usual) - 1) // 2] / SECOND
    near = _ROUND_SECONDS[np.abs(_ROUND_SECONDS / seconds - 1) < 0.05]
    return max(round((float(near[0]) if len(near) else float(f"{seconds:.3g}")) * SECOND), 1)


class Aligner:
    """Gives a row at each multiple of the period, with each tag's last reading by then."""

    def __init__(self, period: int, max_hold: int | None) -> None:
        self.period = period
        self._most_held = np.inf if max_hold is None else max_hold // period
        self._longest_silence = max(LONGEST_SILENCE, (max_hold or 0) // period)
        # The last row stays open to more readings. With it go the rows its values were read at.
        self._open = self._read_at = pd.DataFrame()
        self._like: pd.Index = pd.Index([])

    def add(self, readings: pd.DataFrame, notes: Notes) -> Iterator[pd.DataFrame]:
        """The rows that these readings complete."""
        self._like = readings.index[:0]
        slots = -(-nanoseconds(readings.index) // self.period)
        reached = max(self._open.index, default=slots[0])
        is_late = slots < np.maximum.accumulate(np.maximum(slots, reached))
        if is_late.any():
            first = readings.index[is_late][0]
            notes.count_at("Skipped late rows, to line the tags up", first, int(is_late.sum()))
        values = readings.set_axis(pd.Index(slots))[~is_late]
        if values.empty:
            return
        read_at = values.notna().mul(values.index, axis=0).where(values.notna())
        values, read_at = (
            (pd.concat([old, new]) if len(old) else new).groupby(level=0).last().ffill()
            for old, new in ((self._open, values), (self._read_at, read_at))
        )
        self._open, self._read_at = values.iloc[-1:], read_at.iloc[-1:]
        slots = values.index.to_numpy()
        repeats = np.diff(slots)
        if (is_gap := repeats > self._longest_silence).any():
            first = times_like(self._like, slots[:-1][is_gap] * self.period)[0]
            notes.count_at("Silences of all tags, left as gaps", first, int(is_gap.sum()))
        yield from self._rows(values, read_at, np.where(is_gap, 1, repeats))

    def finish(self) -> Iterator[pd.DataFrame]:
        return self._rows(self._open, self._read_at, np.ones(len(self._open), np.int64))

    def _rows(
        self, values: pd.DataFrame, read_at: pd.DataFrame, repeats: NDArray[np.int64]
    ) -> Iterator[pd.DataFrame]:
        ends, total = np.cumsum(repeats), int(repeats.sum())
        step = _CELLS_PER_BLOCK // max(values.shape[1], 1)
        for start in range(0, total, step):
            rows = np.arange(start, min(start + step, total))
            source = np.searchsorted(ends, rows, "right")
            slots = values.index.to_numpy()[source] + rows - (ends - repeats)[source]
            held = values.to_numpy(np.float64)[source]
            age = slots[:, None] - read_at.to_numpy(np.float64)[source]
            held[(held == BAD) | (age > self._most_held)] = np.nan
            yield pd.DataFrame(held, times_like(self._like, slots * self.period), values.columns)


def _zone(index: pd.Index) -> str | None:
    zone = getattr(index, "tz", None)
    return None if zone is None else str(zone)
