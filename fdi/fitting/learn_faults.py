"""Learning what past faults looked like, from labelled recordings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.blas import one_thread
from fdi.config.complete import complete, plugin_of, within
from fdi.config.detector import DetectorConfig, MonitorConfig, Section
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import build_plant
from fdi.contracts.diagnosis import LearnsFaults
from fdi.detector.detector import Detector
from fdi.errors import DataError
from fdi.fitting.calibrate import calibrate
from fdi.fitting.healthy_record import FEWEST_ROWS, read_record
from fdi.observations.samples import Table
from fdi.registry import Registry, default_registry

_BANK = "multiple_model"


@one_thread()
def learn_faults(
    detector: Detector | ConfigSource,
    recordings: Mapping[str, Table],
    *,
    healthy: Table | None = None,
    registry: Registry | None = None,
) -> Detector:
    """A new detector that knows the faults in `recordings`: tables, faulty throughout, by name.

    They join the bank of each monitor that has one, and replace models of the same name. With no
    bank yet, every monitor's diagnosis becomes `multiple_model` and the alarms stay as they were.
    Given `healthy` data that the model was not fitted on, a new bank is instead a monitor of its
    own, which raises alarms; and all thresholds are set again from those data.
    """
    if isinstance(detector, Detector):
        config, registry = detector.config, registry or detector.registry
    else:
        config, registry = read_config(detector), registry or default_registry()
    config = complete(config, registry)
    if not isinstance(recordings, Mapping) or not recordings:
        raise DataError("learn_faults needs recordings: a table for each fault's name")
    values = {name: _read(name, table, config) for name, table in recordings.items()}
    if not any(_learner(monitor, registry) for monitor in config.monitors):
        config = complete(_with_a_bank(config, raises_alarms=healthy is not None), registry)

    plant, monitors = build_plant(config, registry), list(config.monitors)
    taught: dict[tuple[str, str], dict[str, Any]] = {}
    for number, monitor in enumerate(config.monitors):
        if role := _learner(monitor, registry):
            section = getattr(monitor, role)
            with within(f"monitors[{number}].{role}"):
                plugin, options = plugin_of(role, section, registry)
                if (key := (role, repr(section))) not in taught:
                    taught[key] = plugin.learn_faults(options, plant, values)
                section = section.with_options(plugin.Options.parse(section.options | taught[key]))
            monitors[number] = monitor.model_copy(update={role: section})
    config = config.model_copy(update={"monitors": tuple(monitors)})
    if healthy is None:
        return Detector(config, registry=registry)
    return calibrate(config, healthy, registry=registry)


def _read(name: str, table: Table, config: DetectorConfig) -> FloatArray:
    if not isinstance(name, str) or not name:
        raise DataError(f"a recording's name must be text, not {name!r}")
    try:
        values = read_record(table, config.signals.model_copy(update={"rounding": None})).values
    except DataError as error:
        raise DataError(f"recording {name!r}: {error}") from None
    if (rows := int(np.sum(~np.isnan(values).all(axis=1)))) < FEWEST_ROWS:
        raise DataError(f"recording {name!r} needs at least {FEWEST_ROWS} rows, but has {rows}")
    return values


def _learner(monitor: MonitorConfig, registry: Registry) -> str | None:
    """The role of the first stage that can learn faults."""
    for role in ("residual", "diagnosis"):
        section = getattr(monitor, role)
        if section is not None and isinstance(registry.find(role, section.kind), LearnsFaults):
            return role
    return None


def _with_a_bank(config: DetectorConfig, raises_alarms: bool) -> DetectorConfig:
    if raises_alarms:
        own = {"residual": _BANK, "decision": "posterior", "diagnosis": _BANK}
        monitors = [*config.monitors, MonitorConfig.parse(own)]
    else:
        bank = {"diagnosis": Section(kind=_BANK)}
        monitors = [monitor.model_copy(update=bank) for monitor in config.monitors]
    return config.model_copy(update={"monitors": tuple(monitors)})
