"""Which column holds the time, and in what form."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fdi.errors import DataError
from fdi.io.layout.grid import Grid
from fdi.io.layout.header import Layout
from fdi.io.layout.names import find_column, is_time_name, time_unit_in
from fdi.io.notes import Notes, quote
from fdi.io.options import NO_COLUMN, ReadOptions, TimeUnit, flag
from fdi.io.time.date_order import find_date_order
from fdi.io.time.index import CountedTimeParser, TimeParser, WallClock, WrittenTimeParser
from fdi.io.time.stamps import DateOrder, midnight, split_stamp
from fdi.io.values.cells import Kind, folded, kind_of, to_number

_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_EPOCH_UNITS: dict[TimeUnit, float] = {"ns": 1e17, "us": 1e14, "ms": 1e11}
_SERIAL_DAYS = (25_569, 73_051)  # 1970 to 2100


def find_time_columns(layout: Layout, options: ReadOptions) -> list[int]:
    """No column, one, or a date and its time of day."""
    if options.time_column == NO_COLUMN:
        return []
    names = layout.names
    forms = [_form(layout, i) for i in range(layout.width)]
    if options.time_column is not None:
        chosen = [find_column(options.time_column, names)]
    else:
        named = [i for i, name in enumerate(names) if is_time_name(name) and _cells(layout, i)]
        dated = [i for i, form in enumerate(forms) if form in ("date", "date and clock")]
        chosen = (
            [i for i in named if i in dated]
            or [i for i in dated if forms[i] != "date"]
            or [i for i in named if forms[i] != "number" or _counts_time(layout, i)]
            or dated
            or ([0] if forms[0] == "clock" else [])
        )
    if not chosen:
        return []
    column = chosen[0]
    if forms[column] == "text":
        raise DataError(
            f"cannot read {quote(''.join(_cells(layout, column)[:1]))} in column "
            f"{names[column]!r} as a time; choose another column with {flag('time_column')}, "
            f"or {NO_COLUMN!r} to go without"
        )
    if forms[column] == "date" and "clock" in forms:
        clocks = (i for i, form in enumerate(forms) if form == "clock")
        return [column, min(clocks, key=lambda i: (not is_time_name(names[i]), abs(i - column)))]
    if forms[column] == "clock" and "date" in forms:
        return [forms.index("date"), column]
    return [column]


def refuse_rival_times(layout: Layout, chosen: Sequence[int], others: Sequence[int]) -> None:
    """Where each tag has its own time column, no one of them can stand for the rest."""
    if layout.above and layout.above[0].cells[:1] == ["TOA5"]:
        return  # its other times are those of a maximum or a minimum
    for i in others:
        # One time all the way down, such as the start of a batch, is no clock.
        if _form(layout, i) != "date and clock" or len(set(_cells(layout, i))) == 1:
            continue
        for row in layout.sample:
            own = " ".join(row[column] for column in chosen)
            ours, theirs = _instants(own), _instants(row[i])
            if ours and theirs and ours.isdisjoint(theirs):
                raise DataError(
                    f"column {layout.names[chosen[0]]!r} has {quote(own)} where "
                    f"{layout.names[i]!r} has {quote(row[i])}; if one holds the time of every "
                    f"signal, name it with {flag('time_column')}, or else export a row for each "
                    "reading, with its time, tag and value"
                )


def _instants(cell: str) -> set[int]:
    """All that a date and clock may mean, while its order and zone are open."""
    stamp = split_stamp(cell)
    if stamp is None or stamp.date is None or stamp.clock is None:
        return set()
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    days = (midnight(stamp.date, order) for order in orders)
    offsets = (0, stamp.offset or 0)
    return {day + stamp.clock - offset for day in days if day is not None for offset in offsets}


def without_other_times(layout: Layout, columns: Sequence[int], notes: Notes) -> list[int]:
    """A second clock, such as elapsed seconds beside the date, is no signal."""
    clocks = [i for i in columns if is_time_name(layout.names[i]) and _counts_time(layout, i)]
    for i in clocks:
        notes.say(f"Left out column {layout.names[i]!r}, which is a second time column.")
    return [i for i in columns if i not in clocks]


def time_cells(block: pd.DataFrame, columns: Sequence[int]) -> pd.Series:
    cells = block[columns[0]].fillna("")
    if len(columns) == 1:
        return cells
    return (cells + " " + block[columns[1]]).fillna("")  # a date without its time is no time


def time_reader(
    grid: Grid, columns: Sequence[int], decimal: str, options: ReadOptions, notes: Notes
) -> TimeParser:
    layout = grid.layout
    if _form(layout, columns[0]) == "number":
        unit = options.time_unit or _time_unit(layout, columns[0], decimal, notes)
        return CountedTimeParser(unit, decimal, WallClock(options.timezone))
    stamps = (" ".join(row[i] for i in columns) for row in layout.sample)
    sample = next(filter(split_stamp, stamps), "")
    if _form(layout, columns[0]) == "clock":
        notes.say("The times have no date, and were counted from 1970-01-01.")
    column = (time_cells(block, columns) for block in grid.survey(columns))
    return WrittenTimeParser(
        sample, find_date_order(column, sample, options, notes), options.timezone
    )


def _cells(layout: Layout, column: int) -> list[str]:
    return [row[column] for row in layout.sample if row[column]]


def _form(layout: Layout, column: int) -> str:
    cells = _cells(layout, column)[:25]
    kinds = [kind_of(cell) for cell in cells]
    compact = is_time_name(layout.names[column]) and all(map(_COMPACT_DATE.fullmatch, cells))
    if not compact and 2 * kinds.count(Kind.STAMP) < max(len(cells), 1):
        return "number" if 2 * kinds.count(Kind.NUMBER) >= max(len(cells), 1) else "text"
    stamps = list(filter(None, map(split_stamp, cells)))
    if not any(stamp.date for stamp in stamps):
        return "clock" if stamps else "text"
    return "date and clock" if any(stamp.clock for stamp in stamps) else "date"


def _counts(layout: Layout, column: int, decimal: str) -> list[float]:
    numbers = (to_number(cell, decimal) for cell in _cells(layout, column))
    return [number for number in numbers if number is not None and abs(number) < 1e30]


def _counts_time(layout: Layout, column: int) -> bool:
    """A short name such as "t" means the time only if the numbers rise."""
    if "time" in folded(layout.names[column]):
        return True
    steps = np.diff(max((_counts(layout, column, mark) for mark in ".,"), key=len))
    return steps.size == 0 or bool(np.sum(steps > 0) > 4 * np.sum(steps < 0))


def _time_unit(layout: Layout, column: int, decimal: str, notes: Notes) -> TimeUnit:
    name = layout.names[column]
    if stated := time_unit_in(name) or time_unit_in(layout.units[column]):
        return stated
    counts = np.array(_counts(layout, column, decimal) or [0.0])
    for unit, least in _EPOCH_UNITS.items():
        if counts[0] >= least:
            return unit
    if not _SERIAL_DAYS[0] < counts[0] < _SERIAL_DAYS[1]:
        return "s"
    seconds = counts * 86_400
    round_as_days = np.allclose(seconds, seconds.round(), rtol=0, atol=0.05)
    round_as_seconds = np.allclose(counts, counts.round(3), rtol=0, atol=1e-9)
    if folded(name).startswith("dat") or (round_as_days and not round_as_seconds):
        notes.say(f"Column {name!r} was read as spreadsheet dates; see {flag('time_unit')}.")
        return "excel"
    if counts.size > 1 and np.median(np.abs(np.diff(np.unique(counts), append=np.inf))) >= 1:
        notes.say(f"Column {name!r} was read as seconds; see {flag('time_unit')}.")
        return "s"
    raise DataError(
        f"{counts[0]} in column {name!r}, from line {layout.first_line}, may be seconds or a "
        f"spreadsheet's date; set {flag('time_unit')} to s or excel"
    )
