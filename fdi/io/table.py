"""One file's table: first settle how to read it, then read it block by block."""

import io
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from fdi._util.names import folded
from fdi.errors import DataError
from fdi.io.formats import labview
from fdi.io.formats.sniff import TEXT, Opened
from fdi.io.formats.text import Text
from fdi.io.layout.grid import Grid
from fdi.io.layout.head import head_of
from fdi.io.layout.header import layout_by
from fdi.io.layout.long_layout import Pivot, in_time_order, readings_in, stacked
from fdi.io.layout.names import find_column, kept_column
from fdi.io.layout.row_order import is_sorted, oldest_first
from fdi.io.layout.signals import find_signals, find_status, take_turns
from fdi.io.layout.summaries import without_summaries
from fdi.io.layout.tags import LongColumns, find_long_columns
from fdi.io.layout.units import About, about_columns, about_tags
from fdi.io.notes import Notes
from fdi.io.options import Rules, flag
from fdi.io.time.alignment import BAD, nanoseconds, usual_period
from fdi.io.time.index import TimeParser
from fdi.io.time.time_column import (
    find_time_columns,
    second_tables,
    time_cells,
    time_reader,
    without_other_times,
)
from fdi.io.values.numbers import Numbers, find_decimal
from fdi.io.values.quality import Quality, disowns_row

_STACKED = LongColumns([0], 1, None)


