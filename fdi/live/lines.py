"""The lines of a growing file, handed to the reader of tables. The first settle how it reads."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi._util.names import folded
from fdi.contracts import FloatArray, Message, Reading
from fdi.contracts.source import RowBlock
from fdi.errors import DataError
from fdi.io.formats.json_lines import JsonLines
from fdi.io.formats.sniff import Opened
from fdi.io.formats.text import LONGEST_LINE, Text
from fdi.io.layout.header import HEAD_LINES
from fdi.io.messages import Messages
from fdi.io.notes import Notes, quote
from fdi.io.options import Rules
from fdi.io.table import TextTable
from fdi.io.values.quality import QUALITY
from fdi.observations.samples import read_block, times_of

UNREADABLE = "unreadable_line"
_NO_ROW = "it has the wrong number of cells, or no valid time"
_ROWS_KEPT, _LONGEST_HEAD = 40, HEAD_LINES - 10
_ROWS_THAT_PROVE_A_MISTAKE, _FEWEST_ROWS_IN_A_BLOCK = 10, 16
_PRINTABLE = bytes([9, *range(32, 127)])


class Lines:
    """The `LineParser` that sources are given."""

    def __init__(self, options: Rules) -> None:
        self._options, self._json = options, JsonLines(options)
        self._tags, self.notes = Messages(options), Notes()
        self.load(None)

    def save(self) -> Any:
        table = self._table
        return {
            "head": list(self._head),
            "waiting": list(self._waiting),
            "is_new_file": self._is_new_file,
            "clock": table.times.save() if table and table.times else None,
            "decimal": self._decimal,
            "tags": self._tags.save(),
            "quality": table and dict(table.quality.learned),
        }

    def load(self, saved: Any) -> None:
        saved = saved or {"head": [], "waiting": [], "is_new_file": False}
        self._head: list[str] = list(saved["head"])
        self._waiting: list[str] = list(saved["waiting"])
        self._is_new_file: bool = saved["is_new_file"]
        self._decimal: str | None = self._options.decimal or saved.get("decimal")
        self._keys: list[str] = []
        self._tags.load(saved.get("tags"))
        self._table = table = self._table_of(self._head) if self._head else None
        if table and table.times and saved["clock"]:
            table.times.load(saved["clock"])
        if table and saved.get("quality"):
            table.quality.learned = dict(saved["quality"])

    def restart(self) -> None:
        self._is_new_file, self._waiting = self._table is not None, []

    def parse(
        self, lines: Sequence[bytes], is_last: bool, *, in_blocks: bool = False
    ) -> Iterator[Message]:
        if self._table is None and any(len(line) > LONGEST_LINE for line in lines):
            raise DataError(f"it starts with a line of over {LONGEST_LINE:,} bytes, so is no table")
        is_plain = not (self._options.encoding or b"".join(lines).translate(None, _PRINTABLE))
        self._waiting += map(bytes.decode if is_plain else self._decoded, lines)
        if self._is_new_file:
            self._judge_new_file()
        is_first = self._table is None
        if not self._is_new_file and (self._table or self._settle(is_last)):
            waiting, self._waiting = self._waiting, []
            self._widen_head(waiting[len(self._head) :] if is_first else waiting)
            for is_whole, run in groupby(self._data_among(waiting), self._is_whole):
                own = list(run)
                for message in self._messages(own) if is_whole else map(_skipped, own):
                    block = message.block
                    if block is None or (in_blocks and len(block) >= _FEWEST_ROWS_IN_A_BLOCK):
                        yield message
                    else:
                        yield from block.messages()

    def _widen_head(self, lines: list[str]) -> None:
        """Until it has its rows, and for a field that matters and has not been seen before."""
        assert self._table is not None
        layout, before = self._table.layout, self.save()
        room = max(layout.first_line + _ROWS_KEPT - len(self._head), 0)
        more, known = [line for line in lines[:room] if self._is_whole(line)], set(self._keys)
        if self._keys and not known >= set(filter(self._matters, self._json.keys(lines))):
            for line in lines:
                if new := set(filter(self._matters, self._json.keys([line]))) - known:
                    more, known = [*more, line], known | new
        if more and len(self._head) < _LONGEST_HEAD:
            with suppress(DataError):
                self.load(before | {"head": self._head + more})
                if self._table and self._table.layout.first_line == layout.first_line:
                    return
            self.load(before)

    def _matters(self, key: str) -> bool:
        return bool(
            key == self._options.by
            or self._options.matcher.match(key)
            or QUALITY.fullmatch(folded(key))
        )

    def _data_among(self, lines: list[str]) -> list[str]:
        assert self._table is not None
        headings = [] if self._keys else self._head[: self._table.layout.first_line - 1]
        return [line for line in lines if line.strip() and line not in headings]

    def _is_whole(self, line: str) -> bool:
        return len(line) < LONGEST_LINE and (bool(self._keys) or line.count('"') % 2 == 0)

    def _judge_new_file(self) -> None:
        """It is read like the last if it has the same header, or none."""
        if not (first := self._data_among(self._waiting)[:1]):
            return
        self._is_new_file = False
        before = self.save()
        found = list(self._messages(first)) if self._is_whole(first[0]) else []
        self.load(before)
        cells = (m.block.values if m.block else list(m.values.values()) for m in found)
        if not any(np.isfinite(own).any() for own in cells):
            self.load({"head": [], "waiting": self._waiting, "is_new_file": False})

    def _settle(self, is_last: bool) -> bool:
        lines = self._waiting
        is_enough = is_last or len(lines) > _ROWS_THAT_PROVE_A_MISTAKE
        try:
            first = self._table_of(lines[:HEAD_LINES]).layout.first_line
            table = self._table_of(head := lines[: first + _ROWS_KEPT])  # as after a restart
            if not table.has_readings:
                self._values(table, pd.DataFrame(columns=table.columns))
        except DataError:
            if is_enough and len(lines) > 1:
                raise
            return False
        # One full row under a header leaves nothing open; readings and empty cells may.
        is_plain = (
            table.has_header and not table.has_readings and all(map(all, table.layout.sample))
        )
        if self._keys and len(self._keys) > len(self._json.keys(head)):  # another device's to come
            is_plain, is_enough = False, is_last or len(lines) >= _ROWS_KEPT
        if is_plain or is_enough:
            self._head, self._table = head, table
        return self._table is not None

    def _table_of(self, head: list[str]) -> TextTable:
        self._keys = []
        options = self._options.model_copy(update={"decimal": self._decimal})
        delimiter, header = options.delimiter, options.header
        if "".join(head).lstrip().startswith("{"):
            keys = self._json.keys(head)
            heard = {match.signal for key in keys if (match := options.matcher.match(key))}
            # The others may not have been heard from yet.
            self._keys = keys + [name for name in options.expected if heard and name not in heard]
            head, delimiter, header = [*_as_csv([self._keys]), *self._rows(head)], ",", 1
        content = io.BytesIO("\n".join(head).encode(errors="replace"))
        opened = Opened(
            Text(content, "utf-8", self.notes), content, delimiter=delimiter, header=header
        )
        return TextTable(opened, options, self.notes, options.by, grows=True)

    def _rows(self, lines: list[str]) -> list[str]:
        if not self._keys:
            return lines
        return _as_csv(self._json.cells(lines, self._keys))

    def _messages(self, lines: list[str]) -> Iterator[Message]:
        """Lines that cannot be read together are halved, until the one at fault stands alone."""
        assert self._table is not None
        before, rows, is_mark_known = self.save(), self._rows(lines), self._decimal is not None
        try:
            if not is_mark_known and (mark := self._table.decimal_in(rows)):
                self.load(before := before | {"decimal": mark})
            is_mark_known = True
            blocks = list(self._table.more(rows))
        except DataError as error:
            if before["clock"] and self._table.times:
                self._table.times.load(before["clock"])
            if half := len(lines) // 2:
                yield from self._messages(lines[:half])
                yield from self._messages(lines[half:])
            elif is_mark_known:
                yield _skipped(lines[0], f" ({error})")
            else:
                raise
            return
        for _, alike in groupby(blocks, lambda block: block.index.dtype):
            block = pd.concat(alike)  # so that each asset's rows go together
            yield from (
                self._readings(block) if self._table.has_readings else self._whole_rows(block)
            )
        if not self._table.has_readings or self._table.is_long:
            unread = max(len(rows), len(lines)) - sum(map(len, blocks))
            yield from [Message(problem=UNREADABLE, reason=_NO_ROW)] * unread

    def _readings(self, block: pd.DataFrame) -> Iterator[Message]:
        assert self._table is not None
        if not self._table.is_long:
            block = block[block["tag"].isin(filter(self._options.wants, block["tag"].unique()))]
        if len(block) >= _FEWEST_ROWS_IN_A_BLOCK and (taken := self._tags.take_table(block)):
            yield Message(block=taken)
            return
        columns = (block[name].tolist() for name in ("tag", "value", "is_bad"))
        rows = zip(_times(block), _assets(block, "asset").tolist(), *columns, strict=True)
        for time, asset, tag, value, is_bad in rows:
            yield self._tags.take([Reading(tag, value, time, "bad" if is_bad else None)], "", asset)

    def _whole_rows(self, block: pd.DataFrame) -> Iterator[Message]:
        assert self._table is not None
        stamps, zone = times_of(block[[]]) or (None, None)
        assets = None if self._options.by is None else _assets(block, self._options.by)
        values = self._values(self._table, block)
        yield Message(block=RowBlock(self._options.expected, values, stamps, zone, assets))

    def _values(self, table: TextTable, block: pd.DataFrame) -> FloatArray:
        block = block.rename(columns=self._options.matcher.renamed(table.columns))
        block.attrs["has_header"] = table.has_header
        return read_block(block, self._options.expected).values

    def _decoded(self, line: bytes) -> str:
        if line.startswith((b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15")):
            raise DataError("only CSV and JSON Lines can be followed: not packed, and not UTF-16")
        try:
            text = line.decode(self._options.encoding or "utf-8")
        except UnicodeError:
            text = line.decode(self._options.kept.encoding or "cp1252", "replace")
        return text.replace("\ufeff", "").replace("\0", " ").rstrip("\r\n")


def _times(block: pd.DataFrame) -> list[Any]:
    if isinstance(block.index, pd.DatetimeIndex):
        return list(block.index.as_unit("us").to_pydatetime())
    return [None] * len(block)


def _assets(block: pd.DataFrame, column: str | None) -> NDArray[np.object_]:
    return (
        block[column].fillna("").to_numpy(object)
        if column in block
        else np.full(len(block), "", object)
    )


def _skipped(line: str, why: str = "") -> Message:
    return Message(problem=UNREADABLE, reason=f"{quote(line)} is no row of the table{why}")


def _as_csv(rows: list[list[str]]) -> list[str]:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [[" ".join(c.splitlines()) for c in row] for row in rows]
    )
    return text.getvalue().split("\n")[:-1]
