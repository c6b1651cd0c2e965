"""The detectors to compare: each config, at each budget or threshold."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fdi.config.complete import complete
from fdi.config.detector import DetectorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.detector.detector import Detector
from fdi.errors import ConfigError
from fdi.fitting.calibrate import calibrate
from fdi.observations.samples import Table
from fdi.registry import Registry, default_registry
from fdi.thresholds.resolve import FROM_DATA, is_automatic


class Entry(NamedTuple):
    name: str
    config: DetectorConfig
    registry: Registry


def read_entry(source: ConfigSource | Detector, registry: Registry | None) -> Entry:
    if isinstance(source, Detector):
        return Entry(source.name, source.config, registry or source.registry)
    registry = registry or default_registry()
    config = complete(read_config(source), registry)
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else config.name
    return Entry(name, config, registry)


def line_up(
    entries: Sequence[Entry],
    budgets: Sequence[Any],
    thresholds: Sequence[float],
    calibration: Table | None,
) -> dict[str, Detector]:
    """New detectors, under names that differ."""
    if thresholds and (budgets or calibration is not None):
        raise ConfigError("cannot go with false_alarm_every or calibration", "thresholds")
    names, detectors = [entry.name for entry in entries], {}
    for number, entry in enumerate(entries, 1):
        name = entry.name if names.count(entry.name) == 1 else f"{entry.name} {number}"
        for setting, detector in _variants(entry, budgets, thresholds, calibration):
            detectors[name if setting is None else f"{name} @ {setting}"] = detector
    return detectors


def _variants(
    entry: Entry, budgets: Sequence[Any], thresholds: Sequence[float], calibration: Table | None
) -> Iterator[tuple[object, Detector]]:
    for threshold in thresholds:
        if len(entry.config.monitors) > 1:
            problem = f"suit one monitor, but {entry.name!r} has several; vary false_alarm_every"
            raise ConfigError(problem, "thresholds")
        monitor = entry.config.monitors[0].model_dump(exclude_none=True, exclude={"calibration"})
        monitor["decision"]["threshold"] = threshold
        yield threshold, _changed(entry, monitors=[monitor])
    if thresholds:
        return
    if budgets:
        _require_adjustable(entry, has_data=calibration is not None)
    for budget in budgets or [None]:
        if calibration is not None:
            yield budget, calibrate(_changed(entry), calibration, false_alarm_every=budget)
        else:
            yield budget, _changed(entry, false_alarm_every=budget)


def _require_adjustable(entry: Entry, has_data: bool) -> None:
    """Else every point of the curve would be the same detector."""
    automatic = list(filter(is_automatic, entry.config.monitors))
    if not automatic:
        problem = f"changes nothing, as every threshold of {entry.name!r} is given"
        raise ConfigError(problem, "false_alarm_every")
    if not has_data and any(m.calibration and m.calibration.method == FROM_DATA for m in automatic):
        problem = f"{entry.name!r} was calibrated on data, so give healthy data as `calibration`"
        raise ConfigError(problem, "false_alarm_every")


def _changed(entry: Entry, **changes: object) -> Detector:
    given = {key: value for key, value in changes.items() if value is not None}
    config = entry.config
    if given:
        config = DetectorConfig.parse(config.model_dump(exclude_none=True) | given)
    return Detector(config, registry=entry.registry)
