"""Asking, before any data, which faults a detector can see, how soon, and which it confuses."""

import math
from datetime import timedelta

import numpy as np

from fdi._util import durations
from fdi._util.blas import one_thread
from fdi.config import complete as completing
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import build_plant
from fdi.contracts import Fault, NonlinearModel
from fdi.detectability.isolability import inseparable_pairs, is_comparable
from fdi.detectability.per_monitor import Examination, Question
from fdi.detectability.results import Check, Delay, FaultCheck
from fdi.detector.detector import Detector
from fdi.errors import ConfigError
from fdi.monitors.builder import Blueprint
from fdi.registry import Registry, default_registry

_LONGEST_WITHIN = 100_000
_RUNS_IN_ALL, _FEWEST_RUNS, _USUAL_RUNS, _MOST_RUNS = 4000, 40, 400, 100_000
_COST_OF_PYTHON = 100
_BEST_FIRST = ("detectable", "transient", "unknown", "missed", "undetectable")


@one_thread()
def check(
    config: ConfigSource | Detector,
    *,
    within: float | str | timedelta = 100,
    probability: float = 0.9,
    runs: int | None = None,
    seed: int = 0,
    registry: Registry | None = None,
) -> Check:
    """Say, before any data, which faults a detector can see, how soon, and which look alike.

    Delays and sizes come from seeded runs of the real monitors at their real thresholds. The model
    is taken as exact. Each run starts from a warmed-up, healthy state, under the config's
    `typical_inputs` or at rest, and lasts up to 5,000 samples or `within`, if that is longer.

    Where the plant cannot be simulated, because its model is unstable or absent, a monitor with a
    white Gaussian residual is fed noise plus the fault's signature. With no model, a residual
    generator that can draw healthy values is fed those instead, with sensor faults only. Any other
    monitor, or one with no threshold yet, is judged by its signatures and has no figures. One with
    no signatures is judged by simulation alone, which cannot tell "transient" from "detectable".

    A smallest size has the sign of the fault's `size`. With no size it is positive, unless only a
    negative fault is seen. A stuck signal has a delay but no smallest size.

    Args:
        config: A path, a dict, a `DetectorConfig` or a detector. A detector is left as it was.
        within: The time in which the smallest size must be seen: a duration such as "10min", or a
            number of samples. It may come to at most 100,000 samples.
        probability: The chance with which the smallest size must be seen in that time, above 0 and
            at most 0.999.
        runs: The most simulations that each figure rests on. It must be at least 40 and at least 4
            / (1 − `probability`), and at most 100,000. None takes 400, or fewer with many faults or
            a nonlinear model, but never too few for `probability`.
        seed: The seed of the simulations, 0 or more.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Returns:
        Each fault's verdict, delay and smallest size, and the pairs of faults that look alike.
    """
    if isinstance(config, Detector):
        given, registry = config.config, registry or config.registry
    else:
        given, registry = read_config(config), registry or default_registry()
    given = completing.complete(given, registry)
    plant = build_plant(given, registry)
    samples = _in_samples(within, plant.period)
    if not 0 < probability <= 0.999:
        raise ConfigError("must be above 0 and at most 0.999", "probability")
    if seed < 0:
        raise ConfigError("cannot be negative", "seed")
    cost = _COST_OF_PYTHON if isinstance(plant.model, NonlinearModel) else 1
    runs = _enough_runs(runs, probability, cost * len(plant.faults) * len(given.monitors))

    question, examined = Question(samples, probability, runs, seed), []
    for number, monitor in enumerate(given.monitors):
        with completing.within(f"monitors[{number}]"):
            examined.append(Examination(given, Blueprint(monitor, plant, registry), question))
    traces = [list(monitor.traces.values()) for monitor in examined if monitor.traces]
    notes = [note for monitor in examined for note in monitor.notes]
    if unsigned := ", ".join(repr(monitor.name) for monitor in examined if not monitor.traces):
        notes.append(f"faults are compared without monitor {unsigned}, for want of signatures")
    if not all(map(is_comparable, plant.faults)):
        notes.append(
            "gain, stuck and oscillating faults are not compared with the others; the first two "
            "look like a bias while their signal is steady"
        )
    if any(fault.size is None and fault.profile != "stuck" for fault in plant.faults):
        notes.append("a fault has a delay only if it is listed in `faults` with a size")
    return Check(
        given.name,
        samples,
        plant.period and samples * plant.period,
        probability,
        tuple(_judge(fault, examined) for fault in plant.faults),
        inseparable_pairs(traces) if traces else None,
        tuple(dict.fromkeys(notes)),
    )


def _judge(fault: Fault, examined: list[Examination]) -> FaultCheck:
    with np.errstate(over="ignore", invalid="ignore"):  # gross faults are tried too
        found = tuple(monitor.against(fault) for monitor in examined)
    return FaultCheck(
        fault.name,
        fault.size,
        min((one.verdict for one in found), key=_BEST_FIRST.index),
        min((one.delay for one in found if one.delay), key=_slowness, default=None),
        min((one.smallest_size for one in found if one.smallest_size), key=abs, default=None),
        found,
    )


def _slowness(delay: Delay) -> tuple[float, float]:
    return -round(delay.detected, 1), math.inf if delay.samples is None else delay.samples


def _enough_runs(runs: int | None, probability: float, cases: int) -> int:
    fewest = max(_FEWEST_RUNS, math.ceil(4 / (1 - probability) - 1e-6))
    if runs is None:
        return max(min(_RUNS_IN_ALL // cases, _USUAL_RUNS), fewest)
    if not fewest <= runs <= _MOST_RUNS:
        raise ConfigError(f"must be from {fewest} to {_MOST_RUNS} at this probability", "runs")
    return runs


def _in_samples(within: object, period: float | None) -> int:
    try:
        length = durations.normalise(within)
    except ValueError as error:
        raise ConfigError(str(error), "within") from None
    if isinstance(length, str):
        if period is None:
            problem = "is a duration, so set signals.period, or give a number of samples"
            raise ConfigError(f"{length!r} {problem}", "within")
        length = durations.seconds(length) / period
    assert isinstance(length, float)
    if not 1 <= length + 1e-9 < _LONGEST_WITHIN + 1:
        problem = f"is {length:.6g} samples; it must be from 1 to {_LONGEST_WITHIN}"
        raise ConfigError(problem, "within")
    return int(length + 1e-9)
