"""Learning from healthy data whatever a config leaves open."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fdi._util.blas import one_thread
from fdi.config.detector import DetectorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.config.preprocessors import Step
from fdi.contracts.residual import can_expect
from fdi.detector.detector import Detector
from fdi.errors import DataError, warn
from fdi.fitting.calibrate import Budget, calibrate_on, with_budget
from fdi.fitting.columns import choose_signals
from fdi.fitting.cross_validation import Learner
from fdi.fitting.healthy_record import FEWEST_ROWS, HealthyRecord, periods_of
from fdi.fitting.kept_reading import with_reading, with_units, with_zone
from fdi.fitting.likely_inputs import likely_inputs
from fdi.fitting.memory import remember
from fdi.fitting.preprocessing import learn_preprocessing
from fdi.fitting.recipe import with_recipe
from fdi.fitting.self_test import self_test
from fdi.fitting.summary import write_report
from fdi.observations.samples import Observations, Table, as_frame, read_block
from fdi.registry import Registry, default_registry
from fdi.thresholds.resolve import is_automatic


@one_thread()
def fit(
    healthy: Table,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    false_alarm_every: Budget | None = None,
    config: ConfigSource | None = None,
    period: Budget | None = None,
    name: str | None = None,
    registry: Registry | None = None,
) -> Detector:
    """Learn a detector from healthy data, with thresholds that meet a false-alarm budget.

    An argument that is given comes before what `config` says.

    Args:
        healthy: A table of the healthy plant, with a row for each sample: a DataFrame, a mapping of
            columns, or an array. A list of tables is several separate healthy periods.
        inputs: The columns that drive the plant: commands, set points, measured disturbances. None
            takes the config's, if it has any.
        outputs: The columns to monitor. None takes the config's, or else every numeric column that
            is not an input, less counters, dates, running totals and those with almost no values.
        false_alarm_every: The mean healthy time per alarm of the whole detector: a duration such as
            "30d", or a number of samples. None takes the config's, or else 10,000 samples.
        config: A path, a dict or a `DetectorConfig`. What it leaves out comes from
            `default_recipe`, and options that are left open are learned. With None, the recipe
            alone is used.
        period: The time between samples: a duration such as "1s", or a number of seconds. None
            takes the config's, or else the median step of the times, if there are any.
        name: The detector's name in events. None takes the config's, or else "detector".
        registry: The plugins that the config may name. None takes the default registry: all that
            are installed, and those added with `register`.

    Returns:
        The detector, ready to run. Its `report` says what was done with each column.

    Raises:
        DataError: There are too few healthy rows, or no column of numbers to monitor. Setting a
            threshold takes at least 30 rows.
    """
    registry = registry or default_registry()
    own = with_budget(read_config({} if config is None else config), false_alarm_every)
    frames = [as_frame(period) for period in periods_of(healthy)]
    given = {"inputs": inputs, "outputs": outputs, "period": period}
    signals, remarks, switches = choose_signals(frames, own, given, registry)
    draft = DetectorConfig.parse(dict(own) | {"signals": signals, "name": name or own.name})
    draft, moved = with_recipe(draft, switches, registry)
    remarks |= dict.fromkeys(moved, "on/off, so taken as an input")

    draft = with_units(with_reading(draft, frames), frames)
    zoned = with_zone(draft, frames)
    detector = learn(zoned, frames, registry, remarks, suggests_inputs=not signals.inputs)
    if zoned is not draft and not detector.needs_times:  # so later data may keep their own zone
        detector.config = detector.config.model_copy(update={"reading": draft.reading})
    return detector


def learn(
    draft: DetectorConfig,
    tables: Sequence[Table],
    registry: Registry,
    remarks: Mapping[str, str] | None = None,
    *,
    suggests_inputs: bool = False,
    finds_upsets: bool = True,
    earlier: Sequence[Step] = (),
) -> Detector:
    """The detector for a completed config. `remarks` are those made on choosing its columns."""
    finds_upsets = finds_upsets and draft.fit.drop_upsets
    config, record, set_aside = learn_preprocessing(
        draft, list(tables), registry, finds_upsets=finds_upsets, earlier=earlier
    )
    fewest = FEWEST_ROWS if any(map(is_automatic, config.monitors)) else 2
    if (rows := record.rows_with_data) < fewest:
        raise DataError(f"fit needs at least {fewest} healthy rows, but has {rows}")
    learner = Learner(config, record, registry)
    config = learner.learn_rules()
    report = write_report(config, learner, registry, record, remarks or {})
    detector = calibrate_on(config, registry, lambda number, _: learner.held_out(number))

    periods = _without_what_was_set_aside(tables, config, record)
    found: dict[str, Any] = {
        "set_aside": tuple(set_aside),
        "set_aside_rows": tuple(set_aside.values()),
    }
    if suggests_inputs:
        outputs = record.values[:, len(config.signals.inputs) :]
        found["likely_inputs"] = likely_inputs(outputs, config.signals.outputs)
    if config.fit.self_test and any(
        not isinstance(m.decision.threshold, float) for m in config.monitors
    ):
        found |= self_test(detector, periods)
    report = report.model_copy(update=found)
    if report.cannot_watch and not report.catches and _sees_levels(config, registry):
        warn(
            "the detector is blind: no bias of ten standard deviations on any output raises "
            "an alarm. The healthy data may be too few, or hold faults or stops"
        )
    memory = remember(draft, config, periods)
    detector.config = detector.config.model_copy(update={"report": report, "memory": memory})
    return detector


def _sees_levels(config: DetectorConfig, registry: Registry) -> bool:
    """Whether some monitor is meant to see a lasting bias on any output."""
    plugins = (registry.find("residual", m.residual.kind) for m in config.monitors if m.residual)
    return any(map(can_expect, plugins))


def _without_what_was_set_aside(
    tables: Sequence[Table], config: DetectorConfig, record: HealthyRecord
) -> list[Observations]:
    """The tables' readings, less the whole rows that the record has lost."""
    lost = record.samples[np.isin(record.rows, np.flatnonzero(np.isnan(record.values).all(axis=1)))]
    periods, first = [], 0
    for table in tables:
        period = read_block(table, config.signals.columns)
        if len(own := lost[(lost >= first) & (lost < first + len(period.values))] - first):
            period = period._replace(values=period.values.copy())
            period.values[own, : record.values.shape[1]] = np.nan
        periods.append(period)
        first += len(period.values)
    return periods
