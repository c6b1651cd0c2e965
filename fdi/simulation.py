"""Simulating a config's plant, with faults."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdi._util.arrays import FloatArray
from fdi.config.complete import complete
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import build_plant
from fdi.contracts import Fault, Model, Plant
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError, suggest
from fdi.models.faults import Course
from fdi.observations.pipeline import Pipeline
from fdi.observations.samples import Table, read_block, times_of
from fdi.observations.timestamps import one_time, to_datetime
from fdi.registry import Registry, default_registry

_A_MIDNIGHT = "2000-01-01"


@dataclass(frozen=True)
class Injection:
    """A fault for `simulate` to put in.

    Attributes:
        fault: The name of one of the config's faults, or of any signal, for a bias on it.
        start: The first faulty sample, counted from 0.
        stop: The first sample without the fault again. With None, it lasts to the end.
        size: In the signal's units: a bias, a ramp's change per sample, a noise's standard
            deviation, an amplitude, or the value stuck at. For a gain it is the relative error.
            None takes the fault's own size; a stuck signal with none stays where it was.
    """

    fault: str
    start: int = 0
    stop: int | None = None
    size: float | None = None


def simulate(
    config: ConfigSource | Detector,
    samples: int | None = None,
    *,
    faults: Iterable[Injection] = (),
    inputs: Table | None = None,
    seed: int = 0,
    start: object = None,
    registry: Registry | None = None,
) -> pd.DataFrame:
    """Draw a table of the plant's inputs and outputs from its model.

    What the preprocessors would take out, such as daily cycles, is put in.

    Args:
        config: A path, a dict, a `DetectorConfig` or a detector. It must have a model.
        samples: How many rows to draw. None takes as many as `inputs` has.
        faults: The faults to put in.
        inputs: A table of the inputs, with a row for each sample and no missing value. With None,
            they move as the config's `typical_inputs` says, or stay at the operating point.
        seed: The seed of the noise, 0 or more. It gives the same noise with or without faults.
        start: The first row's time: a datetime, ISO 8601 text, or seconds since 1970. The index
            then holds times one period apart. With None it counts the rows, unless a preprocessor
            needs times; those then start with the inputs' own, or at midnight.
        registry: The plugins that the config may name. None takes the default registry. A detector
            always uses its own.

    Raises:
        ConfigError: There is no model, its outputs overflow, or a fault is unknown or has no size.
        DataError: There are neither `samples` nor `inputs`, the inputs are too few or incomplete,
            or a fault starts outside the samples.

    Examples:
        ```python
        faults = [fdi.Injection("level1 bias", start=300, stop=600, size=0.5)]
        frame = fdi.simulate("examples/tanks.toml", 1000, faults=faults, seed=1, start="2025-01-01")
        ```
    """
    if isinstance(config, Detector):
        plant, completed, registry = config.plant, config.config, config.registry
    else:
        registry = registry or default_registry()
        completed = complete(read_config(config), registry)
        plant = build_plant(completed, registry)
    pipeline, signals = Pipeline(completed, registry), completed.signals
    if plant.model is None:
        raise ConfigError("is required to simulate", "model")
    if seed < 0:
        raise ConfigError("cannot be negative", "seed")
    drive = _drive(plant, samples, inputs)
    if pipeline.needs_times and start is None:
        start = _first_time(plant, inputs)
    index = None if start is None else _times(plant, start, len(drive))
    times, split = times_of(pd.DataFrame(index=index)), len(plant.inputs)
    values = np.hstack([drive, np.full((len(drive), len(plant.outputs)), np.nan)])
    if inputs is not None:  # they are readings, where the model's usual inputs are prepared ones
        pipeline.transform(values, times)
    # The faults' own noise has a separate stream, so the plant's is the same with or without them.
    noise, fault_noise = np.random.default_rng(seed).spawn(2)
    courses = [_course(plant, injection, len(drive), fault_noise) for injection in faults]
    added = [course for course in courses if not course.is_on_a_reading]
    with np.errstate(over="ignore", invalid="ignore"):
        prepared, first = values[:, :split].copy(), plant.model.first_state()
        outputs = with_faults(plant.model, prepared, added, first, noise)[0]
    if not np.isfinite(outputs).all():
        row = int(np.argmin(np.isfinite(outputs).all(axis=1)))
        raise ConfigError(f"is unstable: its outputs overflow at sample {row}", "model")
    values[:, split:] = outputs
    pipeline.transform(values, times, undo=True)
    for course in courses:
        values = values if course in added else course.applied(values)
    if inputs is not None:
        values[:, :split] = drive
    frame = pd.DataFrame(values, index=index, columns=list(plant.signals))
    if signals.suspend and signals.suspend.signal not in plant.signals:
        low, high = signals.suspend.limits
        frame[signals.suspend.signal] = min(max(1.0 if low > -np.inf else 0.0, low), high)
    return frame


def with_faults(
    model: Model,
    inputs: FloatArray,
    courses: list[Course],
    state: FloatArray,
    rng: np.random.Generator | None,
) -> tuple[FloatArray, FloatArray]:
    """The outputs and the next state. A sensor's gain or sticking acts on the reading, so last."""
    on_readings = [c for c in courses if c.is_on_a_reading]
    added = [(c.fault, c.next(inputs)) for c in courses if c not in on_readings]
    outputs, state = model.simulate(inputs, added, state, rng)
    for course in on_readings:
        outputs = course.applied(np.hstack([inputs, outputs]))[:, inputs.shape[1] :]
    return outputs, state


