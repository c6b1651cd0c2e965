"""Time stamps in their many types, as nanoseconds since 1970 and a zone."""

import math
from datetime import UTC, date, datetime, timedelta, tzinfo
from numbers import Real
from typing import NamedTuple

import numpy as np

from fdi._util.arrays import IntArray
from fdi.errors import DataError

NO_TIME = int(np.iinfo(np.int64).min)
_EPOCH = datetime(1970, 1, 1)
_EPOCH_IN_UTC = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_NUMBERS = (float, int, Real)  # the first two are much quicker to test for


class Times(NamedTuple):
    """Counted in UTC if there is a `zone`, else on the wall clock. NO_TIME where there is none."""

    nanoseconds: IntArray
    zone: tzinfo | None

    def part(self, rows: slice) -> "Times":
        return Times(self.nanoseconds[rows], self.zone)


def one_time(time: object) -> Times | None:
    """A datetime, ISO 8601 text, or a number of seconds since 1970 in UTC."""
    if isinstance(time, str):
        time = _parse(time)
    elif isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    if time is None or time != time:  # NaN and NaT
        return None
    if isinstance(time, date) and not isinstance(time, datetime):
        time = datetime(time.year, time.month, time.day)
    zone: tzinfo | None
    if isinstance(time, datetime):
        zone = time.tzinfo
        microseconds = (time - (_EPOCH if zone is None else _EPOCH_IN_UTC)) // _MICROSECOND
    elif isinstance(time, _NUMBERS) and math.isfinite(time):
        zone, microseconds = UTC, round(float(time) * 1e6)
    else:
        raise DataError(f"a time is a datetime, ISO 8601 text or seconds since 1970, not {time!r}")
    if abs(microseconds) * 1000 >= -NO_TIME:
        raise DataError(f"the time {time!r} is outside the years 1678 to 2262; numbers are seconds")
    return Times(np.array([microseconds * 1000]), zone)


def to_datetime(nanoseconds: int, zone: tzinfo | None) -> datetime | None:
    if not NO_TIME < nanoseconds < -NO_TIME:  # an estimate may lie beyond what can be kept
        return None
    since_epoch = timedelta(microseconds=nanoseconds // 1000)
    return _EPOCH + since_epoch if zone is None else (_EPOCH_IN_UTC + since_epoch).astimezone(zone)


def _parse(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        raise DataError(f"the time {text!r} is not ISO 8601, like 2024-03-14T06:00:00") from None
