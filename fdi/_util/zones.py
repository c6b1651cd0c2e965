"""Time zones by name: those of the IANA database, and fixed offsets such as UTC+02:00."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

_FIXED = re.compile(r"UTC([-+])([01]\d|2[0-3]):([0-5]\d)")


@lru_cache(maxsize=64)
def zone_named(name: str) -> tzinfo:
    if name == "UTC":
        return UTC
    if fixed := _FIXED.fullmatch(name):
        ahead = timedelta(hours=int(fixed[2]), minutes=int(fixed[3]))
        return timezone(ahead if fixed[1] == "+" else -ahead)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a zone such as UTC or Europe/Berlin") from None


def name_of_zone(zone: tzinfo) -> str | None:
    """The name that `zone_named` takes, if it has one.

    >>> name_of_zone(ZoneInfo("Asia/Kolkata")), name_of_zone(timezone(timedelta(hours=-3.5)))
    ('Asia/Kolkata', 'UTC-03:30')
    """
    file = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]  # dateutil's
    offset = zone.utcoffset(None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or file
    name = name or ("" if offset is None else str(timezone(offset)))
    try:
        zone_named(name)
    except ValueError:
        return None
    return str(name)
