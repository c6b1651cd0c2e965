"""Times that are spread over several columns: from the year down, or with their milliseconds."""

import re
from collections.abc import Sequence

import pandas as pd

from fdi._util.names import folded
from fdi.io.layout.header import Layout
from fdi.io.time.index import WrittenTimeParser

_PARTS = (
    ("year|yr|yyyy|yy|jahr", 2250),
    ("month|mon|mo|mm|monat", 12),
    ("day|dy|dd|tag", 31),
    ("hour|hr|hh|stunde", 24),
    ("minute|min|mn|mi|mm", 59),
    ("second|sec|ss|sekunde", 60),
)
_MILLISECONDS = re.compile(r"ms|msec|millis|milliseconds?|millitm")


def find_parts(layout: Layout) -> list[int]:
    """The columns of the year, month and day, then any of the hour, minute and second."""
    found: list[int] = []
    for pattern, most in _PARTS:
        named = (i for i, name in enumerate(layout.names) if re.fullmatch(pattern, folded(name)))
        fitting = [i for i in named if i not in found and _counts_up_to(layout, i, most)]
        if len(found) >= 3:  # further off, "mm" may be rain and "min" a temperature
            fitting = [i for i in fitting if i == max(found) + 1]
        if not fitting:
            break
        found.append(fitting[0])
    return found if len(found) >= 3 else []


def find_milliseconds(layout: Layout, chosen: Sequence[int]) -> list[int]:
    """The column that refines stamps written to the second, if there is one."""
    if any(re.search(r":\d\d:\d\d[.,:]\d", row[chosen[-1]]) for row in layout.sample):
        return []
    after = chosen[-1] + 1
    is_named = after < layout.width and _MILLISECONDS.fullmatch(folded(layout.names[after]))
    return [after] if is_named and _counts_up_to(layout, after, 999) else []


def _counts_up_to(layout: Layout, column: int, most: int) -> bool:
    cells = [re.fullmatch(r"(\d{1,4})([.,]0*)?", row[column], re.ASCII) for row in layout.sample]
    return 2 * sum(bool(cell and int(cell[1]) <= most) for cell in cells) > len(cells)


class PartsParser(WrittenTimeParser):
    """Reads the cells of `find_parts`, joined by spaces."""

    def __init__(self, zone: str | None) -> None:
        super().__init__("2000-01-01 00:00", "ymd", zone)

    def read(self, cells: pd.Series) -> pd.DatetimeIndex:
        return super().read(cells.map(_as_stamp))


def _as_stamp(cell: str) -> str:
    parts = [re.sub(r"[.,]0*$", "", part) for part in cell.split(" ")]
    if len(parts) < 3 or not all(parts):
        return ""
    year, month, day, hour, minute, second = (part.zfill(2) for part in [*parts, *"000"][:6])
    return f"{year}-{month}-{day} {hour}:{minute}:{second}"


class MillisecondsParser(WrittenTimeParser):
    """Reads stamps that are followed by a space and their milliseconds."""

    def read(self, cells: pd.Series) -> pd.DatetimeIndex:
        parts = cells.str.rpartition(" ")
        counts = pd.to_numeric(parts[2], errors="coerce")
        extra = pd.to_timedelta(counts.where(counts.between(0, 999)), unit="ms")
        return pd.DatetimeIndex(super().read(parts[0]) + extra.to_numpy())
