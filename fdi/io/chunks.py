"""One or more files in a row, as one stream of blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdi._util.names import spelling
from fdi.config.reading import ReadOptions
from fdi.errors import DataError
from fdi.io.formats.sniff import Source, name_of, open_source
from fdi.io.layout.units import About
from fdi.io.notes import Notes
from fdi.io.options import Rules, in_nanoseconds
from fdi.io.table import TextTable
from fdi.io.time.alignment import BAD, Aligner, nanoseconds, times_like
from fdi.io.time.scans import NEVER
from fdi.io.time.stamps import SECOND

_GIVEN = set(ReadOptions.model_fields)


class Reading:
    """`long_period` lines up long-layout files alone, and only those that need it.

    With `live`, the rows of a pipe come as they arrive.
    """

    def __init__(
        self,
        sources: Source | Sequence[Source],
        options: Rules,
        *,
        label: str | None = None,
        long_period: str | float | None = None,
        live: bool = False,
    ) -> None:
        self.sources: list[Any] = list(sources) if isinstance(sources, list | tuple) else [sources]
        if not self.sources:
            raise DataError("there are no files to read")
        self._options, self._label, self._live = options, label, live
        self.period = options.period or long_period
        """As asked for; once "auto" has been settled, in seconds."""
        self.choices: list[dict[str, Any]] = []
        """How each file so far was read."""
        self.is_live = False
        self._notes: list[Notes] = []
        self._aligner: Aligner | None = None
        self._columns: list[str] = []
        self._last: pd.Index | None = None
        self._rows, self._latest = 0, NEVER
        self._zone: str | None = None
        self._about: About = {}
        self._given = options.model_dump(mode="json", include=_GIVEN, exclude_defaults=True)

    @property
    def notes(self) -> list[str]:
        return [
            f"{name_of(source)}: {sentence}" if len(self.sources) > 1 else sentence
            for source, notes in zip(self.sources, self._notes, strict=False)
            for sentence in notes.sentences()
        ]

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs = {"has_header": self.choices[0]["has_header"], "notes": self.notes}
        if self._given:
            frame.attrs["reading"] = dict(self._given)
        frame.attrs |= {kind: dict(own) for kind, own in self._about.items() if own}
        if self._zone:
            frame.attrs["zone"] = self._zone
        return frame

    def whole(self) -> pd.DataFrame:
        return self.labelled(pd.concat(self.blocks()))

    def blocks(self, advance: Callable[[float], None] = lambda _: None) -> Iterator[pd.DataFrame]:
        """`advance` is told of each further share of a file that has been read."""
        for source in self.sources:
            self._notes.append(notes := Notes())
            with open_source(source, self._options, notes, live=self._live) as opened:
                self.is_live = opened.pipe is not None
                table = TextTable(opened, self._options, notes, self._label)
                if table.has_readings:  # which any command lines up, so the detector need not say
                    self._given.pop("period", None)
                self._about = {k: own | self._about.get(k, {}) for k, own in table.about.items()}
                aligner = self._aligner_for(table, notes)
                if aligner is not self._aligner:
                    yield from self._rest()
                self._aligner = aligner
                self.choices.append({"source": name_of(source), **table.choices})
                self._zone = self._zone or (None if self.is_live else table.zone)
                done, is_empty = 0.0, True
                for block in (
                    self._lined_up(table, aligner, notes)
                    if aligner
                    else self._rows_of(table, notes)
                ):
                    is_empty = False
                    if len(block):
                        yield block
                    advance((share := opened.share_read()) - done)
                    done = share
                if is_empty:
                    raise DataError(" ".join(["no row could be read.", *notes.sentences()]))
        yield from self._rest()

    def _rows_of(self, table: TextTable, notes: Notes) -> Iterator[pd.DataFrame]:
        names: list[str] = []
        for block in table.blocks():
            names = names or self._joined(table.columns, block.index, notes)
            yield self._continued(block.set_axis(names, axis=1))

    def _lined_up(self, table: TextTable, aligner: Aligner, notes: Notes) -> Iterator[pd.DataFrame]:
        options, places = self._options, None
        for readings in table.readings():
            if readings.empty:
                continue
            if places is None:
                names = self._joined(table.columns, readings.index, notes)
                places = pd.Index(self._columns).get_indexer(pd.Index(names))
                aligner.expect([options.is_paced(name) for name in self._columns])
                is_wanted = np.array([options.wants(name) for name in self._columns])
                is_wanted |= not is_wanted.any()
            self._last, stamps = readings.index[-1:], nanoseconds(readings.index)
            tags = places[pd.Index(table.columns).get_indexer(pd.Index(readings["tag"]))]
            # The latest reading's row stays open, and so does one that it may go back to.
            opened = -((aligner.scans.reach - np.append(self._latest, stamps)) // aligner.period)
            is_late = -(-stamps // aligner.period) < np.maximum.accumulate(opened)[:-1]
            if is_late.any():
                first, count = readings.index[is_late][0], len(np.unique(stamps[is_late]))
                notes.count_at("Skipped late rows, to line the tags up", first, count)
            kept, self._latest = ~is_late & is_wanted[tags], max(self._latest, int(stamps.max()))
            aligner.add(stamps[kept], tags[kept], readings["value"].fillna(BAD).to_numpy()[kept])
            yield pd.DataFrame()  # to tell of the progress
            yield from self._aligned(int(opened.max()) - 1)

    def _aligned(self, through: int) -> Iterator[pd.DataFrame]:
        aligner, like = self._aligner, self._last
        if aligner is None or like is None:
            return
        last = aligner.closed
        for rows, values in aligner.rows(through):
            before = np.append(rows[0] if last is None else last, rows[:-1])
            if len(gaps := before[rows - before > 1]):
                first = times_like(like, gaps[:1] * aligner.period)[0]
                self._notes[-1].count_at("Silences of all tags, left as gaps", first, len(gaps))
            last = rows[-1]
            yield pd.DataFrame(values, times_like(like, rows * aligner.period), self._columns)

    def _rest(self) -> Iterator[pd.DataFrame]:
        if self._aligner and len(rows := self._aligner.open_rows):
            yield from self._aligned(int(rows.max()))
        self._latest = NEVER

    def _aligner_for(self, table: TextTable, notes: Notes) -> Aligner | None:
        pivot, is_asked = table.pivot, self._options.period is not None
        if self.period is None or not (is_asked or table.has_readings):
            if table.has_readings and not (pivot and pivot.is_complete):
                notes.say("The tags are read at different times; to line them up, set a period.")
            return None
        if self._label is not None and not pivot:
            raise DataError("a table with labels cannot be lined up on a period")
        if not table.choices["time_columns"]:
            raise DataError("there are no times, so the rows cannot be lined up on a period")
        own = table.usual_period() if pivot or self.period == "auto" else None
        period = own if self.period == "auto" else in_nanoseconds(self.period)
        if period is None:
            return None
        self.period = period / SECOND
        if self._aligner is None and not is_asked and pivot and pivot.is_complete and own == period:
            return None
        notes.say(
            f"The tags were lined up every {period / SECOND:g} s, each holding its last reading."
        )
        hold = self._options.max_hold
        return self._aligner or Aligner(period, None if hold is None else in_nanoseconds(hold))

    def _joined(self, columns: list[str], first: pd.Index, notes: Notes) -> list[str]:
        """A file's columns as the files before it spell them, once it is known to follow them."""
        renamed = self._options.matcher.renamed(columns)
        for column, signal in renamed.items():
            notes.say(f"{column!r} was read as the signal {signal!r}.")
        columns = [renamed.get(name, name) for name in columns]
        known = {spelling(name): name for name in self._columns if name not in columns}
        names = [known.pop(spelling(name), name) for name in columns]
        if self._last is not None:
            if _kind(first) != _kind(self._last):
                raise DataError(
                    f"it has {_kind(first)}, but the file before has {_kind(self._last)}"
                )
            if not set(names) & set(self._columns):
                raise DataError("it shares no column with the files before, so cannot follow them")
            if odd := sorted(set(names) ^ set(self._columns)):
                notes.say(f"Not every file has {', '.join(map(repr, odd))}.")
            if isinstance(first, pd.DatetimeIndex) and first[0] <= self._last[0]:
                notes.say("It starts before the file before it ends; files are read as listed.")
        self._columns = list(dict.fromkeys(self._columns + names))
        return names

    def _continued(self, block: pd.DataFrame) -> pd.DataFrame:
        if not isinstance(block.index, pd.DatetimeIndex):
            block.index = pd.RangeIndex(self._rows, self._rows + len(block))
        self._rows, self._last = self._rows + len(block), block.index[-1:]
        if list(block.columns) == self._columns:
            return block
        return block.reindex(columns=self._columns)


def _kind(index: pd.Index) -> str:
    if not isinstance(index, pd.DatetimeIndex):
        return "no times"
    return "times with no zone" if index.tz is None else "times with a zone"