def _first_time(plant: Plant, inputs: Table | None) -> object:
    times = None if inputs is None else read_block(inputs, plant.inputs).times
    if times is None or not len(times.nanoseconds):
        return _A_MIDNIGHT
    return to_datetime(int(times.nanoseconds[0]), times.zone) or _A_MIDNIGHT


def _drive(plant: Plant, samples: int | None, inputs: Table | None) -> FloatArray:
    assert plant.model is not None
    if samples is not None and samples < 0:
        raise DataError(f"samples cannot be negative, but is {samples}")
    if inputs is None:
        if samples is None:
            raise DataError("say how many samples to simulate, or give the inputs")
        return plant.typical_inputs(samples)
    if not plant.inputs:
        raise DataError("inputs were given, but the plant has none")
    drive = read_block(inputs, plant.inputs).values[:samples]
    if samples is not None and len(drive) < samples:
        raise DataError(f"{samples} samples were asked for, but the inputs have {len(drive)} rows")
    if not np.isfinite(drive).all():
        row, column = np.argwhere(~np.isfinite(drive))[0]
        raise DataError(f"the input {plant.inputs[column]!r} has no value in row {row}")
    return drive


def _course(plant: Plant, injection: Injection, length: int, rng: np.random.Generator) -> Course:
    fault = _find(plant, injection.fault)
    size = fault.size if injection.size is None else injection.size
    if size is None and fault.profile != "stuck":
        raise ConfigError(f"the fault {fault.name!r} has no size; give it one to simulate it")
    if fault.lacks_period:
        raise ConfigError(f"the fault {fault.name!r} has no period; give it one to simulate it")
    stop = length if injection.stop is None else min(injection.stop, length)
    if not 0 <= injection.start < stop:
        raise DataError(
            f"the fault {fault.name!r} must start within the {length} samples and before it "
            f"stops, but starts at {injection.start}"
        )
    return Course(fault, size, rng, injection.start, stop)


def _find(plant: Plant, name: str) -> Fault:
    listed = {fault.name: fault for fault in plant.faults}
    if name in listed:
        return listed[name]
    if name not in plant.signals:
        known = dict.fromkeys([*listed, *plant.signals])
        raise ConfigError(f"there is no fault or signal {name!r}; {suggest(name, known)}")
    unit, split = np.eye(len(plant.signals))[plant.signals.index(name)], len(plant.inputs)
    return Fault(name, unit[:split], np.zeros_like(plant.faults[0].state), unit[split:])


def _times(plant: Plant, start: object, length: int) -> "pd.Index[Any]":
    first = one_time(start)
    if first is None or plant.period is None:
        raise ConfigError("is required to give the samples times", "signals.period")
    offsets = pd.to_timedelta(np.round(np.arange(length) * plant.period * 1e6), unit="us")
    moment = to_datetime(int(first.nanoseconds[0]), first.zone)
    assert moment is not None
    return (offsets + pd.Timestamp(moment)).rename("time")
