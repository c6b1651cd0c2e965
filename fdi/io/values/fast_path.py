"""The fast way through text that holds no surprises. Whatever it declines is read cell by cell."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from fdi.io.time.stamps import DateOrder, midnight, split_stamp

NO_VALUE = ["", "NaN", "nan"]


class PlainRows:
    """Parses pieces in which every line is one full row."""

    def __init__(
        self,
        delimiter: str,
        width: int,
        columns: Collection[int],
        as_text: Collection[int],
        decimal: str,
    ) -> None:
        self._delimiter, self._width, self._decimal = delimiter, width, decimal
        self._columns, self._as_text = sorted(columns), set(as_text)
        self._worded: set[int] = set()  # signals that had words among their numbers last time
        self._empty_or_comment = re.compile(rf'\n[{re.escape(delimiter)} \t"]*+[#\n]')

    def parse(self, piece: str) -> pd.DataFrame | None:
        first = piece[: piece.find("\n") + 1]
        if self._delimiter == " " or any(map(self._empty_or_comment.search, ("\n" + first, piece))):
            return None
        is_quoted = '"' in piece
        if is_quoted and f"{self._delimiter} " in piece:
            return None
        content = piece.encode()
        trailing = first.count(self._delimiter) == self._width and first[-2] == self._delimiter
        table = self._table(content, self._as_text | self._worded, trailing)
        if table is None:
            table = self._table(content, self._columns, trailing)
        if table is None or (is_quoted and len(table) != piece.count("\n")):
            return None
        cells = {i: table[str(i)] for i in self._columns}
        texts = (i for i in self._columns if cells[i].type == pa.string())
        self._worded = {i for i in texts if i not in self._as_text and _has_words(cells[i])}
        return pd.DataFrame({i: column.to_pandas() for i, column in cells.items()}, copy=False)

    def _table(self, content: bytes, as_text: Collection[int], trailing: bool) -> Any:
        types = {str(i): pa.string() if i in as_text else pa.float64() for i in self._columns}
        if trailing:
            types[str(self._width)] = pa.null()
        names = [str(i) for i in range(self._width + trailing)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(content) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    include_columns=list(types),
                    null_values=NO_VALUE,
                    strings_can_be_null=True,
                    decimal_point=self._decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        # Other spellings of NaN, such as a logger's NAN, are words to be counted.
        floats = (column for column in table.columns if column.type == pa.float64())
        return None if any(pc.any(pc.is_nan(column)).as_py() for column in floats) else table


def _has_words(cells: Any) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, r"[^-+\d.,eE]")).as_py())


def plain_numbers(cells: pd.Series, decimal: str) -> NDArray[np.float64]:
    """The cells that are simply numbers; NaN for the others."""
    try:
        text = pa.array(cells, pa.large_string(), from_pandas=True)
    except pa.ArrowException:
        return np.full(len(cells), np.nan)
    is_plain = pc.match_substring_regex(text, rf"^-?\d+([{decimal}]\d+)?([eE][-+]?\d\d?)?$")
    text = pc.if_else(is_plain, text, None)
    text = text if decimal == "." else pc.replace_substring(text, decimal, ".")
    return np.array(text.cast(pa.float64()).to_numpy(zero_copy_only=False))


def plain_times(cells: pd.Series, order: DateOrder, zoned: bool) -> NDArray[np.int64] | None:
    """Nanoseconds from the epoch, if every cell is a date and then an ISO 8601 time of day."""
    text = pa.array(cells, pa.large_string(), from_pandas=True)
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    if (times := _iso_times(text, zoned)) is not None:
        return times
    parts = pc.split_pattern(text, " ", max_splits=1)
    if pc.min(pc.list_value_length(parts)).as_py() != 2:
        return None
    dates = pc.list_element(parts, 0).dictionary_encode()
    stamps = map(split_stamp, dates.dictionary.to_pylist())
    days = [midnight(s.date, order) if s and s.date and s.clock is None else None for s in stamps]
    on_day_zero = pc.utf8_replace_slice(pc.list_element(parts, 1), 0, 0, "1970-01-01T")
    if None in days or (clocks := _iso_times(on_day_zero, zoned)) is None:
        return None
    return np.asarray(np.array(days, np.int64)[dates.indices.to_numpy()] + clocks)


def _iso_times(text: Any, zoned: bool) -> NDArray[np.int64] | None:
    kind = pa.timestamp("ns", "UTC" if zoned else None)
    if pc.min(pc.binary_length(text)).as_py() < len("2024-03-14T18:00"):
        return None
    try:
        text[:1].cast(kind)  # failing on every cell is slow
        return np.array(text.cast(kind).cast(pa.int64()))
    except pa.ArrowInvalid:
        return None
