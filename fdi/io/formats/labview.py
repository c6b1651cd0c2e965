"""LabVIEW measurement files, which keep the start time and the period above the table."""

import numpy as np
import pandas as pd

from fdi.errors import DataError
from fdi.io.layout.header import Layout
from fdi.io.notes import quote
from fdi.io.time.index import CountedTimeParser, TimeParser, WallClock
from fdi.io.time.stamps import midnight, split_stamp
from fdi.io.values.cells import to_number

_SIGNATURE = "LabVIEW Measurement"
_X = "X_Value"


def header_line(head: list[str]) -> int | None:
    """The line that names the channels, if this is a LabVIEW file."""
    if not head or not head[0].startswith(_SIGNATURE):
        return None
    return next((number for number, line in enumerate(head, 1) if line.startswith(_X)), None)


def x_columns(layout: Layout) -> list[int]:
    """The time columns of a LabVIEW file: one, or one to a channel. Other files have none."""
    if not layout.above or layout.above[0].cells[:1] != [_SIGNATURE]:
        return []
    return [i for i, name in enumerate(layout.header or ()) if name == _X]


class LabviewTimes(TimeParser):
    """Seconds from the start: those in the first column or, if it is empty, evenly spaced."""

    def __init__(self, layout: Layout, decimal: str, zone: str | None) -> None:
        # The channels' own settings come last, and replace those of the file.
        settings = {row.cells[0]: row.cells[1] for row in layout.above if len(row.cells) > 1}
        stamp = split_stamp(f"{settings.get('Date')} {settings.get('Time')}")
        day = midnight(stamp.date, "ymd") if stamp and stamp.date else None
        start = day + (stamp.clock or 0) if stamp and day else 0
        self._seconds = CountedTimeParser("s", decimal, WallClock(zone), start)
        self.wall, self.own_zone = self._seconds.wall, zone
        self._first, self._period = (
            to_number(settings.get(key, "").replace(",", "."), ".") for key in ("X0", "Delta_X")
        )
        self._is_written = any(row[0] for row in layout.sample[:1])
        self._rows_read = 0
        columns = x_columns(layout)
        if any(len({row[i] for i in columns} - {""}) > 1 for row in layout.sample[:2]):
            raise DataError("the channels have different times; save each to a file of its own")

    def read(self, cells: pd.Series) -> pd.DatetimeIndex:
        if self._is_written or self._period is None:
            return self._seconds.read(cells)
        for line, cell in cells[cells != ""].items():
            raise DataError(
                f"line {line}, {quote(cell)}, starts a second segment; "
                "save the file with one header only, or with an X column"
            )
        rows = self._rows_read + np.arange(len(cells), dtype=np.float64)
        self._rows_read += len(cells)
        return self._seconds.from_counts((self._first or 0) + rows * self._period)
