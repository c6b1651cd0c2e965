"""Events and traces as CSV or Parquet, written piece by piece.

A run that stops on an error therefore leaves the rows so far. CSV is UTF-8 with a byte-order mark,
and its names are made safe for spreadsheets. Parquet keeps names exactly.
"""

import csv
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from fdi.errors import FdiError
from fdi.events import DiagnosisEvent, Event
from fdi.report.run import Run
from fdi.report.text import printable

if TYPE_CHECKING:
    import pandas as pd


_EVENT_COLUMNS = {
    "type": "string",
    "detector": "string",
    "index": "Int64",
    "time": "time",
    "monitor": "string",
    "statistic": "float64",
    "threshold": "float64",
    "onset_index": "Int64",
    "onset_time": "time",
    "fault": "string",
    "probability": "float64",
    "size": "float64",
    "size_low": "float64",
    "size_high": "float64",
    "profile": "string",
    "signal": "string",
    "problem": "string",
}


def events_table(result: Run) -> "pd.DataFrame":
    return table_of_events(result.events, result._context.zone)


def table_of_events(events: Sequence[Event], zone: tzinfo | None) -> "pd.DataFrame":
    """A row for each event; a diagnosis gives its best candidate."""
    import pandas as pd

    rows = [_cells(event) for event in events]
    columns: dict[str, Any] = {}
    for name, dtype in _EVENT_COLUMNS.items():
        cells: Any = [row[name] for row in rows]
        if dtype == "time":
            columns[name] = pd.to_datetime(cells, utc=True).as_unit("us").tz_convert(zone)
        else:
            columns[name] = pd.Series(cells, dtype=dtype)
    return pd.DataFrame(columns)


def trace_table(result: Run) -> "pd.DataFrame":
    """The trace after the columns `index` and, if the data have times, `time`."""
    import pandas as pd

    context = result._context
    columns: dict[str, Any] = {"index": pd.RangeIndex(len(context.values)) + context.first}
    if context.nanoseconds is not None:
        times = pd.DatetimeIndex(context.nanoseconds.view("datetime64[ns]"), tz="UTC")
        columns["time"] = times.as_unit("us").tz_convert(context.zone)
    return pd.DataFrame(columns | result._columns, copy=False)


def _cells(event: Event) -> dict[str, Any]:
    cells = {name: getattr(event, name, None) for name in _EVENT_COLUMNS}
    if isinstance(event, DiagnosisEvent):
        best = event.candidates[0]
        cells |= {name: getattr(best, name) for name in ("fault", "probability", "size", "profile")}
        cells["size_low"], cells["size_high"] = best.interval or (None, None)
    return cells


class TableWriter:
    """Appends tables with the same columns to one file, whose suffix gives the format."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, suffix = Path(path), Path(path).suffix.lower()
        if suffix not in (".csv", ".parquet"):
            raise FdiError(f"cannot write {path}: the name must end in .csv or .parquet")
        self._append = self._write_csv if suffix == ".csv" else self._write_parquet
        self._file: Any = None

    def write(self, table: "pd.DataFrame") -> None:
        with self._explained():
            self._append(table)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            with self._explained():
                self._file.close()

    def _write_parquet(self, table: "pd.DataFrame") -> None:
        import pyarrow.parquet

        piece = pyarrow.Table.from_pandas(table, preserve_index=False)
        if self._file is None:
            self._file = pyarrow.parquet.ParquetWriter(self._path, piece.schema)
        if len(piece):
            self._file.write_table(piece.cast(self._file.schema))

    def _write_csv(self, table: "pd.DataFrame") -> None:
        if self._file is None:
            # The mark tells a spreadsheet that the names are in UTF-8.
            self._file = self._path.open("w", encoding="utf-8-sig", newline="")
            header = csv.writer(self._file, lineterminator="\n")
            header.writerow(map(_as_text, table.columns))
        names = [str(name) for name, dtype in table.dtypes.items() if dtype == "string"]
        texts = {name: table[name].map(_as_text, na_action="ignore") for name in names}
        table.assign(**texts).to_csv(self._file, header=False, index=False, lineterminator="\n")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FdiError(f"cannot write {self._path}: {error.strerror or error}") from error


def _as_text(name: str) -> str:
    """An apostrophe wherever a spreadsheet could begin a formula. Some split cells at `;`."""
    parts = printable(name).split(";")
    return ";".join("'" * part.lstrip(' "').startswith(tuple("=+-@")) + part for part in parts)
