"""From the time column's cells to an index: written stamps, and plain numbers."""

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import timedelta, timezone
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi.config.reading import AS_WRITTEN, TimeUnit
from fdi.errors import DataError
from fdi.io.notes import quote
from fdi.io.options import flag
from fdi.io.time.stamps import DAY, HOUR, SECOND, DateOrder, midnight, split_stamp
from fdi.io.values.cells import to_number
from fdi.io.values.fast_path import plain_numbers, plain_times

NO_TIME = np.iinfo(np.int64).min  # NaT
EXCEL_DAYS_TO_EPOCH = 25_569
NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND, "min": 60 * SECOND}
NANOSECONDS |= {"h": HOUR, "d": DAY, "excel": DAY}
THIS_CENTURY = 9e17, 4.2e18  # in nanoseconds
_DISORDER = 60 * SECOND  # times may fall by less than this without the clocks having gone back
_EPOCH_UNITS: dict[TimeUnit, float] = {"ns": 1e17, "us": 1e14, "ms": 1e11}


def unit_of(count: float, kept: TimeUnit | None) -> TimeUnit | None:
    """The unit of a time that is a plain number, if its size or the detector's own data tell."""
    by_size = next((unit for unit, least in _EPOCH_UNITS.items() if count >= least), None)
    if kept and not is_from_the_epoch(count, kept) and is_from_the_epoch(count, by_size or "s"):
        return by_size or "s"
    return kept or by_size


def is_from_the_epoch(count: float, unit: TimeUnit) -> bool:
    """Whether it counts from 1970 to this century, rather than from the start of a record."""
    return unit != "excel" and THIS_CENTURY[0] < count * NANOSECONDS[unit] < THIS_CENTURY[1]


class TimeParser:
    """Reads a file's times, block after block."""

    wall: "WallClock"
    own_zone: str | None = None
    """The zone that the times show by themselves."""
    may_gain_or_lose_zone = False
    """Whether a block may have another kind of times than the last, as a live stream's may."""
    days_passed = last_clock = 0

    def read(self, cells: pd.Series) -> pd.DatetimeIndex:
        """One time to a cell; NaT where there is none."""
        raise NotImplementedError

    def save(self) -> dict[str, Any]:
        """What it carries from row to row: midnights, and autumn's extra hour."""
        counts = {"days_passed": int(self.days_passed), "last_clock": int(self.last_clock)}
        return counts | {"recent": self.wall.recent.tolist()}

    def load(self, saved: dict[str, Any]) -> None:
        self.days_passed, self.last_clock = saved["days_passed"], saved["last_clock"]
        self.wall.recent = np.array(saved["recent"])


def is_second_pass(early: int, late: int, before: int, last: int) -> bool:
    """Which of the two that a time in autumn's repeated hour may mean, after these two times."""
    is_hourly = early == last and last - before == late - early
    return is_hourly or early + _DISORDER <= last <= late + _DISORDER


class WallClock:
    """Places local times in a zone. The hour that autumn repeats is told apart by row order."""

    def __init__(self, zone: str | None) -> None:
        self.zone = zone
        self.recent = np.array([NO_TIME, NO_TIME])

    def index(self, times: NDArray[np.int64], in_utc: NDArray[np.bool_] | bool) -> pd.DatetimeIndex:
        if self.zone is None:
            return _naive(times).tz_localize("UTC" if np.any(in_utc) else None)
        early, late = (
            _naive(times)
            .tz_localize(self.zone, ambiguous=np.full(len(times), summer), nonexistent="NaT")
            .to_numpy("datetime64[ns]")
            .view(np.int64)
            for summer in (True, False)
        )
        early, late = np.where(in_utc, times, np.sort([early, late], axis=0))
        placed = np.concatenate([self.recent, early])
        for i in np.flatnonzero(early != late):
            if is_second_pass(int(early[i]), int(late[i]), int(placed[i]), int(placed[i + 1])):
                placed[i + 2] = late[i]
        self.recent = placed[-2:]
        return _naive(placed[2:]).tz_localize("UTC").tz_convert(self.zone)


