"""Structured residuals: the signatures that a model allows, and a bank of monitors with them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdi._util.blas import one_thread
from fdi.config.complete import complete, within
from fdi.config.detector import DetectorConfig, Section
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import build_plant
from fdi.contracts import Plant
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, warn
from fdi.models.decoupling import FaultStructure
from fdi.registry import Registry, default_registry

_MOST_SETS_TRIED = 20_000

_Faults = frozenset[int]


@one_thread()
def achievable_signatures(
    config: ConfigSource | Detector,
    *,
    frequencies: Iterable[float] = (),
    disturbances: Iterable[str] = (),
    registry: Registry | None = None,
) -> pd.DataFrame:
    """Every set of faults that a linear residual can respond to while it is blind to the rest.

    Args:
        config: A path, a dict, a `DetectorConfig` or a detector. It must have a model.
        frequencies: In rad/s, or in rad/sample with no period. 0 is a lasting step. If any are
            given, only the strong signatures are kept: those whose faults all show at each one.
        disturbances: The names of faults that no residual may see. They get no column.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Returns:
        A table with a row for each signature and a column for each fault, true where the residual
            responds to the fault.

    Raises:
        ConfigError: There is no model, or the faults allow too many signatures to list.
    """
    _, plant = _read(config, registry)
    per_sample = [frequency * (plant.period or 1.0) for frequency in frequencies]
    if not all(map(math.isfinite, per_sample)):
        raise ConfigError("must be finite numbers", "frequencies")
    structure = FaultStructure(plant.system, plant.faults)
    ignored = _numbers(plant, disturbances, "disturbances")
    everything = frozenset(range(len(plant.faults)))

    found: set[_Faults] = set()
    tried, waiting = {ignored}, [ignored]
    while waiting:
        seen = _seen(structure, waiting.pop())
        if seen and seen not in found:
            found.add(seen)
            blinder = {everything - seen | {fault} for fault in seen} - tried
            tried |= blinder
            waiting += blinder
        if len(tried) > _MOST_SETS_TRIED:
            raise ConfigError("they allow too many signatures to list; name fewer", "faults")

    rows = [[fault in seen for fault in sorted(everything)] for seen in found]
    if per_sample:
        rows = [
            row
            for row, seen in zip(rows, found, strict=True)
            if _seen(structure, everything - seen, per_sample) == seen
        ]
    names = [fault.name for fault in plant.faults]
    table = pd.DataFrame(sorted(rows, reverse=True), columns=names, dtype=bool)
    return table.drop(columns=[names[fault] for fault in ignored])


@one_thread()
def design_bank(
    config: ConfigSource | Detector,
    *,
    residual: str | Mapping[str, Any] = "unknown_input",
    decision: str | Mapping[str, Any] = "glr",
    blind_to: Iterable[Iterable[str]] | None = None,
    disturbances: Iterable[str] = (),
    registry: Registry | None = None,
) -> DetectorConfig:
    """Design a bank of structured residuals, whose pattern of alarms names the fault.

    Args:
        config: A path, a dict, a `DetectorConfig` or a detector. It must have a model.
        residual: Each monitor's residual generator: "unknown_input" or "parity", or a mapping of
            its `kind` and options.
        decision: Each monitor's decision rule: a kind, or a mapping of its `kind` and options.
        blind_to: For each monitor, the names of the faults that it must not see. With None, each
            monitor is blind to one fault, which tells apart all the single faults that can be.
        disturbances: The names of faults that no monitor may see.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Returns:
        The config with its monitors replaced by the bank's, diagnosed by `signature_matrix`. Pass
            it to `load`.

    Raises:
        ConfigError: There is no model, or a monitor would see no fault at all.
    """
    completed, plant = _read(config, registry)
    with within("residual"):
        generator = Section.parse({"kind": residual} if isinstance(residual, str) else residual)
        for key in sorted({"decouple", "directions", "sensors", "models"} & {*generator.options}):
            raise ConfigError("cannot be set in a bank, since the table would not hold", key)
    structure = FaultStructure(plant.system, plant.faults)
    ignored = _numbers(plant, disturbances, "disturbances")
    detectable = _seen(structure, ignored)
    if not detectable:
        raise ConfigError("no residual can see any of them, disturbances aside", "faults")
    if blind_to is None:
        bank = _blind_to_one_each(structure, ignored, detectable)
    else:
        bank = _blind_as_asked(structure, ignored, plant, blind_to)

    names = {seen: _monitor_name(plant, detectable - seen) for seen in bank}
    table = {
        fault.name: [name for seen, name in names.items() if number in seen]
        for number, fault in enumerate(plant.faults)
        if number not in ignored
    }
    if unseen := [fault for fault, monitors in table.items() if not monitors]:
        warn(f"no monitor of the bank can see {', '.join(unseen)}")

    sampled = FaultStructure(plant.system, plant.faults, sampled=True)
    monitors: list[dict[str, Any]] = []
    for seen, blind in bank.items():
        decouple = _decoupled(sampled, plant, seen, blind, names[seen])
        monitors.append(
            {"name": names[seen], "residual": _residual(generator, decouple), "decision": decision}
        )
    monitors[0]["diagnosis"] = {"kind": "signature_matrix", "table": table}
    designed = DetectorConfig.parse(dict(completed) | {"monitors": monitors})
    return complete(designed, _registry(config, registry))


def _blind_to_one_each(
    structure: FaultStructure, ignored: _Faults, detectable: _Faults
) -> dict[_Faults, _Faults]:
    """For each monitor, what it sees and what it is made blind to."""
    bank: dict[_Faults, _Faults] = {}
    for fault in sorted(detectable):
        if seen := _seen(structure, ignored | {fault}):
            bank.setdefault(seen, ignored | {fault})
    return bank or {detectable: ignored}


def _blind_as_asked(
    structure: FaultStructure, ignored: _Faults, plant: Plant, lists: Iterable[Iterable[str]]
) -> dict[_Faults, _Faults]:
    bank: dict[_Faults, _Faults] = {}
    for number, names in enumerate(lists):
        key = f"blind_to[{number}]"
        blind = ignored | _numbers(plant, names, key)
        if not (seen := _seen(structure, blind)):
            raise ConfigError("a residual that is blind to these sees no fault at all", key)
        bank.setdefault(seen, blind)
    if not bank:
        raise ConfigError("needs a list of faults for at least one monitor", "blind_to")
    return bank


def _decoupled(
    sampled: FaultStructure, plant: Plant, seen: _Faults, blind: _Faults, monitor: str
) -> list[str]:
    """What the generator must decouple. Sampling splits faults that were alike, so maybe more."""
    chosen: _Faults = frozenset()
    unseen = frozenset(range(len(plant.faults))) - seen
    for fault in [*sorted(blind), *sorted(unseen - blind)]:
        if fault in _seen(sampled, chosen) and seen <= _seen(sampled, chosen | {fault}):
            chosen |= {fault}
    if leaks := _seen(sampled, chosen) - seen:
        warn(
            f"sampling lets some of {', '.join(_names(plant, leaks))} into the monitor "
            f"{monitor!r}, so a large one may be misnamed; a shorter period lets in less"
        )
    return _names(plant, chosen)


def _residual(generator: Section, decouple: list[str]) -> dict[str, Any]:
    section = generator.model_dump()
    if not decouple and generator.kind == "unknown_input":
        return section | {"kind": "luenberger"}
    return section | {"decouple": decouple}


def _monitor_name(plant: Plant, hidden: _Faults) -> str:
    return f"without {', '.join(_names(plant, hidden))}" if hidden else "any fault"


def _seen(structure: FaultStructure, blind: _Faults, frequencies: Sequence[float] = ()) -> _Faults:
    return frozenset(np.flatnonzero(structure.seen(blind, frequencies)).tolist())


def _names(plant: Plant, faults: _Faults) -> list[str]:
    return [plant.faults[fault].name for fault in sorted(faults)]


def _numbers(plant: Plant, names: Iterable[str], key: str) -> _Faults:
    listed = [names] if isinstance(names, str) else names
    return frozenset(plant.faults.index(plant.fault(name, key)) for name in listed)


def _registry(config: ConfigSource | Detector, registry: Registry | None) -> Registry:
    return registry or (config.registry if isinstance(config, Detector) else default_registry())


def _read(
    config: ConfigSource | Detector, registry: Registry | None
) -> tuple[DetectorConfig, Plant]:
    registry = _registry(config, registry)
    given = config.config if isinstance(config, Detector) else read_config(config)
    completed = complete(given.model_copy(update={"monitors": ()}), registry)
    if completed.model is None:
        raise ConfigError("is required for structured residuals; `fit` can learn one", "model")
    return completed, build_plant(completed, registry)
