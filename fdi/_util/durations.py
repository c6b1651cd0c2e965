"""Lengths of time as users write them: "500ms", "3min", "1h30min", "30d"."""

import re
from datetime import timedelta

_SECONDS = {
    "us": 1e-6,
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "D", "day", "days"), 86400.0),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86400.0),
    **dict.fromkeys(("y", "year", "years"), 365.25 * 86400.0),
}
_TERM = re.compile(r"\s*(\d+(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+)\s*([A-Za-z]+)\s*")


def seconds(duration: str | float) -> float:
    """A duration in seconds. A bare number is seconds already."""
    if not isinstance(duration, str):
        return float(duration)
    terms = _TERM.findall(duration)
    if not terms or _TERM.sub("", duration) or any(unit not in _SECONDS for _, unit in terms):
        raise ValueError(
            f"{duration!r} is not a duration; write a number and one of the units "
            'us, ms, s, min, h, d, w, y, such as "30d"'
        )
    return sum(float(number) * _SECONDS[unit] for number, unit in terms)


def normalise(value: object) -> object:
    """A config's duration as a positive number or a valid text, whatever form it came in."""
    if isinstance(value, timedelta):
        value = f"{value.total_seconds()!r}s"
    if isinstance(value, bool):
        raise ValueError("must be a number or a duration, not true or false")
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            if 0 < seconds(str(value)) < float("inf"):
                return value
            value = 0.0
    try:
        number = float(value)  # type: ignore[arg-type]
    except OverflowError:
        number = float("inf")
    except TypeError:
        raise ValueError('must be a number or a duration such as "30d"') from None
    if not 0 < number < float("inf"):
        raise ValueError("must be finite and greater than 0")
    return number