class WrittenTimeParser(TimeParser):
    """Dates, times of day, or both."""

    def __init__(self, sample: str, order: DateOrder, zone: str | None) -> None:
        first = split_stamp(sample)
        self._has_date = bool(first and first.date)
        offset = first.offset if first else None
        self._drops_offsets = zone == AS_WRITTEN and bool(offset)
        self._has_offset = offset is not None and not self._drops_offsets
        self._order = order
        self.wall = WallClock(None if zone == AS_WRITTEN else zone)
        self.own_zone = self.wall.zone
        if offset is not None and abs(offset) < DAY:
            self.own_zone = str(timezone(timedelta(seconds=offset // SECOND)))

    def read(self, cells: pd.Series) -> pd.DatetimeIndex:
        first = split_stamp(cells.iloc[0]) if self.may_gain_or_lose_zone and len(cells) else None
        if first and self.wall.zone is None and not self._drops_offsets:
            self._has_offset = first.offset is not None
        plain = plain_times(cells, self._order, self._has_offset) if self._has_date else None
        if plain is not None:
            return self.wall.index(plain, self._has_offset)
        pairs = np.array([self._time(line, cell) for line, cell in cells.items()], np.int64)
        return self.wall.index(pairs[:, 0], pairs[:, 1].astype(bool))

    def _time(self, line: Hashable, cell: str) -> tuple[int, bool]:
        """Nanoseconds from the epoch, and whether they are in UTC."""
        stamp = split_stamp(cell)
        if stamp is None or bool(stamp.date) != self._has_date:
            return NO_TIME, self._has_offset
        if self._drops_offsets:
            stamp = stamp._replace(offset=None, local=None)
        if stamp.local and stamp.local not in _abbreviations(self.wall.zone):
            raise DataError(
                f"{quote(cell)} on line {line} names a zone by letters that several zones share; "
                f"set {flag('timezone')} to one that is called {stamp.local.upper()}"
            )
        has_offset = stamp.offset is not None
        if has_offset != self._has_offset and self.wall.zone is None:
            raise DataError(
                f"some times name their zone and some do not, from {quote(cell)} on line {line}; "
                f"set {flag('timezone')}"
            )
        clock = stamp.clock or 0
        day = self._date(line, stamp.date) if stamp.date else self._day_of(clock)
        return NO_TIME if day is None else day + clock - (stamp.offset or 0), has_offset

    def _date(self, line: Hashable, date: str) -> int | None:
        day = midnight(date, self._order)
        other: DateOrder = "mdy" if self._order == "dmy" else "dmy"
        if day is None and midnight(date, other) is not None:
            raise DataError(
                f"the date {quote(date)} on line {line} is not in the order {self._order}; "
                f"make the dates alike, or check {flag('day_first')}"
            )
        return day

    def _day_of(self, clock: int) -> int:
        self.days_passed += clock < self.last_clock - DAY // 2
        self.last_clock = clock
        return self.days_passed % 100_000 * DAY


@dataclass
class CountedTimeParser(TimeParser):
    """Plain numbers: elapsed time, time from the epoch, or a spreadsheet's serial days."""

    unit: TimeUnit
    decimal: str
    wall: WallClock
    start: int | None = None  # the local time of zero, where the file gives it
    own_zone: str | None = None

    def read(self, cells: pd.Series) -> pd.DatetimeIndex:
        counts = plain_numbers(cells, self.decimal)
        odd = np.isnan(counts)
        counts[odd] = np.array([to_number(cell, self.decimal) for cell in cells[odd]], np.float64)
        return self.from_counts(counts)

    def from_counts(self, counts: NDArray[np.float64]) -> pd.DatetimeIndex:
        is_excel, scale = self.unit == "excel", NANOSECONDS[self.unit]
        counts = counts - is_excel * EXCEL_DAYS_TO_EPOCH
        valid = np.abs(counts) < 200 * 365 * DAY / scale
        part, whole = np.modf(np.where(valid, counts, 0))
        # Round off what a float of this size cannot hold; serial days are often cut short.
        grain = 10**7 if is_excel else np.where(np.abs(whole) * scale > 10**15, 1000, 1)
        rest = np.rint(part * scale / grain).astype(np.int64) * grain
        times = np.where(valid, whole.astype(np.int64) * scale + rest + (self.start or 0), NO_TIME)
        is_local = is_excel or self.start is not None
        return self.wall.index(times, in_utc=not is_local and self.wall.zone is not None)


@cache
def _abbreviations(zone: str | None) -> set[str]:
    seasons = (pd.Timestamp(year, month, 1, tz=zone) for year in (2000, 2024) for month in (1, 7))
    return {str(moment.tzname()).casefold() for moment in seasons}


def _naive(times: NDArray[np.int64]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.ascontiguousarray(times).view("datetime64[ns]"))
