"""Measuring detectors against the truth, on simulated runs or labelled recordings."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fdi._util.blas import one_thread
from fdi._util.names import folded
from fdi._util.progress import progress
from fdi.config.files import ConfigSource
from fdi.config.plant import build_plant
from fdi.contracts import Fault
from fdi.contracts.residual import can_expect
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError
from fdi.evaluation.labelled_data import (
    HEALTHY,
    HEALTHY_LABELS,
    UNLABELLED,
    Case,
    Simulator,
    faulty_from,
    labelled,
)
from fdi.evaluation.metrics import Score
from fdi.evaluation.results import Evaluation, tabulate
from fdi.evaluation.variants import Entry, line_up, read_entry
from fdi.fitting.healthy_record import periods_of
from fdi.observations.samples import Table, read_block
from fdi.registry import Registry
from fdi.simulation import Injection

_BUDGETS_SIMULATED, _MOST_USUAL_SAMPLES = 200, 1_000_000
# The least, the default and the most.
_SIZES = {"onset": (0, 100, 10**6), "within": (1, 200, 10**6), "runs": (1, 100, 10**6)}


@one_thread()
def evaluate(
    configs: ConfigSource | Detector | Sequence[ConfigSource | Detector],
    data: Table | None = None,
    *,
    label: str | None = None,
    healthy_labels: Iterable[object] | None = None,
    onset: object = None,
    false_alarm_every: object = None,
    thresholds: float | Iterable[float] | None = None,
    calibration: Table | None = None,
    plant: ConfigSource | Detector | None = None,
    faults: Iterable[str | tuple[str, float]] | None = None,
    inputs: Table | None = None,
    samples: int | None = None,
    runs: int | None = None,
    within: int | None = None,
    seed: int = 0,
    registry: Registry | None = None,
) -> Evaluation:
    """Measure the false alarms, delays and diagnoses of one or more configs, on the same data.

    With `data`, the truth comes from `label` or `onset`; with neither, every row is taken as
    healthy. With no `data`, a plant is simulated. `plant`, `faults`, `inputs`, `samples`, `runs`
    and `within` are for simulation only.

    Args:
        configs: A path, a dict, a `DetectorConfig` or a detector, or a list of those. A detector is
            left as it was.
        data: A recording, as `Detector.run` takes it, or a list of them. Each is run from a fresh
            start. None simulates.
        label: The column of `data` that holds the truth. A value that is not healthy names a fault.
            Rows with a blank label are run but not scored.
        healthy_labels: The values of `label` that mean healthy, in any case. None takes 0, false,
            "healthy", "normal", "nominal", "ok" and "none".
        onset: In a recording with no `label`, where a fault starts that lasts to the end: a row,
            counted from 0, or a time. A list has one for each recording, with None for a healthy
            one. In simulation, the sample at which each fault starts; None is then 100.
        false_alarm_every: A budget to use in place of each config's own: a duration such as "1d",
            or a number of samples. A list gives a row for each.
        thresholds: A threshold to use, or a list that gives a row for each. Each config must have
            one monitor. It cannot go with `false_alarm_every` or `calibration`.
        calibration: Healthy data to find the thresholds from, other than those that the model was
            fitted on. A detector that was calibrated on data needs them for another budget.
        plant: The config or detector whose model is simulated. None takes the first of `configs`.
        faults: The faults to simulate: names, or pairs of name and size. None takes each of the
            plant's faults that has a size or is stuck.
        inputs: A table of inputs to drive the plant, repeated as needed. With None, they move as
            the plant's `typical_inputs` says, or stay at the operating point.
        samples: How many healthy samples to count false alarms on. None takes 200 times the longest
            budget, but at most a million.
        runs: How many runs each fault gets. None is 100.
        within: How many samples a fault is watched for in each run. None is 200.
        seed: The seed of the simulation, 0 or more.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Returns:
        Tables of run lengths, delays, missed and false rates, and diagnoses.
    """
    entries = [read_entry(config, registry) for config in _listed(configs)]
    if not entries:
        raise ConfigError("give at least one config to evaluate")
    sizes = {"samples": samples, "runs": runs, "within": within}
    if label is None:
        _refuse("needs a label column", healthy_labels=healthy_labels)
    if data is None:
        _refuse("needs recordings", label=label)
    else:
        _refuse("is for simulation, not data", plant=plant, faults=faults, inputs=inputs, **sizes)
    if label is not None:
        _refuse("cannot go with a label column", onset=onset)
        _keep_from_detectors(label, entries)

    detectors = line_up(entries, _listed(false_alarm_every), _listed(thresholds), calibration)
    cases: Iterable[Case]
    if data is None:
        source = entries[0] if plant is None else read_entry(plant, registry)
        cases, total, notes = _simulated(
            source, detectors, faults, inputs, seed, onset=onset, **sizes
        )
    else:
        cases, notes = _recorded(periods_of(data), label, healthy_labels, onset)
        total = sum(len(case.truth) for case in cases)
    scores = {name: Score(detector) for name, detector in detectors.items()}
    with progress("evaluating", total) as advance:
        for case in cases:
            for score in scores.values():
                score.add(case)
            advance(len(case.truth))
    return tabulate(scores, notes)


def _recorded(
    recordings: list[Table], label: str | None, healthy: Iterable[object] | None, onset: object
) -> tuple[list[Case], list[str]]:
    onsets = _listed(onset) if np.ndim(np.array(onset, dtype=object)) else [onset] * len(recordings)
    if len(onsets) != len(recordings):
        raise ConfigError(f"has {len(onsets)} values for {len(recordings)} recordings", "onset")
    sound = HEALTHY_LABELS if healthy is None else _listed(healthy)
    cases = []
    for number, (data, start) in enumerate(zip(recordings, onsets, strict=True), 1):
        try:
            cases.append(
                faulty_from(data, start) if label is None else labelled(data, label, sound)
            )
        except DataError as error:
            raise DataError(f"recording {number}: {error}") from None
    if not any(len(case.truth) for case in cases):
        raise DataError("there are no rows to evaluate on")
    notes = []
    if label is None and onset is None:
        notes.append("with no label and no onset, every row was taken as healthy")
    if blank := sum(int(np.sum(case.truth == UNLABELLED)) for case in cases):
        notes.append(f"rows with no label were run but not scored: {blank:,}")
    if label is not None and not any(HEALTHY in case.truth for case in cases):
        notes.append(f"no row has one of the healthy labels {list(sound)}")
    return cases, notes


def _simulated(
    source: Entry,
    detectors: dict[str, Detector],
    faults: Iterable[str | tuple[str, float]] | None,
    inputs: Table | None,
    seed: int,
    **sizes: object,
) -> tuple[Iterator[Case], int, list[str]]:
    """The runs, how many samples they have in all, and notes."""
    plant = build_plant(source.config, source.registry)
    if plant.model is None:
        raise ConfigError("is required to simulate; else give recordings or another plant", "model")
    for name, detector in detectors.items():
        if plant.period and detector.plant.period not in (None, plant.period):
            raise ConfigError(f"differs between {name!r} and the plant", "signals.period")
    budget = max(detector.config.budget for detector in detectors.values())
    usual = int(min(_BUDGETS_SIMULATED * budget, _MOST_USUAL_SAMPLES))
    samples = _whole("samples", sizes["samples"], 0, usual, 10**10)
    onset, within, runs = (_whole(key, sizes[key], *limits) for key, limits in _SIZES.items())

    if inputs is not None and not plant.inputs:
        raise DataError("inputs were given, but the plant has none")
    drive = None if inputs is None else read_block(inputs, plant.inputs).values
    if drive is not None and not len(drive):
        raise DataError("the inputs have no rows")
    notes = [f"simulated {source.name}: {samples:,} healthy samples; times are in samples"]
    notes += [
        f"{monitor.name} of {name} has a model of its own, so its false alarms on simulated data "
        "say little about the plant; evaluate it on recordings"
        for name, detector in detectors.items()
        for monitor in detector.config.monitors
        if monitor.residual
        and can_expect(detector.registry.find("residual", monitor.residual.kind))
    ]
    if faults is None:
        faults = [fault.name for fault in plant.faults if _is_complete(fault)]
        if unsized := [fault.name for fault in plant.faults if not _is_complete(fault)]:
            lacking = (
                "size or period"
                if any(f.profile == "oscillation" for f in plant.faults)
                else "size"
            )
            notes.append(f"faults with no {lacking} were not simulated: {', '.join(unsized)}")
    pairs: dict[tuple[Any, ...], None] = dict.fromkeys(
        (fault, None) if isinstance(fault, str) else tuple(fault) for fault in _listed(faults)
    )
    if pairs:
        notes.append(f"each fault ran {runs} times, from sample {onset} for {within} samples")
    simulator = Simulator(source.config, source.registry, drive, _whole("seed", seed, 0, 0, 2**64))
    # Faults come first, so that a wrong name is refused before the long healthy runs.
    faulty = (
        simulator.faulty(Injection(name, onset, size=size), within, runs) for name, size in pairs
    )
    total = samples + len(pairs) * runs * (onset + within)
    return chain(*faulty, simulator.healthy(samples)), total, notes


def _is_complete(fault: Fault) -> bool:
    has_size = fault.size is not None or fault.profile == "stuck"
    return has_size and not fault.lacks_period


def _keep_from_detectors(label: str, entries: list[Entry]) -> None:
    for name, config, _ in entries:
        if folded(label) in map(folded, config.signals.inputs + config.signals.outputs):
            problem = f"{label!r} is a signal of {name!r}, which would see the answer"
            raise ConfigError(f"{problem}; fit it without that column", "label")


def _refuse(problem: str, **options: object) -> None:
    for key, value in options.items():
        if value is not None:
            raise ConfigError(problem, key)


def _whole(key: str, value: object, least: int, default: int, most: int) -> int:
    if value is None:
        return default
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ConfigError(f"must be a whole number from {least} to {most:,}", key)
    return int(value)


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    is_many = isinstance(value, Sequence | Iterator | set | np.ndarray | pd.Series | pd.Index)
    return list(value) if is_many and not isinstance(value, str) else [value]
