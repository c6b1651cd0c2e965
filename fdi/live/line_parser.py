"""A table that is read a line at a time, by the rules that `fdi.io` finds in its first lines."""

import io
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from fdi.contracts import Message
from fdi.errors import DataError, suggest
from fdi.io import ReadOptions
from fdi.io.formats.text import Text
from fdi.io.layout.delimiter import split_rows
from fdi.io.layout.grid import Grid
from fdi.io.layout.header import find_layout
from fdi.io.layout.long_layout import GOOD, good_codes, is_bad
from fdi.io.layout.tags import QUALITY, find_long_columns
from fdi.io.notes import Notes, quote
from fdi.io.options import flag
from fdi.io.time.time_column import find_time_columns, second_tables, time_reader
from fdi.io.values.cells import STATES, Kind, folded, kind_of, possible_marks, to_number
from fdi.io.values.numbers import find_decimal

UNREADABLE = "unreadable_line"
_DAY_COUNTERS = ("days_passed", "last_clock")


def spelling(name: str) -> str:
    return "".join(name.split()).casefold()


def _proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    for cell in cells:
        marks = possible_marks(cell)
        if len(marks) == 1:
            return marks[0]
    return None


class LiveTable:
    """What a line gives does not depend on the lines that it arrives with."""

    def __init__(self, head: list[str], signals: tuple[str, ...], options: ReadOptions) -> None:
        notes = Notes()
        self._layout = layout = find_layout(head, options.delimiter, options.header, notes)
        self.first_line, self.has_header = layout.first_line, layout.header is not None
        self._headings = {tuple(row.cells) for row in layout.above}
        self._time_columns = times = find_time_columns(layout, options)
        self._long = find_long_columns(layout, times, options)
        if options.time_column is None and not self._long and second_tables(layout, times):
            raise DataError("tables that stand side by side cannot be followed; use `fdi run`")
        self._columns = {"value": self._long.value} if self._long else self._find(signals)

        grid = Grid(
            Text(io.BytesIO("\n".join(head).encode(errors="replace")), "utf-8", notes), layout
        )
        numeric = [*self._columns.values(), *times]
        decimal = options.decimal or find_decimal(grid, numeric, notes)
        cells = [row[i] for row in layout.sample for i in numeric]
        if layout.delimiter == ";":  # the habit of countries that group thousands with points
            marked = _proven_mark(cells) is not None
        else:
            marked = any(decimal in cell and to_number(cell, decimal) is not None for cell in cells)
        self.decimal = decimal if options.decimal or marked or layout.delimiter == "," else None
        """None until a number shows which mark the file has."""
        self._times: Any = time_reader(grid, times, decimal, options, notes) if times else None
        self._sentinels = {to_number(word.replace(",", "."), ".") for word in options.missing}
        self._missing = {word.strip().casefold() for word in options.missing}
        self._good = {word.strip().casefold() for word in options.good_quality}
        if self._long and (column := self._long.quality) is not None:
            codes = {row[column].strip("{} ").casefold() for row in layout.sample}
            self._good |= good_codes(codes, layout.names[column], options, notes)
        self._options = options
        self._statuses = [
            i
            for i, name in enumerate(layout.names)
            if QUALITY.fullmatch(folded(name))
            and i not in self._columns.values()
            and all(kind_of(row[i]) is not Kind.NUMBER for row in layout.sample)
        ][:1]
        self._only_good = bool(options.good_quality)
        # Among a signal's numbers, "Off" says that the instrument is off, not that it reads 0.
        self._may_hold_states = {
            i
            for i in self._columns.values()
            if self._long or not any(possible_marks(row[i]) for row in layout.sample)
        }

    @property
    def clock(self) -> dict[str, Any]:
        """What the reader of times carries from row to row: midnights, and autumn's extra hour."""
        saved = {name: int(getattr(self._times, name, 0)) for name in _DAY_COUNTERS}
        return saved | {"recent": self._wall().recent.tolist()} if self._times else {}

    @clock.setter
    def clock(self, saved: dict[str, Any]) -> None:
        if self._times and saved:
            vars(self._times).update({name: saved[name] for name in _DAY_COUNTERS})
            self._wall().recent = np.array(saved["recent"])

    def split(self, line: str) -> list[str]:
        with suppress(DataError):
            if line.count('"') % 2 == 0:
                return [
                    cell.strip() for cell in next(split_rows([line], self._layout.delimiter))[1]
                ]
        return []

    def is_heading(self, cells: list[str]) -> bool:
        return tuple(cells) in self._headings and bool(cells)

    def is_row(self, cells: list[str]) -> bool:
        """Whether the cells fit, and one of the signals' holds a number."""
        ours = [i for i in self._columns.values() if i < len(cells)]
        mark = _proven_mark(cells[i] for i in ours)
        found = (self._number(cells, i, mark) for i in ours)
        return self._fits(cells) and not all(map(math.isnan, found))

    def messages(self, lines: list[list[str]]) -> Iterator[Message]:
        width = self._layout.width
        rows = [
            cells + [""] * (width - len(cells)) if self._fits(cells) else None
            for cells in lines
            if not self.is_heading(cells)
        ]
        stamps = [" ".join(row[i] for i in self._time_columns) for row in rows if row]
        times = iter(self._read_times(stamps) if self._times else ())
        for row in rows:
            time = next(times, None) if row else None
            if row is None or (self._times and time is None):
                yield Message(problem=UNREADABLE)
                continue
            if self.decimal is None:
                self._settle_decimal([row[i] for i in self._columns.values()])
            if long := self._long:
                is_good = long.quality is None or self._is_good(
                    row[long.quality].strip("{} ").casefold()
                )
                reading = {
                    ".".join(row[key] for key in long.keys).strip("."): self._number(
                        row, long.value
                    )
                }
                yield Message(reading, time, False, problem=None if is_good else "bad_status")
            elif any(is_bad(row[i], self._options) for i in self._statuses):
                yield Message(dict.fromkeys(self._columns, math.nan), time)
            else:
                yield Message({n: self._number(row, i) for n, i in self._columns.items()}, time)

    def _find(self, signals: tuple[str, ...]) -> dict[str, int]:
        names = self._layout.names
        others = [i for i in range(len(names)) if i not in self._time_columns]
        if not self.has_header and not set(signals) <= set(names):
            if len(others) != len(signals):
                raise DataError(f"with no header there must be {len(signals)} columns of values")
            return dict(zip(signals, others, strict=True))
        columns = {}
        for signal in signals:
            found = [i for i in others if names[i] == signal]
            found = found or [i for i in others if spelling(names[i]) == spelling(signal)]
            if not found:
                raise DataError(f"the data have no column {signal!r}; {suggest(signal, names)}")
            if len(found) > 1:
                raise DataError(f"the data have {len(found)} columns named {signal!r}")
            columns[signal] = found[0]
        return columns

    def _fits(self, cells: list[str]) -> bool:
        layout = self._layout
        if len(cells) < max(layout.least_width, 1) or any(cells[layout.width :]):
            return False
        return not (cells[0] == "#" or cells[0].startswith("# "))

    def _is_good(self, quality: str) -> bool:
        return quality in self._good or (not self._only_good and bool(GOOD.fullmatch(quality)))

    def _settle_decimal(self, cells: list[str]) -> None:
        cells = [cell for cell in cells if cell.casefold() not in self._missing]
        self.decimal = _proven_mark(cells)
        for cell in () if self.decimal else cells:
            if to_number(cell, ".") != to_number(cell, ","):
                raise DataError(
                    f"the mark in {quote(cell)} may be for decimals or thousands; "
                    f"set {flag('decimal')} and start again"
                )

    def _number(self, row: list[str], column: int, likely_mark: str | None = None) -> float:
        cell = row[column]
        if self.decimal is None and cell.casefold() in self._missing:
            return math.nan
        number = to_number(cell, self.decimal or likely_mark or ".")
        if number is None and column in self._may_hold_states:
            word = cell.casefold()
            return math.nan if word in self._missing else STATES.get(word, math.nan)
        if number is None or number in self._sentinels or math.isinf(number):
            return math.nan
        return number

    def _read_times(self, stamps: list[str]) -> list[datetime | None]:
        if not stamps:
            return []
        before = self.clock
        try:
            index = self._times.read(pd.Series(stamps, dtype=object))
        except DataError:  # halve until the line at fault stands alone
            self.clock, half = before, len(stamps) // 2
            if not half:
                return [None]
            return self._read_times(stamps[:half]) + self._read_times(stamps[half:])
        return [None if time is pd.NaT else time for time in index.to_pydatetime()]

    def _wall(self) -> Any:
        return self._times.wall