class TextTable:
    """Every choice is made before the first row is read, so all blocks agree.

    Of a table that `grows`, only the head is there yet, and `more` reads the lines that come.
    """

    def __init__(
        self,
        opened: Opened,
        options: Rules,
        notes: Notes,
        label: str | None = None,
        *,
        grows: bool = False,
    ) -> None:
        head = head_of(opened)
        header_line = labview.header_line(head) or opened.header
        self.layout = layout = layout_by(options, head, opened.delimiter, header_line, notes)
        self.has_header = layout.header is not None
        if named := options.time_column or kept_column(options.kept.time_column, layout.names):
            options = options.model_copy(update={"time_column": named})
        self._grid, self._options, self._notes = Grid(opened.text, layout), options, notes
        self._opened, self._grid.is_live = opened, opened.pipe is not None
        self._sees_all = opened.pipe is None and not grows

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

        survey = self._grid.survey if self._sees_all else None
        # Like the time, a watch's column of assets tells rows apart and is no tag.
        assets = [find_column(label, layout.names)] if grows and label else []
        self._long = find_long_columns(layout, self._time_columns + assets, options, survey)
        keys = [folded(layout.names[i]) for i in self._long.keys] if self._long else []
        if label is not None and keys == [folded(label)] and options.tag_column is None:
            self._long = None  # its words are assets or labels, and not tags
        self._status: list[int] = []
        self._other_times: list[int] = []
        self._as_text = dict.fromkeys(assets, str(label))
        if self._long:
            for i in sorted(set(columns) - {*self._long.labels, self._long.value, *assets}):
                notes.say(f"Left out column {layout.names[i]!r}, which is not the tags' value.")
            self._signals = {self._long.value: "value"}
        else:
            self._choose_signals(columns, label)
        self.is_long = self._long is not None
        self.has_readings = bool(self._long or self._other_times) or (
            bool(self._time_columns)
            and label is None
            and (
                (grows and options.period is not None)
                or take_turns(layout, self._signals, self._time_columns)
            )
        )
        """Whether it holds the readings of single tags, which may need lining up, and not rows."""
        self.decimal = options.decimal or opened.decimal or self._mark_in(self._grid, grows)
        """None if no number has a mark."""
        self.times = self._times(self._time_columns) if grows and self._time_columns else None
        """What reads the times of `more` lines."""
        if self.times:
            self.times.may_gain_or_lose_zone = True

        codes = self._long.quality if self._long else None
        self.quality = Quality(options, notes, "" if codes is None else layout.names[codes])
        self.pivot = None
        if grows and self._other_times:
            raise DataError("tables that stand side by side cannot be followed; use `fdi run`")
        if grows and codes is not None:
            self.quality.survey((row[codes] for row in layout.sample), is_all=True)
        elif not grows and (long := self._long or (self._other_times and _STACKED)):
            self.pivot = Pivot(self._raw_readings(Notes()), layout.names, long, self.quality, notes)

    def _choose_signals(self, columns: list[int], label: str | None) -> None:
        layout, options, notes = self.layout, self._options, self._notes
        if label is not None:
            self._as_text = {find_column(label, layout.names): label}
            columns = [i for i in columns if i not in self._as_text]
        if self._time_columns:
            if options.time_column is None and not self._is_labview:
                self._other_times = second_tables(layout, self._time_columns)
                columns = [i for i in columns if i not in self._other_times]
            columns = without_other_times(layout, columns, notes)
        self._signals, self._worded = find_signals(
            self._grid, columns, options, notes, can_wait=self._sees_all
        )
        self._status = find_status(layout, columns, self._signals, self._worded, options)
        self._signals = {i: name for i, name in self._signals.items() if i not in self._status}
        if self._other_times and label is not None:
            raise DataError(f"a label needs one column of times; see {flag('time_column')}")
        for i in self._other_times:
            notes.say(
                f"Column {i + 1}, {layout.names[i]!r}, was read as the time of the columns after "
                f"it; if one time holds for all, set {flag('time_column')}."
            )

    @property
    def columns(self) -> list[str]:
        return self.pivot.tags if self.pivot else [*self._signals.values(), *self._as_text.values()]

    @property
    def about(self) -> About:
        """The units and descriptions, by column or tag."""
        if self._long:
            return about_tags(self.layout, self._long)
        return about_columns(self.layout, self._signals)

    @cached_property
    def zone(self) -> str | None:
        """The zone that the times show by themselves: in their heading, or the first's offset."""
        return self._times(self._time_columns).own_zone if self._time_columns else None

    @property
    def choices(self) -> dict[str, Any]:
        layout, opened = self._grid.layout, self._opened
        of_text = {
            "encoding": opened.text.encoding,
            "delimiter": {"\t": "tab", " ": "space"}.get(layout.delimiter, layout.delimiter),
            "decimal": self.decimal or ".",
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
        if self.pivot:
            return self.pivot.usual_period
        for block, index in self._indexed_rows([], Notes()):
            return usual_period(nanoseconds(index[block[i].notna()]) for i in self._signals)
        return None

    def blocks(self) -> Iterator[pd.DataFrame]:
        """A column for each signal."""
        if self.pivot:
            return self.pivot.tables(self._long_readings())
        return self._wide_blocks(marks_bad=False)

    def readings(self) -> Iterator[pd.DataFrame]:
        """The `tag` and `value` of each reading, by its time."""
        if self.pivot:
            return in_time_order(self._long_readings(), is_sorted=self.pivot.is_sorted)
        readings = map(stacked, self._wide_blocks(marks_bad=True))
        if not (self.has_readings and self._sees_all):
            return readings
        times = (index for _, index in self._indexed_rows([], Notes()))
        return in_time_order(readings, is_sorted=is_sorted(times))

    def decimal_in(self, lines: list[str]) -> str | None:
        return self._mark_in(self._grid_of(lines), grows=True)

    def more(self, lines: list[str]) -> Iterator[pd.DataFrame]:
        """Further lines, as `readings` if it has those, and else as `blocks`."""
        labels = [*self._as_text, *(self._long.labels if self._long else self._status)]
        grid, clock = self._grid_of(lines), self._time_columns
        for block, index in self._indexed(grid, clock, self.times, labels, self._notes):
            if self._long:
                yield self._long_block(block, index)
            elif self.has_readings:
                yield stacked(self._wide_block(block, index, marks_bad=True))
            else:
                yield self._wide_block(block, index, marks_bad=False)

    def _grid_of(self, lines: list[str]) -> Grid:
        content = io.BytesIO("\n".join([*lines, ""]).encode(errors="replace"))
        layout = replace(self.layout, first_line=1)
        return replace(
            self._grid, text=Text(content, "utf-8", self._notes), layout=layout, goes_on=True
        )

    def _mark_in(self, grid: Grid, grows: bool) -> str | None:
        numeric, kept = [*self._signals, *self._time_columns], self._options.kept.decimal
        return find_decimal(grid, numeric, kept, self._notes, sees_all=not grows)

    @cached_property
    def _numbers(self) -> Numbers:
        return Numbers(self.decimal or ".", self._options, self._notes)

    def _long_readings(self) -> Iterator[pd.DataFrame]:
        return starmap(self._long_block, self._raw_readings(self._notes, is_last_pass=True))

    def _long_block(self, block: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
        columns = self._long or _STACKED
        found = readings_in(block, columns, self._numbers, self.quality, self._notes)
        for i in self._as_text if self._long else ():
            found["asset"] = block[i].fillna("").str.strip().to_numpy()
        return found.set_axis(index)[(found["tag"] != "").to_numpy()]

    def _raw_readings(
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

    def _wide_blocks(self, *, marks_bad: bool) -> Iterator[pd.DataFrame]:
        rows = self._indexed_rows([*self._as_text, *self._status], self._notes, is_last_pass=True)
        blocks = (self._wide_block(block, index, marks_bad=marks_bad) for block, index in rows)
        if not self._time_columns:
            return blocks
        return oldest_first(blocks, self._notes, can_wait=self._sees_all)

    def _wide_block(self, block: pd.DataFrame, index: pd.Index, *, marks_bad: bool) -> pd.DataFrame:
        """With `marks_bad`, a bad reading is BAD, and only the lack of one is NaN."""
        values = {
            name: self._numbers.read(block[i], name, states=i in self._worded)
            for i, name in self._signals.items()
        }
        for i in self._status:
            codes = block[i].dropna().unique()
            bad = block[i].isin([w for w in codes if disowns_row(w, self._options)]).to_numpy()
            self._notes.count_cells("Rows of bad quality, read as missing", block[i][bad])
            for column in values.values():
                column[bad] = np.nan
        for i, name in self._signals.items() if marks_bad else ():
            values[name][np.isnan(values[name]) & block[i].notna().to_numpy()] = BAD
        words = {name: block[i].str.strip().to_numpy() for i, name in self._as_text.items()}
        return pd.DataFrame({**values, **words}, index=index)

    def _indexed_rows(
        self,
        labels: list[int],
        notes: Notes,
        *,
        is_last_pass: bool = False,
        clock: list[int] | None = None,
    ) -> Iterator[tuple[pd.DataFrame, pd.Index]]:
        """A pass over the whole table."""
        clock = clock or self._time_columns
        times = self._times(clock) if clock else None
        if is_last_pass and (pipe := self._opened.pipe):
            pipe.keeps = False
        yield from self._indexed(self._grid, clock, times, labels, notes)

    def _indexed(
        self,
        grid: Grid,
        clock: list[int],
        times: TimeParser | None,
        labels: list[int],
        notes: Notes,
    ) -> Iterator[tuple[pd.DataFrame, pd.Index]]:
        """Blocks of raw cells without the rows that are no samples, and the index of each."""
        rows_read = 0
        for block in grid.blocks(clock + labels, self.decimal or ".", notes):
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
                block = without_summaries(block, self.layout, self._notes)
                index = pd.RangeIndex(rows_read, rows_read + len(block))
            rows_read += len(block)
            if len(block):
                yield block, index

    def _times(self, clock: list[int]) -> TimeParser:
        if self._is_labview:
            return labview.LabviewTimes(self.layout, self.decimal or ".", self._options.zone)
        return time_reader(self._grid, clock, self.decimal or ".", self._options, self._notes)
