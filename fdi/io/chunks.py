"""One or more files in a row, as one stream of blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from fdi.errors import DataError
from fdi.io.formats.sniff import Source, name_of, open_source
from fdi.io.notes import Notes
from fdi.io.options import ReadOptions, in_nanoseconds
from fdi.io.table import TextTable
from fdi.io.time.alignment import Aligner
from fdi.io.time.stamps import SECOND


class Reading:
    """`long_period` lines up long-layout files alone, and only those that need it.

    With `live`, the rows of a pipe come as they arrive.
    """

    def __init__(
        self,
        sources: Source | Sequence[Source],
        options: ReadOptions,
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
        self._rows = 0

    @property
    def notes(self) -> list[str]:
        return [
            f"{name_of(source)}: {sentence}" if len(self.sources) > 1 else sentence
            for source, notes in zip(self.sources, self._notes, strict=False)
            for sentence in notes.sentences()
        ]

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs = {"has_header": self.choices[0]["has_header"], "notes": self.notes}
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
                aligner = self._aligner_for(table, notes)
                if aligner is not self._aligner:
                    yield from self._rest()
                self._aligner = aligner
                self.choices.append({"source": name_of(source), **table.choices})
                names: list[str] = []
                done = 0.0
                for block in table.blocks(aligner.period if aligner else None):
                    names = names or self._joined(block, notes)
                    block = self._continued(block.set_axis(names, axis=1))
                    yield from aligner.add(block, notes) if aligner else [block]
                    advance((share := opened.share_read()) - done)
                    done = share
                if not names:
                    raise DataError(" ".join(["no row could be read.", *notes.sentences()]))
        yield from self._rest()

    def _rest(self) -> Iterator[pd.DataFrame]:
        if self._aligner:
            yield from self._aligner.finish()

    def _aligner_for(self, table: TextTable, notes: Notes) -> Aligner | None:
        pivot, is_asked = table.pivot, self._options.period is not None
        if self.period is None or not (is_asked or pivot):
            if pivot and not pivot.is_complete:
                notes.say("The tags are read at different times; to line them up, set a period.")
            return None
        if self._label is not None and not pivot:
            raise DataError("a table with labels cannot be lined up on a period")
        own = table.usual_period()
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

    def _joined(self, first: pd.DataFrame, notes: Notes) -> list[str]:
        """A file's columns as the files before it spell them, once it is known to follow them."""
        known = {_spelling(name): name for name in self._columns if name not in first}
        names = [known.pop(_spelling(name), name) for name in first.columns]
        if self._last is not None:
            if _kind(first.index) != _kind(self._last):
                raise DataError(
                    f"it has {_kind(first.index)}, but the file before has {_kind(self._last)}"
                )
            if not set(names) & set(self._columns):
                raise DataError("it shares no column with the files before, so cannot follow them")
            if odd := sorted(set(names) ^ set(self._columns)):
                notes.say(f"Not every file has {', '.join(map(repr, odd))}.")
            if isinstance(first.index, pd.DatetimeIndex) and first.index[0] <= self._last[0]:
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


def _spelling(name: str) -> str:
    return "".join(name.split()).casefold()


def _kind(index: pd.Index) -> str:
    if not isinstance(index, pd.DatetimeIndex):
        return "no times"
    return "times with no zone" if index.tz is None else "times with a zone"
