"""Which column holds the time, and in what form."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import get_args

import numpy as np
import pandas as pd

from fdi._util.names import folded
from fdi.config.reading import AS_WRITTEN, TimeUnit
from fdi.errors import DataError
from fdi.io.layout.grid import Grid
from fdi.io.layout.header import Layout
from fdi.io.layout.names import find_column, is_time_name, time_unit_in
from fdi.io.notes import Notes, quote
from fdi.io.options import NO_COLUMN, Rules, flag
from fdi.io.time.date_order import find_date_order
from fdi.io.time.index import (
    CountedTimeParser,
    TimeParser,
    WallClock,
    WrittenTimeParser,
    is_from_the_epoch,
    unit_of,
)
from fdi.io.time.parts import MillisecondsParser, PartsParser, find_milliseconds, find_parts
from fdi.io.time.stamps import DateOrder, midnight, split_stamp
from fdi.io.values.cells import Kind, kind_of, to_number

_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_OFFSET = re.compile(r"\b(?:GMT|UTC) ?([-+])(\d\d?)(?::?([0-5]\d))?\b", re.IGNORECASE)
_SERIAL_DAYS = (25_569, 73_051)  # 1970 to 2100


def find_time_columns(layout: Layout, options: Rules) -> list[int]:
    """No column; one; a date and its time of day, with any milliseconds; or a date's parts."""
    if options.time_column == NO_COLUMN:
        return []
    names = layout.names
    forms = [_form(layout, i) for i in range(layout.width)]
    is_dated = "date" in forms or "date and clock" in forms
    parts = [] if is_dated or options.time_column else find_parts(layout)
    if parts and not any(is_time_name(name) for i, name in enumerate(names) if i not in parts):
        return parts
    chosen = _stamp_columns(layout, forms, options)
    is_written = bool(chosen) and "clock" in forms[chosen[-1]]
    return chosen + (find_milliseconds(layout, chosen) if is_written else [])


def _stamp_columns(layout: Layout, forms: list[str], options: Rules) -> list[int]:
    names = layout.names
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
    if forms[column] == "date" and "clock" not in forms and options.time_column is None:
        # Going without a time of day that cannot be read would put every row at midnight.
        texts = (i for i, form in enumerate(forms) if form == "text" and _cells(layout, i))
        column = next((i for i in texts if re.match(r"\d\d?:\d\d", _cells(layout, i)[0])), column)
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


def second_tables(layout: Layout, chosen: Sequence[int]) -> list[int]:
    """The columns of other times that each begin a table of their own, beside the first."""
    if not chosen or (layout.above and layout.above[0].cells[:1] == ["TOA5"]):
        return []  # a logger's other times are those of a maximum or a minimum
    # One time all the way down, such as the start of a batch, is no clock.
    others = (i for i in range(layout.width) if i not in chosen and len(set(_cells(layout, i))) > 1)
    clocks = [
        i for i in others if _form(layout, i) == "date and clock" or _is_daily(layout, chosen, i)
    ]
    clashes = {i: clash for i in clocks if (clash := _clash(layout, chosen, i))}
    if not clashes:
        return []
    for start, end in pairwise([chosen[0], *clocks, layout.width]):
        between = (i for i in range(start + 1, end) if i not in chosen)
        if not any(_form(layout, i) == "number" for i in between):
            column, (own, theirs) = next(iter(clashes.items()))
            raise DataError(
                f"column {layout.names[chosen[0]]!r} has {quote(own)} where "
                f"{layout.names[column]!r} has {quote(theirs)}; name the one that holds the time "
                f"of every signal with {flag('time_column')}"
            )
    return clocks


def _is_daily(layout: Layout, chosen: Sequence[int], column: int) -> bool:
    """Whether it has a new date in each row, not the row's own, and numbers beside it."""
    cells = _cells(layout, column)
    if _form(layout, column) != "date" or len(set(cells)) < len(cells):
        return False
    is_followed = column + 1 < layout.width and _form(layout, column + 1) == "number"
    days = ([_days(row[i]) for i in (chosen[0], column)] for row in layout.sample)
    return is_followed and any(ours and theirs and ours.isdisjoint(theirs) for ours, theirs in days)


