"""Seeded runs of a warmed-up monitor against a fault: how soon it alarms, and at what size."""

import math
from typing import Any

import numpy as np

from fdi.contracts import Fault
from fdi.contracts.state import capture, reinstate
from fdi.detectability.scenarios import Scenario
from fdi.monitors.monitor import Alarm, Monitor

_FIRST_BLOCK, _LONGEST_BLOCK = 8, 2048
_FEWEST_RUNS = 20
_SAMPLES_PER_RUN = 1000
_ATTEMPTS_PER_RUN = 5
_HORIZONS_WATCHED, _ENOUGH_ALARMS = 5, 30
_SIZE_STEP = 3.0
_LARGEST_MULTIPLE, _SMALLEST_MULTIPLE = 1e4, 1e-9
_SIZE_TOLERANCE = 1.02


class Trials:
    """Each run starts from its own healthy state, and has the same noise whatever the fault."""

    def __init__(
        self, monitor: Monitor, scenario: Scenario, warm_up: int, runs: int, seed: int
    ) -> None:
        self.scenario, self._monitor, self._seed = scenario, monitor, seed
        self._starts: list[tuple[Any, list[dict[str, Any]]]] = []
        monitor.process(scenario.advance(warm_up)[0])
        for _ in range(_ATTEMPTS_PER_RUN * runs):
            rows, moment = scenario.advance(scenario.spacing)
            monitor.process(rows)
            if not monitor.in_alarm:
                self._starts.append((moment, [capture(s) for s in monitor.states().values()]))
            if len(self._starts) == runs:
                break
        self.is_usable = len(self._starts) == runs
        """False if the healthy plant keeps the monitor in alarm most of the time."""
        self.false_alarm_rate = 0.0

    def count_false_alarms(self, horizon: int) -> None:
        """Go on healthily for long enough to tell whether they matter in `horizon` samples."""
        alarms = samples = 0
        while samples < _HORIZONS_WATCHED * horizon and alarms < _ENOUGH_ALARMS:
            outcome = self._monitor.process(self.scenario.advance(_LONGEST_BLOCK)[0])
            alarms += sum(isinstance(transition, Alarm) for transition in outcome.transitions)
            samples += _LONGEST_BLOCK
        self.false_alarm_rate = alarms / samples

    def delays(self, fault: Fault, size: float | None, horizon: int) -> list[int | None]:
        """Each run's samples from onset to alarm, or None. Where runs are long there are fewer."""
        found: list[int | None] = []
        budget = _SAMPLES_PER_RUN * len(self._starts)
        for run in range(len(self._starts)):
            delay = self._first_alarm(run, fault, size, horizon)
            found.append(delay)
            budget -= horizon if delay is None else delay
            if len(found) >= _FEWEST_RUNS and (budget < 0 or set(found) == {None}):
                break
        return found

    def smallest_size(
        self, fault: Fault, guess: float, within: int, probability: float
    ) -> float | None:
        """The least size, of the sign of `guess`, that this share of the runs sees in time.

        A run that sees one size is taken to see all larger ones, so most are run only twice.
        """
        affordable = _SAMPLES_PER_RUN * len(self._starts) // within
        runs = min(len(self._starts), max(affordable, math.ceil(4 / (1 - probability))))
        needed = math.ceil(probability * runs - 1e-9)
        seen_at, missed_at = np.full(runs, np.inf), np.zeros(runs)

        def is_enough(multiple: float) -> bool:
            for run in np.flatnonzero((missed_at < multiple) & (multiple < seen_at)).tolist():
                if np.sum(missed_at >= multiple) > runs - needed:
                    return False
                is_seen = self._first_alarm(run, fault, multiple * guess, within) is not None
                (seen_at if is_seen else missed_at)[run] = multiple
            return bool(np.sum(seen_at <= multiple) >= needed)

        low, high, multiple = 0.0, math.inf, 1.0
        while high > _SIZE_TOLERANCE * low:
            if not _SMALLEST_MULTIPLE < multiple < _LARGEST_MULTIPLE:
                return None
            low, high = (low, multiple) if is_enough(multiple) else (multiple, high)
            if high == math.inf:
                multiple = low * _SIZE_STEP
            else:
                multiple = math.sqrt(low * high) if low else high / _SIZE_STEP
        return high * guess

    def _first_alarm(self, run: int, fault: Fault, size: float | None, horizon: int) -> int | None:
        moment, states = self._starts[run]
        for state, captured in zip(self._monitor.states().values(), states, strict=True):
            reinstate(state, captured)
        feed = self.scenario.branch(
            moment, fault, size, np.random.default_rng([self._seed, run + 1])
        )
        start = 0
        while start < horizon:
            stop = min(start + min(max(start, _FIRST_BLOCK), _LONGEST_BLOCK), horizon)
            for transition in self._monitor.process(feed(start, stop)).transitions:
                if isinstance(transition, Alarm):
                    return start + transition.position
            start = stop
        return None
