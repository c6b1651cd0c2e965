"""Lines of a growing file as messages. The first lines settle how the rest are read."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from typing import Any

from fdi.contracts import Message
from fdi.errors import DataError
from fdi.io import ReadOptions
from fdi.io.formats.text import LONGEST_LINE
from fdi.io.formats.typed_tables import DEEPEST_RECORD
from fdi.io.layout.header import HEAD_LINES
from fdi.live.line_parser import LiveTable, spelling

_ROWS_KEPT = 40
_ROWS_THAT_PROVE_A_MISTAKE = 10


class Lines:
    """The `LineParser` that sources are given."""

    def __init__(self, signals: tuple[str, ...], options: ReadOptions) -> None:
        self._signals, self._options = signals, options
        self.load(None)

    def save(self) -> Any:
        return {
            "head": list(self._head),
            "waiting": list(self._waiting),
            "is_new_file": self._is_new_file,
            "clock": self._table and self._table.clock,
            "decimal": self._table and self._table.decimal,
        }

    def load(self, saved: Any) -> None:
        saved = saved or {"head": [], "waiting": [], "is_new_file": False}
        self._head: list[str] = saved["head"]
        self._waiting: list[str] = list(saved["waiting"])
        self._is_new_file: bool = saved["is_new_file"]
        self._keys: list[str] = []
        self._table: LiveTable | None = None
        if self._head:
            self._table = self._table_of(self._head)
            self._table.clock = saved["clock"]
            self._table.decimal = self._table.decimal or saved.get("decimal")

    def restart(self) -> None:
        self._is_new_file, self._waiting = self._table is not None, []

    def parse(self, lines: Sequence[bytes], is_last: bool) -> Iterator[Message]:
        if self._table is None and any(len(line) > LONGEST_LINE for line in lines):
            raise DataError(f"it starts with a line of over {LONGEST_LINE:,} bytes, so is no table")
        self._waiting += map(self._decoded, lines)
        if self._is_new_file:
            self._judge_new_file()
        if not self._is_new_file and (table := self._table or self._settle(is_last)):
            waiting, self._waiting = self._waiting, []
            yield from table.messages([self._cells(line) for line in waiting if line.strip()])

    def _judge_new_file(self) -> None:
        """It is read like the last if it has the same header, or none."""
        assert self._table is not None
        for line in self._waiting:
            if line.strip() and not self._table.is_heading(cells := self._cells(line)):
                self._is_new_file = False
                if not self._table.is_row(cells):
                    self._head, self._table = [], None
                return

    def _settle(self, is_last: bool) -> LiveTable | None:
        lines = self._waiting
        try:
            table = self._table_of(lines[:HEAD_LINES])
            head = lines[: table.first_line + _ROWS_KEPT]
            table = self._table_of(head)  # just as it will be after a restart
        except DataError:
            if len(lines) > (1 if is_last else _ROWS_THAT_PROVE_A_MISTAKE):
                raise
            return None
        if not (table.has_header or is_last or len(lines) > _ROWS_THAT_PROVE_A_MISTAKE):
            return None
        self._head, self._table = head, table
        return table

    def _table_of(self, head: list[str]) -> LiveTable:
        self._keys, options = [], self._options
        if "".join(head).lstrip().startswith("{"):
            records = list(filter(None, map(_record, head)))
            keys = list(dict.fromkeys(key for record in records for key in record))
            present, wanted = set(map(spelling, keys)), set(map(spelling, self._signals))
            if present & wanted:  # the others may not have been heard from yet
                keys += [name for name in self._signals if spelling(name) not in present]
            text = io.StringIO()
            csv.writer(text).writerows([keys, *([r.get(k, "") for k in keys] for r in records)])
            self._keys, head = keys, text.getvalue().splitlines()
            options = options.model_copy(update={"delimiter": ",", "header": 1})
        return LiveTable(head, self._signals, options)

    def _cells(self, line: str) -> list[str]:
        assert self._table is not None
        if not self._keys:
            return self._table.split(line)
        record = _record(line)
        return [record.get(key, "") for key in self._keys] if record else []

    def _decoded(self, line: bytes) -> str:
        if line.startswith((b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15")):
            raise DataError("only CSV and JSON Lines can be followed: not packed, and not UTF-16")
        try:
            text = line.decode(self._options.encoding or "utf-8")
        except UnicodeError:
            text = line.decode("cp1252", "replace")
        return text.replace("\ufeff", "").replace("\0", " ").rstrip("\r\n")


def _record(line: str) -> dict[str, str]:
    try:
        return dict(_flattened(json.loads(line), "", 1))
    except (ValueError, AttributeError, RecursionError):
        return {}


def _flattened(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth < DEEPEST_RECORD:
            yield from _flattened(value, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, "nan" if value is None else str(value)
