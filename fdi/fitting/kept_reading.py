"""The reading options, units and zone that a fitted detector keeps of its healthy data."""

from collections.abc import Sequence

import pandas as pd

from fdi._util.zones import name_of_zone, zone_named
from fdi.config.detector import DetectorConfig
from fdi.config.reading import AS_WRITTEN, ReadOptions
from fdi.observations.samples import times_of


def with_reading(config: DetectorConfig, frames: Sequence[pd.DataFrame]) -> DetectorConfig:
    """With the options that `read_table` noted on the tables."""
    options = (config.reading or ReadOptions()).model_dump(exclude_defaults=True)
    for frame in frames:
        if isinstance(noted := frame.attrs.get("reading"), dict):
            options |= noted
    if options.get("period") == "auto":
        options["period"] = config.signals.seconds
    return config.model_copy(update={"reading": ReadOptions.checked(options) if options else None})


def with_units(config: DetectorConfig, frames: Sequence[pd.DataFrame]) -> DetectorConfig:
    """With the units and descriptions that `read_table` found, where it has none of its own."""
    signals, found = config.signals, {}
    for kind in ("units", "descriptions"):
        noted = [own for frame in frames if isinstance(own := frame.attrs.get(kind), dict)]
        known = {name: str(own[name]) for own in noted for name in signals.columns if name in own}
        found[kind] = known | (getattr(signals, kind) or {}) or None
    return config.model_copy(update={"signals": signals.model_copy(update=found)})


def with_zone(config: DetectorConfig, frames: Sequence[pd.DataFrame]) -> DetectorConfig:
    """With the zone in which the tables have their days, unless it names one."""
    reading = config.reading or ReadOptions()
    timed = ((frame, times) for frame in frames if (times := times_of(frame)) is not None)
    frame, times = next(timed, (None, None))
    if reading.timezone or frame is None or times is None:
        return config
    name = AS_WRITTEN if times.zone is None else name_of_zone(times.zone)
    # A file's offsets leave the index in UTC, and its epoch seconds leave it with no zone.
    noted = frame.attrs.get("zone")
    if (name, noted) == (AS_WRITTEN, "UTC") or (name == "UTC" and _is_zone(noted)):
        name = noted
    return config.model_copy(update={"reading": reading.model_copy(update={"timezone": name})})


def _is_zone(name: object) -> bool:
    try:
        return bool(zone_named(str(name)))
    except ValueError:
        return False
