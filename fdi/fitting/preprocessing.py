"""Letting each preprocessor learn from what the ones before it make of the healthy data."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray
from fdi.config.complete import plugin_of, with_answer, within
from fdi.config.detector import DetectorConfig, SignalsConfig
from fdi.config.plant import bare_plant
from fdi.config.preprocessors import Step, step_for, with_step
from fdi.contracts import Rows
from fdi.errors import warn
from fdi.fitting.healthy_record import HealthyRecord, read_quietly
from fdi.fitting.upsets import drop_upsets
from fdi.models.signal_traits import impossible_readings
from fdi.observations.pipeline import Pipeline
from fdi.observations.samples import Table
from fdi.registry import Registry


def learn_preprocessing(
    config: DetectorConfig,
    healthy: Table,
    registry: Registry,
    *,
    finds_upsets: bool,
    earlier: Sequence[Step],
) -> tuple[DetectorConfig, HealthyRecord, dict[str, tuple[int, int]]]:
    """The config with its preprocessors learned, what the monitors see, and the upsets left out.

    `earlier` are the steps of the detector that is being fitted again, if any.
    """
    sentinels: dict[int, FloatArray] = {}

    def read(ready: Sequence[int]) -> HealthyRecord:
        steps = [step_for(config, config.preprocessors[number]) for number in ready]
        pipeline = Pipeline(config, registry, steps=steps, for_learning=True)
        return read_quietly(healthy, pipeline, sentinels)

    record, must_drop = read([]), config.fit.drop_sentinels
    readings, ready, guards = record.values, list[int](), {}
    for number, section in enumerate(config.preprocessors):
        plugin = registry.find("preprocessor", section.kind)
        # A step that hides outliers must first see them, to know them when they come again.
        if must_drop and not plugin.hides_outliers:
            sentinels |= _drop_sentinels(record.values, config.signals)
            must_drop = False
        if plugin.is_guard:
            guards[number] = record.values
        else:
            config = _learned(config, number, Rows(record.values, record.times), registry, earlier)
        if _has_work(config, number, registry):
            ready.append(number)
            record = read(ready)
    is_copy = _held_copies(readings, np.isnan(record.values))
    upsets = drop_upsets(record, config.signals.outputs) if finds_upsets else {}
    for own in (readings, *guards.values()):
        own[np.isnan(record.values) & ~is_copy] = np.nan
    for number, own in guards.items():
        rows = Rows(record.values, record.times, readings=own)
        config = _learned(config, number, rows, registry, earlier)
    for note in record.notes:
        warn(note)
    signals = _with_frozen_limits(config.signals, readings)
    return config.model_copy(update={"signals": signals}), record, upsets


def _held_copies(readings: FloatArray, is_set_aside: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Readings set aside that equal the last one kept, which limits on repeats must count."""
    found = is_set_aside & ~np.isnan(readings)
    for i in np.flatnonzero(found.any(axis=0)):
        last_kept = np.maximum.accumulate(np.where(is_set_aside[:, i], 0, np.arange(len(found))))
        found[:, i] &= (readings[:, i] == readings[last_kept, i]) & ~is_set_aside[last_kept, i]
    return found


def _has_work(config: DetectorConfig, number: int, registry: Registry) -> bool:
    step = step_for(config, config.preprocessors[number])
    return not step.is_idle and bool(Pipeline(config, registry, steps=[step]).preprocessors)


def _learned(
    config: DetectorConfig, number: int, rows: Rows, registry: Registry, earlier: Sequence[Step]
) -> DetectorConfig:
    key, section = step_for(config, config.preprocessors[number])
    with within(key):
        plugin, options = plugin_of("preprocessor", section, registry)
        found = plugin(options, bare_plant(config)).learn(rows)
        if plugin.needs_long_record and section.options.get("signals") is None:
            old = next((own.options for _, own in earlier if own.kind == section.kind), {})
            if known := old.get("signals"):
                found = found | {"signals": known | found.get("signals", {})}
        section = with_answer(section, plugin, "learn", found)
    return with_step(config, number, section)


def _drop_sentinels(values: FloatArray, signals: SignalsConfig) -> dict[int, FloatArray]:
    """Blank them in place, and return them by column."""
    sentinels = {}
    for i, column in enumerate(values.T):
        if (is_impossible := impossible_readings(column)).any():
            sentinels[i] = column[is_impossible]
            column[is_impossible] = np.nan
    counts = [
        f"{len(found):,} in {signals.columns[i]} ({found[0]:g}{', …' * bool(np.ptp(found))})"
        for i, found in sentinels.items()
    ]
    if counts:
        warn(f"left out readings far outside their tag's range: {', '.join(counts)}")
    return sentinels


def _with_frozen_limits(signals: SignalsConfig, values: FloatArray) -> SignalsConfig:
    """Rounded and on/off tags repeat themselves when healthy, so each gets its own limit."""
    if "frozen_after" in signals.model_dump(exclude_defaults=True):
        return signals
    repeats = _longest_repeats(values[:, len(signals.inputs) :])
    limits = {
        name: max(3 * longest, 50)
        for name, longest in zip(signals.outputs, repeats, strict=True)
        if longest < len(values) / 10
    }
    return signals.model_copy(update={"frozen_after": limits})


def _longest_repeats(values: FloatArray) -> list[int]:
    """For each column, the most equal readings in a row."""
    longest = []
    for column in values.T:
        readings = column[~np.isnan(column)]
        ends = np.flatnonzero(np.diff(readings, prepend=np.nan, append=np.nan) != 0)
        longest.append(int(np.diff(ends).max(initial=0)))
    return longest
