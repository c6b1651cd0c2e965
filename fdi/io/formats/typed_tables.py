"""Workbooks, Parquet and JSON Lines, copied out as CSV so that one set of rules reads them all."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import chain
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fdi.errors import DataError, suggest
from fdi.io.formats.json_lines import JsonLines
from fdi.io.formats.text import Text
from fdi.io.layout.header import MOST_COLUMNS
from fdi.io.notes import Notes

MOST_SHEET_CELLS = 50_000_000
LARGEST_WORKBOOK = 2 * 10**9
_CELLS_PER_BATCH = 1 << 20
_EXTENT = re.compile(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"')


class Copy:
    """The CSV copy of a typed table."""

    def __init__(self, spool: IO[bytes], decimal: str | None, notes: Notes) -> None:
        self._spool, self._mark, self._notes = spool, decimal or ".", notes
        self.decimal: str | None = None  # set once a true number has been written with a mark

    def workbook(self, binary: IO[bytes], sheet: str | None, kept: str | None) -> str:
        """Copy one sheet, and give its name."""
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            _refuse_huge_workbook(binary)
            binary.seek(0)
            book = CalamineWorkbook.from_filelike(binary)
            names = book.sheet_names
            sheet = sheet or (kept if kept in names else None)
            if sheet is not None and sheet not in names:
                raise DataError(f"there is no sheet {sheet!r}; {suggest(sheet, names)}")
            for name in names if sheet is None else [sheet]:
                cells = book.get_sheet_by_name(name)
                if cells.height > 1:
                    break
            else:
                raise DataError("there is no table in the sheet")
            self._write(cells.iter_rows())
        except (CalamineError, zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
            raise DataError(
                f"cannot read this as an Excel workbook ({error}); unpack a zip archive first"
            ) from None
        if sheet is None and len(names) > 1:
            self._notes.say(
                f"Read sheet {name!r}, of {', '.join(map(repr, names))}; "
                "for another, set --sheet (sheet= in Python)."
            )
        return name

    def parquet(self, binary: IO[bytes]) -> None:
        from pyarrow.parquet import ParquetFile

        try:
            file = ParquetFile(binary, pre_buffer=False, buffer_size=1 << 16)
            _refuse_too_wide(len(file.schema_arrow))
            rows = _CELLS_PER_BATCH // max(len(file.schema_arrow), 1)
            for number, batch in enumerate(file.iter_batches(rows, use_threads=False)):
                named = zip(batch.schema.names, batch.columns, strict=True)
                kept = [(name, c) for name, c in named if self._is_plain(name, c.type)]
                table = pa.table([self._column(c) for _, c in kept], [name for name, _ in kept])
                options = pyarrow.csv.WriteOptions(include_header=number == 0)
                pyarrow.csv.write_csv(table, self._spool, options)
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"cannot read this as Parquet ({error})") from None

    def json_lines(self, text: Text, lines: JsonLines) -> None:
        keys: dict[str, None] = {}
        for record in _records(text, lines, Notes()):
            keys |= dict.fromkeys(record)
            _refuse_too_wide(len(keys))
        if not keys:
            raise DataError("this is not JSON Lines, which has one whole object on each line")
        rows = ([record.get(key) for key in keys] for record in _records(text, lines, self._notes))
        self._write(chain([list(keys)], rows))

    def _write(self, rows: Iterable[list[Any]]) -> None:
        stream = io.TextIOWrapper(self._spool, "utf-8", "replace", newline="")
        try:
            csv.writer(stream).writerows(map(self._cell, row) for row in rows)
        finally:
            stream.detach()

    def _cell(self, value: object) -> str:
        if isinstance(value, float):
            if value.is_integer() and abs(value) < 1e19:
                return str(int(value))
            self.decimal = self._mark
            return repr(value).replace(".", self._mark)
        if isinstance(value, timedelta):
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return "nan" if value is None else str(value)

    def _is_plain(self, name: str, kind: Any) -> bool:
        if pa.types.is_nested(kind) or pa.types.is_binary(kind):
            self._notes.say(f"Left out column {name!r}, which holds no plain values.")
            return False
        return not (name.startswith("__index_level_") and pa.types.is_integer(kind))

    def _column(self, column: Any) -> Any:
        kind = column.type
        if pa.types.is_duration(kind):
            return column.cast(pa.int64()).cast(pa.timestamp(kind.unit))
        if pa.types.is_decimal(kind) or (pa.types.is_integer(kind) and column.null_count):
            column = column.cast(pa.float64(), safe=False)
        if not pa.types.is_floating(column.type):
            return column
        self.decimal, column = self._mark, column.fill_null(float("nan"))
        if self._mark == ".":
            return column
        return pc.replace_substring(column.cast(pa.string()), ".", self._mark)


def _records(text: Text, lines: JsonLines, notes: Notes) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(chain.from_iterable(text.batches()), 1):
        try:
            rows = lines.rows(line)
        except DataError as error:
            raise DataError(f"line {number}{str(error).removeprefix('it')}") from None
        if rows is not None:
            yield from rows
        elif line.strip():
            notes.count("Skipped lines that are not a JSON object", number, line)
        else:
            notes.count("Skipped empty rows", number)


def _refuse_too_wide(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise DataError(f"there are more than {MOST_COLUMNS:,} columns")


def _refuse_huge_workbook(binary: IO[bytes]) -> None:
    """A sheet is held whole, out to its farthest cell."""
    if not zipfile.is_zipfile(binary):
        return
    with zipfile.ZipFile(binary) as archive:
        if sum(part.file_size for part in archive.infolist()) > LARGEST_WORKBOOK:
            raise DataError(f"the workbook unpacks to over {LARGEST_WORKBOOK:,} bytes; save as CSV")
        for name in archive.namelist():
            with archive.open(name) as part:
                extent = _EXTENT.search(part.read(4096))
            if extent:
                width = sum((c - 64) * 26**i for i, c in enumerate(reversed(extent[1])))
                if width * int(extent[2]) > MOST_SHEET_CELLS:
                    raise DataError(f"a sheet spans over {MOST_SHEET_CELLS:,} cells; save as CSV")
