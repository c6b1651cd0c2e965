"""Whether 03/04/24 starts with the day, the month or the year."""

import re
from collections.abc import Iterable

import pandas as pd

from fdi.errors import DataError
from fdi.io.layout.names import stated_order
from fdi.io.notes import Notes, quote
from fdi.io.options import Rules, flag
from fdi.io.time.stamps import HOUR, DateOrder, Stamp, midnight, split_stamp

_OPEN_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d\d|\d{4})")
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy")


def find_date_order(
    column: Iterable[pd.Series],
    sample: str,
    options: Rules,
    notes: Notes,
    headings: Iterable[str] = (),
) -> DateOrder:
    """The order that the column proves, its heading states, or the passing of midnight shows."""
    if options.year_first:
        return "ymd"
    if options.day_first is not None:
        return "dmy" if options.day_first else "mdy"
    first = split_stamp(sample)
    written = _OPEN_DATE.fullmatch(first.date or "") if first else None
    if not written:
        return "dmy"
    stated = next(filter(None, map(stated_order, headings)), None)
    kept = options.kept
    if stated is None and (kept.year_first or kept.day_first is not None):
        stated = "ymd" if kept.year_first else "dmy" if kept.day_first else "mdy"
    if stated == "ymd" and len(written[3]) == 2:
        return stated
    year_in_doubt = stated is None and len(written[3]) == 2 and options.either("year_first") is None

    proven: DateOrder | None = None
    smooth: set[DateOrder] = set()
    doubtful = ""
    previous = Stamp(None, None, None)
    stamps = (
        (line, stamp)
        for block in column
        for line, cell in block.items()
        if (stamp := split_stamp(cell))
    )
    for line, stamp in stamps:
        if stamp.date and stamp.date != previous.date and _OPEN_DATE.fullmatch(stamp.date):
            days = {order: midnight(stamp.date, order) for order in _ORDERS}
            possible = [order for order in _ORDERS if days[order] is not None]
            proven = proven or (possible[0] if len(possible) == 1 else None)
            smooth.update(order for order in possible if _follows(previous, stamp, order))
            if len(possible) == 2 and days["dmy"] != days["mdy"]:
                doubtful = doubtful or f"{quote(stamp.date)} on line {line}"
            if year_in_doubt and previous.date:
                _refuse_leading_year(previous.date, stamp.date, line)
                year_in_doubt = False
            if proven and not year_in_doubt:
                return proven
        previous = stamp

    if year_in_doubt:
        notes.say(f"{quote(written[0])} was read with its year last; see {flag('year_first')}.")
    if proven or not doubtful:
        return proven or "dmy"
    if stated in _ORDERS:
        return stated
    if len(smooth) == 1:
        order = smooth.pop()
    elif "." in written[0]:  # no country puts the month first between points
        order = "dmy"
    else:
        raise DataError(
            f"the date {doubtful} is ambiguous: the day or the month may come first; "
            "set --day-first or --no-day-first (day_first=True or False in Python)"
        )
    leading = "day" if order == "dmy" else "month"
    notes.say(f"The date {doubtful} was read {leading} first; see {flag('day_first')}.")
    return order


def _follows(before: Stamp, after: Stamp, order: DateOrder) -> bool:
    start, end = (midnight(stamp.date, order) if stamp.date else None for stamp in (before, after))
    if start is None or end is None:
        return False
    return abs(end + (after.clock or 0) - start - (before.clock or 0)) <= 12 * HOUR


def _refuse_leading_year(before: str, after: str, line: object) -> None:
    """Read with the year last, dates that start with it jump by years at midnight."""
    start, end = midnight(before, "ymd"), midnight(after, "ymd")
    if start and end and before[-2:] != after[-2:] and abs(end - start) <= 7 * 24 * HOUR:
        raise DataError(
            f"{quote(after)} on line {line} follows {quote(before)}, so the year may come first; "
            "set --year-first or --no-year-first (year_first=True or False in Python)"
        )
