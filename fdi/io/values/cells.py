"""What one cell of text can be: a number, a time stamp, a word for no reading, or plain text."""

import re
import unicodedata
from enum import Enum, auto

from fdi.io.time.stamps import split_stamp

_NO_READING = re.compile(
    r"""[-?*]+ | \#+ | \#[a-z/0]+[!?]? | [-+]?(nan|inf|infinity) | n[/.]?a\.? | null | none
    | missing | invalid | bad(\ \w+)? | no\ (data|sample|result|value) | (calc|comm)\ fail(ed)?
    | i/o\ timeout | (scan|calc)\ off | (over|under)\ ?range | not\ connect(ed)? | pt\ created
    | shutdown | intf\ shut | out\ of\ serv(ice)?""",
    re.IGNORECASE | re.VERBOSE,
)
_TRUTH = {"true": 1.0, "false": 0.0}
# Apart from the numbers, since "No" may name a column and "Off" may stand for no reading.
STATES = {
    word: state
    for state, words in (
        (1.0, "on yes open opened run running active enabled ein ja"),
        (0.0, "off no close closed stop stopped inactive disabled aus nein"),
    )
    for word in words.split()
}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eEdD][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    STAMP = auto()
    NO_READING = auto()
    TEXT = auto()


VALUES = (Kind.NUMBER, Kind.STAMP)


def kind_of(cell: str) -> Kind:
    cell = cell.strip()
    if not cell:
        return Kind.EMPTY
    if to_number(cell, ".") is not None or to_number(cell, ",") is not None:
        return Kind.NUMBER
    if split_stamp(cell):
        return Kind.STAMP
    return Kind.NO_READING if _NO_READING.fullmatch(cell) else Kind.TEXT


def possible_marks(cell: str) -> list[str]:
    """The decimal marks with which `cell` spells a number."""
    return [mark for mark in ".," if to_number(cell, mark) is not None]


def to_number(cell: str, decimal: str) -> float | None:
    """The number that `cell` spells with this decimal mark, if any.

    >>> to_number("1.234,5", ","), to_number("(0.25)", "."), to_number("1,5", ".")
    (1234.5, -0.25, None)
    """
    if not cell.isascii() and "²" not in cell and "³" not in cell:
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    cell = cell.strip()
    if cell.endswith("-"):
        cell = "-" + cell[:-1]
    elif cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return _TRUTH.get(cell.lower())
