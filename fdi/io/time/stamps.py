"""The spellings of a date, a time of day and a zone in one cell."""

import re
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple

DateOrder = Literal["dmy", "mdy", "ymd"]
SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTH_NAMES = (
    "jan january januar",
    "feb february februar",
    "mar march mär mrz märz",
    "apr april",
    "may mai",
    "jun june juni",
    "jul july juli",
    "aug august",
    "sep sept september",
    "oct october okt oktober",
    "nov november",
    "dec december dez dezember",
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_MONTH = "|".join(_MONTHS)
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONE_HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_STAMP = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?:(?P<date> \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)
        | \d\d?\.?[-/\ ]?(?:{_MONTH})\.?[-/\ ]?(?:\d{{4}}|\d\d) | \d{{4}}-(?:{_MONTH})-\d\d?
        | (?:{_MONTH})\.?\ \d\d?,?\ \d{{4}} | \d{{8}}
    )(?:$|[t_]|,?\ +))?
    (?:(?P<hour>\d{{1,4}}):(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d)(?:(?:[.,]|:(?=\d{{3}}))(?P<part>\d+))?)?
        \ ?(?:(?P<half>[ap])\.?\ ?m\b\.?)?
        \ ?(?:(?P<zone>{"|".join(_ZONE_HOURS)})|(?P<local>[a-z]{{1,2}}[sd]t))?
        (?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?
    )?""",
    re.VERBOSE,
)
_COMPACT = re.compile(r"^(\d{8})[T_ ]?(\d\d)(\d\d)(\d\d)?(?![\d:])")


class Stamp(NamedTuple):
    date: str | None  # as written, since its order is settled from the whole column
    clock: int | None  # nanoseconds from midnight
    offset: int | None  # nanoseconds ahead of UTC
    local: str | None = None  # a zone's letters that mean several zones, as CST does


def split_stamp(cell: str) -> Stamp | None:
    """The parts of a time stamp, or None if `cell` is not one."""
    cell = _COMPACT.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or 0}", " ".join(cell.split()))
    match = _STAMP.fullmatch(cell.lower())
    if not match or not (match["date"] or match["hour"]):
        return None
    if not match["hour"]:
        return Stamp(match["date"], None, None)
    hour = int(match["hour"])
    if match["date"] and hour > 24:
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = hour * 3600 + int(match["minute"]) * 60 + int(match["second"] or 0)
    clock = seconds * SECOND + int((match["part"] or "")[:9].ljust(9, "0"))
    offset = _ZONE_HOURS[match["zone"]] * HOUR if match["zone"] else None
    if match["sign"]:
        minutes = int(match["hours"]) * 60 + int(match["minutes"] or 0)
        offset = (-60 if match["sign"] == "-" else 60) * minutes * SECOND
    return Stamp(match["date"], clock, offset, match["local"] if offset is None else None)


@lru_cache(maxsize=4096)
def midnight(text: str, order: DateOrder) -> int | None:
    """Nanoseconds from the epoch to a date. `order` applies where the date leaves it open."""
    fields = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+|[a-zä]+", text)
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0] in _MONTHS:
        order = "mdy"
    elif fields[1] in _MONTHS and order == "mdy":
        order = "dmy"
    year, month, day = (_MONTHS.get(f) or int(f) for f in (fields[order.index(c)] for c in "ymd"))
    if len(fields[order.index("y")]) <= 2:
        year += 2000 if year < 69 else 1900
    try:
        days = (date(year, month, day) - date(1970, 1, 1)).days
    except ValueError:
        return None
    return days * DAY if 1700 < year < 2250 else None  # the range of nanosecond times
