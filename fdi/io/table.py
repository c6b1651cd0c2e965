"""One file's table: first settle how to read it, then read it block by block."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fdi.errors import DataError
from fdi.io.formats import labview
from fdi.io.formats.sniff import TEXT, Opened
from fdi.io.layout.delimiter import find_delimiter, split_rows
from fdi.io.layout.grid import Grid
from fdi.io.layout.header import HEAD_LINES, find_layout
from fdi.io.layout.long_layout import Pivot, is_bad
from fdi.io.layout.names import find_column
from fdi.io.layout.row_order import oldest_first
from fdi.io.layout.signals import find_signals
from fdi.io.layout.tags import QUALITY, LongColumns, find_long_columns
from fdi.io.notes import Notes
from fdi.io.options import ReadOptions, flag
from fdi.io.time.alignment import BAD, nanoseconds, usual_period
from fdi.io.time.index import TimeParser
from fdi.io.time.time_column import (
    find_time_columns,
    second_tables,
    time_cells,
    time_reader,
    without_other_times,
)
from fdi.io.values.cells import VALUES, folded, kind_of
from fdi.io.values.numbers import Numbers, find_decimal

_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|summe|average|mean|min|max)[:\s]*$", re.IGNORECASE)
_FEWEST_LIVE_LINES = 5
_STACKED = LongColumns([0], 1, None)


class TextTable:
    """Every choice is made before the first row is read, so all blocks agree."""

    def __init__(
        self, opened: Opened, options: ReadOptions, notes: Notes, label: str | None
    ) -> None:
        head = _head(opened)
        header_line = labview.header_line(head) or opened.header
        layout = find_layout(head, opened.delimiter, header_line, notes)
        self.has_header = layout.header is not None
        self._grid, self._options, self._notes = Grid(opened.text, layout), options, notes
        self._opened, self._grid.is_live = opened, opened.pipe is not None

        x_columns = labview.x_columns(layout)
        self._is_labview = bool(x_columns)
        self._time_columns = x_columns[:1] or find_time_columns(layout, options)
        self._grid.keeps_gaps = not self._time_columns  # only its place gives a row its time
        columns = [i for i in range(layout.width) if i not in self._time_columns + x_columns]
        if self._is_labview and layout.names[-1] == "Comment":
            layout.least_width = columns.pop()
            notes.say("Left out column 'Comment', which is for text.")
        elif layout.least_width < layout.width:
            notes.say(f"Rows that stop after {layout.least_width} cells are missing the rest.")

        survey = self._grid.survey if opened.pipe is None else None
        self._long = find_long_columns(layout, self._time_columns, options, survey)
        keys = [folded(layout.names[i]) for i in self._long.keys] if self._long else []
        if label is not None and keys == [folded(label)] and options.tag_column is None:
            self._long = None  # its words are assets or labels, and not tags
        self._quality: list[int] = []
        self._other_times: list[int] = []
        self._as_text: dict[int, str] = {}
        if self._long:
            for i in sorted(set(columns) - {*self._long.labels, self._long.value}):
                notes.say(f"Left out column {layout.names[i]!r}, which is not the tags' value.")
            self._signals = {self._long.value: "value"}
        else:
            if label is not None:
                self._as_text = {find_column(label, layout.names): label}
                columns = [i for i in columns if i not in self._as_text]
            if self._time_columns:
                if options.time_column is None and not self._is_labview:
                    self._other_times = second_tables(layout, self._time_columns)
                    columns = [i for i in columns if i not in self._other_times]
                columns = without_other_times(layout, columns, notes)
            self._signals, self._worded = find_signals(
                self._grid, columns, options, notes, can_wait=opened.pipe is None
            )
            worded = (i for i in columns if i not in self._signals)
            self._quality = [i for i in worded if QUALITY.fullmatch(folded(layout.names[i]))][:1]
            if self._other_times and label is not None:
                raise DataError(f"a label needs one column of times; see {flag('time_column')}")
        numeric = [*self._signals, *self._time_columns]
        declared = options.decimal or opened.decimal
        self._decimal = declared or find_decimal(self._grid, numeric, notes)
        for i in self._other_times:
            notes.say(
                f"Column {i + 1}, {layout.names[i]!r}, was read as the time of the columns after "
                f"it; if one time holds for all, set {flag('time_column')}."
            )
        self.pivot = None
        if long := self._long or (self._other_times and _STACKED):
            self.pivot = Pivot(self._readings(Notes()), layout.names, long, options, notes)

    @property
    def choices(self) -> dict[str, Any]:
        layout, opened = self._grid.layout, self._opened
        of_text = {
            "encoding": opened.text.encoding,
            "delimiter": {"\t": "tab", " ": "space"}.get(layout.delimiter, layout.delimiter),
            "decimal": self._decimal,
            "first_line": layout.first_line,
        }
        return {
            "format": opened.format,
            **(of_text if opened.format == TEXT else {}),
            "has_header": self.has_header,
            "layout": "long" if self._long else "wide",
            "time_columns": [layout.names[i] for i in self._time_columns],
        }

    def usual_period(self) -> int | None:
        """In nanoseconds; None if there is but one time."""
        if not self._time_columns:
            raise DataError("there are no times, so the rows cannot be lined up on a period")
        if self.pivot:
            return self.pivot.usual_period
        if self._options.period != "auto":
            return None
        for block, index in self._indexed_rows([], Notes()):
            return usual_period(nanoseconds(index[block[i].notna()]) for i in self._signals)
        return None

    def blocks(self, period: int | None) -> Iterator[pd.DataFrame]:
        """To be lined up on a `period`, a bad reading is BAD, and only the lack of one is NaN."""
        numbers = Numbers(self._decimal, self._options, self._notes)
        if pivot := self.pivot:
            rows = self._readings(self._notes, is_last_pass=True)
            readings = (pivot.readings(block, numbers).set_axis(index) for block, index in rows)
            yield from pivot.tables(readings, period)
        elif self._time_columns:
            blocks = self._wide_blocks(numbers, period)
            yield from oldest_first(blocks, self._notes, can_wait=self._opened.pipe is None)
        else:
            yield from self._wide_blocks(numbers, period)

    def _readings(
        self, notes: Notes, *, is_last_pass: bool = False
    ) -> Iterator[tuple[pd.DataFrame, pd.Index]]:
        """The rows of a long table, or those that tables side by side would have as one."""
        if self._long:
            yield from self._indexed_rows(self._long.labels, notes, is_last_pass=is_last_pass)
            return
        clocks = [self._time_columns, *([i] for i in self._other_times)]
        for clock, end in zip(clocks, [*self._other_times, np.inf], strict=True):
            own = [i for i in self._signals if (clock is clocks[0] or i > clock[0]) and i < end]
            for block, index in self._indexed_rows(own, notes, clock=clock):
                for i in own:
                    is_read = block[i].notna().to_numpy()
                    if is_read.any():
                        yield (
                            pd.DataFrame({0: self._signals[i], 1: block[i]})[is_read],
                            index[is_read],
                        )

    def _wide_blocks(self, numbers: Numbers, period: int | None) -> Iterator[pd.DataFrame]:
        labels = [*self._as_text, *self._quality]
        for block, index in self._indexed_rows(labels, self._notes, is_last_pass=True):
            values = {
                name: numbers.read(block[i], name, states=i in self._worded)
                for i, name in self._signals.items()
            }
            for i in self._quality:
                codes = block[i].dropna().unique()
                bad = block[i].isin([w for w in codes if is_bad(w, self._options)]).to_numpy()
                self._notes.count_cells("Rows of bad quality, read as missing", block[i][bad])
                for column in values.values():
                    column[bad] = np.nan
            for i, name in self._signals.items() if period else ():
                values[name][np.isnan(values[name]) & block[i].notna().to_numpy()] = BAD
            words = {name: block[i].str.strip().to_numpy() for i, name in self._as_text.items()}
            yield pd.DataFrame({**values, **words}, index=index)

    def _indexed_rows(
        self,
        labels: list[int],
        notes: Notes,
        *,
        is_last_pass: bool = False,
        clock: list[int] | None = None,
    ) -> Iterator[tuple[pd.DataFrame, pd.Index]]:
        """Blocks of raw cells without the rows that are no samples, and the index of each."""
        clock = clock or self._time_columns
        times = self._times(clock) if clock else None
        if is_last_pass and (pipe := self._opened.pipe):
            pipe.keeps = False
        rows_read = 0
        for block in self._grid.blocks(clock + labels, self._decimal, notes):
            index: pd.Index
            if times:
                if self._other_times:  # this table may be shorter than its neighbour
                    block = block.dropna(how="all", subset=clock + labels)
                    if block.empty:
                        continue
                cells = time_cells(block, clock)
                index = times.read(cells).rename("time")
                if index.hasnans:
                    notes.count_cells("Skipped rows with no valid time", cells[index.isna()])
                    block, index = block[index.notna()], index.dropna()
            else:
                block = self._without_summaries(block)
                index = pd.RangeIndex(rows_read, rows_read + len(block))
            rows_read += len(block)
            if len(block):
                yield block, index

    def _times(self, clock: list[int]) -> TimeParser:
        if self._is_labview:
            return labview.LabviewTimes(self._grid.layout, self._decimal, self._options.timezone)
        return time_reader(self._grid, clock, self._decimal, self._options, self._notes)

    def _without_summaries(self, block: pd.DataFrame) -> pd.DataFrame:
        """With no time to give them away, totals and repeated headers go by their first cell."""
        first, name = block[0], self._grid.layout.names[0]
        if first.dtype.kind in "fiub":
            return block
        words = (word for word in first.unique() if isinstance(word, str))
        stray = first.isin(
            [w for w in words if _SUMMARY.match(w) or (self.has_header and w == name)]
        )
        self._notes.count_cells("Skipped totals and repeated headers", first[stray])
        return block[~stray]


def _head(opened: Opened) -> list[str]:
    """The first lines. Fewer will do from a pipe that has paused, if they are plainly a table."""
    wanted = HEAD_LINES + (opened.header or 0)
    head: list[str] = []
    for batch in opened.text.batches():
        head += batch
        if len(head) >= wanted:
            break
        if opened.pipe and opened.pipe.is_waiting and _is_plain(head, opened):
            break
    return head[:wanted]


def _is_plain(lines: list[str], opened: Opened) -> bool:
    if len(lines) < _FEWEST_LIVE_LINES or (opened.header or 0) > 1:
        return False
    rows = [row.cells for row in split_rows(lines, opened.delimiter or find_delimiter(lines))]
    kinds = [[kind_of(cell) in VALUES for cell in row] for row in rows]
    # Lines of "key, number" may be the settings above a table, so most cells must be values.
    return len(set(map(len, rows))) == 1 and all(2 * sum(row) > len(row) for row in kinds[1:])
