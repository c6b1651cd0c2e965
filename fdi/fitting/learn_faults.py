"""Learning what past faults looked like, from labelled recordings."""

from collections.abc import Mapping
from typing import Any

from fdi._util.arrays import FloatArray
from fdi._util.blas import one_thread
from fdi.config.complete import complete, plugin_of, with_answer, within
from fdi.config.defaults import DEFAULTS
from fdi.config.detector import DetectorConfig, MonitorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import build_plant
from fdi.config.preprocessors import steps_of
from fdi.contracts.diagnosis import LearnsFaults
from fdi.detector.detector import Detector
from fdi.errors import DataError
from fdi.fitting.calibrate import calibrate
from fdi.fitting.healthy_record import FEWEST_ROWS, read_record
from fdi.observations.samples import Table
from fdi.registry import Registry, default_registry


@one_thread()
def learn_faults(
    detector: Detector | ConfigSource,
    recordings: Mapping[str, Table],
    *,
    healthy: Table | None = None,
    registry: Registry | None = None,
) -> Detector:
    """Make a new detector that knows past faults from their recordings.

    Their models join the bank of each monitor that has one, and replace models of the same name.
    With no bank yet, every monitor's diagnosis becomes `multiple_model`, and the alarms stay as
    they were.

    Args:
        detector: A detector, or its config as a path, a dict or a `DetectorConfig`. It is left as
            it was.
        recordings: By the fault's name, a table that is faulty throughout.
        healthy: Healthy data that the model was not fitted on. If they are given, a new bank is
            instead a monitor of its own, which raises alarms, and the thresholds are set again from
            them, as by `calibrate`.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Raises:
        DataError: There are no recordings, or one has fewer than 30 rows or lacks a signal.
    """
    if isinstance(detector, Detector):
        config, registry = detector.config, registry or detector.registry
    else:
        config, registry = read_config(detector), registry or default_registry()
    config = complete(config, registry)
    if not isinstance(recordings, Mapping) or not recordings:
        raise DataError("learn_faults needs recordings: a table for each fault's name")
    values = {name: _read(name, table, config, registry) for name, table in recordings.items()}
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
                section = with_answer(section, plugin, "learn_faults", taught[key])
            monitors[number] = monitor.model_copy(update={role: section})
    config = config.model_copy(update={"monitors": tuple(monitors)})
    if healthy is None:
        return Detector(config, registry=registry)
    return calibrate(config, healthy, registry=registry)


def _read(name: str, table: Table, config: DetectorConfig, registry: Registry) -> FloatArray:
    if not isinstance(name, str) or not name:
        raise DataError(f"a recording's name must be text, not {name!r}")
    # A fault is unlike the healthy data, and must not be set aside for that.
    steps = [
        s for s in steps_of(config) if not registry.find("preprocessor", s.section.kind).is_guard
    ]
    try:
        record = read_record(table, config, registry, steps)
    except DataError as error:
        raise DataError(f"recording {name!r}: {error}") from None
    if (rows := record.rows_with_data) < FEWEST_ROWS:
        raise DataError(f"recording {name!r} needs at least {FEWEST_ROWS} rows, but has {rows}")
    return record.values


def _learner(monitor: MonitorConfig, registry: Registry) -> str | None:
    """The role of the first stage that can learn faults."""
    for role in ("residual", "diagnosis"):
        section = getattr(monitor, role)
        if section is not None and isinstance(registry.find(role, section.kind), LearnsFaults):
            return role
    return None


def _with_a_bank(config: DetectorConfig, raises_alarms: bool) -> DetectorConfig:
    own = MonitorConfig.parse(DEFAULTS["fault_bank"])
    if raises_alarms:
        monitors = [*config.monitors, own]
    else:
        bank = {"diagnosis": own.diagnosis}
        monitors = [monitor.model_copy(update=bank) for monitor in config.monitors]
    return config.model_copy(update={"monitors": tuple(monitors)})
