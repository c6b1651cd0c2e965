"""Setting a detector's thresholds from its false-alarm budget."""

from collections.abc import Callable
from datetime import timedelta

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.blas import one_thread
from fdi._util.parallel import in_parallel
from fdi.config.complete import complete, plugin_of, with_answer, within
from fdi.config.detector import DetectorConfig, MonitorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import build_plant
from fdi.contracts import Calibration, DecisionRule
from fdi.detector.detector import Detector
from fdi.errors import DataError, warn
from fdi.fitting.bootstrap import Resampler
from fdi.fitting.healthy_record import FEWEST_ROWS, HealthyRecord, read_record
from fdi.monitors.builder import Blueprint
from fdi.monitors.clipping import Clipper
from fdi.observations.samples import Table
from fdi.registry import Registry, default_registry
from fdi.thresholds.healthy_streams import HealthyStream
from fdi.thresholds.resolve import FROM_DATA, is_automatic, settle, share_of_budget
from fdi.thresholds.unsteady_variance import with_variance_margin

Budget = float | str | timedelta


@one_thread()
def calibrate(
    detector: Detector | ConfigSource,
    healthy: Table | None = None,
    *,
    false_alarm_every: Budget | None = None,
    registry: Registry | None = None,
) -> Detector:
    """Make a new detector whose thresholds meet a false-alarm budget.

    Thresholds that the config gives are kept. The self-test's figures are dropped from `report`,
    since they hold only for the old thresholds.

    Args:
        detector: A detector, or its config as a path, a dict or a `DetectorConfig`. It is left as
            it was.
        healthy: A table of healthy data that the model was not fitted on, as `Detector.run` takes
            it. A list of tables is several separate periods. With None, the thresholds come from
            the model.
        false_alarm_every: The mean healthy time per alarm of the whole detector: a duration such as
            "30d", or a number of samples. None takes the config's.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Raises:
        DataError: There are fewer than 30 healthy rows, or a signal has no column.
    """
    if isinstance(detector, Detector):
        config, registry = detector.config, registry or detector.registry
    else:
        config, registry = read_config(detector), registry or default_registry()
    config = complete(without_self_test(with_budget(config, false_alarm_every)), registry)
    if not any(is_automatic(m) or _has_limits(m, registry) for m in config.monitors):
        message = "every threshold is given in the config, so there is nothing to calibrate"
        warn(message)
    if healthy is not None:
        record = read_record(healthy, config, registry)
        config = _with_new_limits(config, registry, record)
        return calibrate_on(config, registry, lambda _, plan: record.residuals(plan.generator()))
    if any(m.calibration and m.calibration.method == FROM_DATA for m in config.monitors):
        message = "thresholds that came from healthy data are replaced by ones that trust the model"
        warn(message)
    monitors = tuple(m.model_copy(update={"calibration": None}) for m in config.monitors)
    return Detector(config.model_copy(update={"monitors": monitors}), registry=registry)


def _has_limits(monitor: MonitorConfig, registry: Registry) -> bool:
    return (
        registry.find("decision", monitor.decision.kind).recalibrate is not DecisionRule.recalibrate
    )


def _with_new_limits(
    config: DetectorConfig, registry: Registry, record: HealthyRecord
) -> DetectorConfig:
    plant, monitors = build_plant(config, registry), list(config.monitors)
    for number, monitor in enumerate(monitors):
        if _has_limits(monitor, registry):
            plugin, options = plugin_of("decision", monitor.decision, registry)
            with within(f"monitors[{number}].decision"):
                generator = Blueprint(monitor, plant, registry).generator()
                rule = plugin(options, plant, generator.residual)
                found = rule.recalibrate(record.residuals(generator))
                decision = with_answer(monitor.decision, plugin, "recalibrate", found)
            monitors[number] = monitor.model_copy(update={"decision": decision})
    return config.model_copy(update={"monitors": tuple(monitors)})


def without_self_test(config: DetectorConfig) -> DetectorConfig:
    """Its figures hold only for the thresholds that it ran with."""
    if config.report is None:
        return config
    stale: dict[str, object] = {"in_alarm": None, "catches": {}, "cannot_watch": ()}
    return config.model_copy(update={"report": config.report.model_copy(update=stale)})


def with_budget(config: DetectorConfig, budget: Budget | None) -> DetectorConfig:
    if budget is None:
        return config
    checked = DetectorConfig.parse({"false_alarm_every": budget}).false_alarm_every
    return config.model_copy(update={"false_alarm_every": checked})


def calibrate_on(
    config: DetectorConfig, registry: Registry, residuals_of: Callable[[int, Blueprint], FloatArray]
) -> Detector:
    """The detector, each automatic threshold set from its monitor's held-out residuals."""
    plant, run_length = build_plant(config, registry), share_of_budget(config)
    blueprints = [Blueprint(monitor, plant, registry) for monitor in config.monitors]
    residuals = {}
    for number, blueprint in enumerate(blueprints):
        if is_automatic(blueprint.config):
            with within(f"monitors[{number}]"):
                residuals[number] = residuals_of(number, blueprint)

    def calibrated(number: int) -> MonitorConfig:
        if number not in residuals:
            return config.monitors[number]
        with within(f"monitors[{number}]"):
            found = _from_residuals(config, blueprints[number], run_length, residuals[number])
        return config.monitors[number].model_copy(update={"calibration": found})

    monitors = in_parallel(calibrated, range(len(blueprints)))
    detector = Detector(config.model_copy(update={"monitors": tuple(monitors)}), registry=registry)
    notes = (note for found in detector.calibration.values() for note in found.notes)
    # Monitors take different numbers of rows to start, which is all that their notes may differ in.
    for note in {note.lstrip("0123456789,"): note for note in notes}.values():
        warn(note)
    return detector


def _from_residuals(
    config: DetectorConfig, blueprint: Blueprint, run_length: float, residuals: FloatArray
) -> Calibration | None:
    is_empty = np.isnan(residuals).all(axis=1)
    residuals = residuals[~is_empty] if is_empty.any() else residuals
    if len(residuals) < FEWEST_ROWS:
        raise DataError(
            f"calibration needs at least {FEWEST_ROWS} healthy rows, but has {len(residuals)}"
        )
    monitor = blueprint.monitor()
    described = monitor.generator.residual
    residuals = Clipper(blueprint.config, described)(residuals)
    stream = HealthyStream(
        FROM_DATA,
        lambda: blueprint.monitor_of(described),
        Resampler(residuals, run_length).blocks,
        record=residuals,
    )
    found = settle(config, blueprint, monitor, run_length, stream)
    # A residual that is a slow sum differs between stretches by its nature.
    if found is None or not (monitor.rule.grows_with_variance and described.white):
        return found
    return with_variance_margin(found, residuals)
