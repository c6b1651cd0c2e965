"""What the name of a column says about its role."""

import re
from collections.abc import Sequence
from typing import get_args

from fdi._util.names import folded
from fdi.config.reading import TimeUnit
from fdi.errors import DataError, suggest
from fdi.io.options import NO_COLUMN
from fdi.io.time.stamps import DateOrder

_UNIT_SPELLINGS: dict[TimeUnit, str] = {
    "ns": "ns nanoseconds",
    "us": "us μs microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minutes",
    "h": "h hr hrs hours",
    "d": "d days",
}
_UNITS = {word: unit for unit, words in _UNIT_SPELLINGS.items() for word in words.split()}
_TIME = re.compile(
    r"(?:(?:unix|epoch|elapsed|local|utc|date)?time(?:stamp)?|date|datum|(?:uhr)?zeit|zeitstempel"
    rf"|epoch|unix|elapsed|tstamp|ts|t)(?:utc)?(?:in)?(?P<unit>{'|'.join(_UNITS)})?"
)
TAG = re.compile(r"(tag|signal|sensor|variable|var|point|item|channel|parameter)(name|id)?|name")
VALUE = re.compile(r"(tag|var)?value|val|reading|(mess)?wert")
_DATE_PATTERN = re.compile(r"\b([dmytj])\1*[-/.]([dmytj])\2*[-/.]([dmytj])\3*\b")
_IN_ENGLISH = str.maketrans("tj", "dy")


def is_time_name(name: str) -> bool:
    """Whether a name plainly means the time. "T" and "T_min" are temperatures.

    >>> [is_time_name(name) for name in ("Time (sec)", "t", "t_ms", "T", "T_min", "runtime")]
    [True, True, True, False, False, False]
    """
    if re.match(r"T(?![a-zA-Z]{3})", name) and not re.fullmatch(r"T ?[(\[]m?s[)\]]", name):
        return False
    if re.fullmatch(r"t_?(min|in|d|h|us)", name):
        return False
    unit, elapsed, rest = folded(name).partition("elapsed")
    if elapsed and not rest and (unit in _UNITS or unit == "time"):
        return True
    return folded(name) in ("seconds", "secs", "sec") or bool(_TIME.fullmatch(folded(name)))


def stated_order(heading: str) -> DateOrder | None:
    """The order of the date in a heading such as "dd/MM/yyyy hh:mm" or "Datum (TT.MM.JJ)"."""
    found = _DATE_PATTERN.search(heading.casefold())
    letters = "".join(found.groups()).translate(_IN_ENGLISH) if found else ""
    return next((order for order in get_args(DateOrder) if order == letters), None)


def time_unit_in(text: str) -> TimeUnit | None:
    """The unit that ends a name such as "time [ms]", or fills a cell in a row of units."""
    words = re.findall(r"[^\W_]+", text.casefold().removesuffix("elapsed"))
    joined = _TIME.fullmatch(folded(text))
    return _UNITS.get(joined["unit"] if joined else words[-1] if words else "")


def find_column(name: str, names: Sequence[str]) -> int:
    """The position of the column that an option names."""
    for spelling in (str, folded):
        spelled = [spelling(each) for each in names]
        if spelling(name) in spelled:
            return spelled.index(spelling(name))
    raise DataError(f"there is no column {name!r}; {suggest(name, names)}")


def kept_column(name: str | None, names: Sequence[str]) -> str | None:
    """The column that the detector's own data had, if these have it too."""
    return name if name == NO_COLUMN or folded(name or "") in map(folded, names) else None
