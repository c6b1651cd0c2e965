"""Wording that the report, the plot and the terminal share."""

import math
from datetime import datetime
from typing import NamedTuple


class Moment(NamedTuple):
    """A sample's number, and its time if it has one."""

    sample: int
    time: datetime | None

    def __str__(self) -> str:
        return f"sample {self.sample:,}" if self.time is None else self.time.isoformat(sep=" ")


def printable(text: str) -> str:
    """Names come from users' files: their control characters are spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def length(samples: float, period: float | None) -> str:
    """A number of samples, as a time where the period is known.

    >>> length(720, 5.0), length(720, None)
    ('60 min', '720 samples')
    """
    if period is None or samples > 1e15:
        return f"{samples:.3g} samples" if samples > 1e15 else counted(round(samples), "sample")
    seconds = samples * period
    for unit, size in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def apart(measured: float, expected: float, unit: str) -> str:
    """Two means, with as many digits as it takes to tell them apart.

    >>> apart(1250.4312, 1250.0123, "°F")
    '1250.43 °F for an expected 1250.01 (+0.419)'
    """
    size, gap = max(abs(measured), abs(expected)), abs(measured - expected)
    digits = min(max(3, 3 + int(math.log10(size / gap))), 10) if gap else 4
    reading = f"{measured:.{digits}g} {unit}".rstrip()
    return f"{reading} for an expected {expected:.{digits}g} ({measured - expected:+.3g})"