def _days(cell: str) -> set[int]:
    """All that a date may mean, while its order is open."""
    stamp = split_stamp(cell)
    date = stamp and stamp.date
    days = (midnight(date, order) for order in get_args(DateOrder)) if date else ()
    return {day for day in days if day is not None}


def _clash(layout: Layout, chosen: Sequence[int], other: int) -> tuple[str, str] | None:
    for row in layout.sample:
        own = " ".join(row[column] for column in chosen)
        ours, theirs = _instants(own), _instants(row[other])
        if ours and theirs and ours.isdisjoint(theirs):
            return own, row[other]
    return None


def _instants(cell: str) -> set[int]:
    """All that a date and clock may mean, while its order and zone are open."""
    stamp = split_stamp(cell)
    if stamp is None:
        return set()
    offsets = (0, stamp.offset or 0)
    return {day + (stamp.clock or 0) - offset for day in _days(cell) for offset in offsets}


def without_other_times(layout: Layout, columns: Sequence[int], notes: Notes) -> list[int]:
    """A second clock, such as elapsed seconds beside the date, is no signal."""
    clocks = [i for i in columns if is_time_name(layout.names[i]) and _counts_time(layout, i)]
    for i in clocks:
        notes.say(f"Left out column {layout.names[i]!r}, which is a second time column.")
    return [i for i in columns if i not in clocks]


def time_cells(block: pd.DataFrame, columns: Sequence[int]) -> pd.Series:
    cells = block[columns[0]].fillna("")
    for column in columns[1:]:
        cells = cells + " " + block[column]
    return cells.fillna("")  # a date without its time is no time


def time_reader(
    grid: Grid, columns: Sequence[int], decimal: str, options: Rules, notes: Notes
) -> TimeParser:
    layout, form = grid.layout, _form(grid.layout, columns[0])
    headings = [row.cells[columns[0]] for row in layout.above if len(row.cells) > columns[0]]
    if form == "number" and len(columns) > 1:
        return PartsParser(options.zone)
    if form == "number":
        unit = options.time_unit or _time_unit(layout, columns[0], decimal, options, notes)
        first = (_counts(layout, columns[0], decimal) or [0.0])[0]
        in_utc = "UTC" if is_from_the_epoch(first, unit) else None
        zone = in_utc if options.timezone == AS_WRITTEN else options.zone
        return CountedTimeParser(unit, decimal, WallClock(zone), own_zone=in_utc)
    has_milliseconds = len(columns) > 1 and _form(layout, columns[-1]) == "number"
    columns = columns[:-1] if has_milliseconds else columns
    stamps = (" ".join(row[i] for i in columns) for row in layout.sample)
    sample = next(filter(split_stamp, stamps), "")
    if form == "clock":
        notes.say("The times have no date, and were counted from 1970-01-01.")
    column = (time_cells(block, columns) for block in grid.survey(columns))
    order = find_date_order(column, sample, options, notes, headings)
    zone = options.timezone
    if zone is None or (zone == options.kept.timezone != AS_WRITTEN):
        zone = _stated_zone(layout.names[columns[0]], notes) or zone
    return (MillisecondsParser if has_milliseconds else WrittenTimeParser)(sample, order, zone)


def _stated_zone(name: str, notes: Notes) -> str | None:
    stated = _OFFSET.search(name)
    if stated is None or int(stated[2]) > 14:
        return None
    zone = f"UTC{stated[1]}{stated[2]:0>2}:{stated[3] or '00'}"
    notes.say(f"The times were read in {zone}, as their heading says; see {flag('timezone')}.")
    return zone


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


def _time_unit(layout: Layout, column: int, decimal: str, options: Rules, notes: Notes) -> TimeUnit:
    name = layout.names[column]
    if stated := time_unit_in(name) or time_unit_in(layout.units[column]):
        return stated
    counts = np.array(_counts(layout, column, decimal) or [0.0])
    if unit := unit_of(counts[0], options.kept.time_unit):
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
