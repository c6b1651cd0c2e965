"""Holding one detector's alarms and diagnoses against the truth."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from fdi.detector.detector import Detector
from fdi.evaluation.labelled_data import HEALTHY, UNLABELLED, Case
from fdi.events import AlarmEvent, DiagnosisEvent, Event

NO_ALARM, NO_DIAGNOSIS = "(no alarm)", "(no diagnosis)"
_FEWEST_RUNS_FOR_SPREAD = 5


@dataclass
class Detections:
    """What became of the episodes of one fault."""

    delays: list[int] = field(default_factory=list)
    preempted: int = 0
    censored: int = 0
    rows: int = 0
    rows_missed: int = 0

    def __add__(self, other: "Detections") -> "Detections":
        return Detections(**{key: value + vars(other)[key] for key, value in vars(self).items()})

    def figures(self) -> dict[str, float]:
        count = len(self.delays)
        spread = float(np.std(self.delays, ddof=1)) if count > 1 else math.nan
        return {
            "episodes": count + self.preempted + self.censored,
            "detected": count,
            "preempted": self.preempted,
            "censored": self.censored,
            "delay": _ratio(sum(self.delays), count),
            "delay_error": _ratio(spread, math.sqrt(count)),
            "missed_rate": _ratio(self.rows_missed, self.rows),
        }


class Score:
    """The tally of one detector over any number of cases."""

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.faults: dict[str, Detections] = {}
        self.confusion: Counter[tuple[str, str]] = Counter()
        self._healthy_runs: list[tuple[int, int, int]] = []  # rows, rows in alarm, alarms
        self._rows_against_f1 = 0

    def add(self, case: Case) -> None:
        self.detector.reset()
        result = self.detector.run(case.data)
        alarms = _with_verdicts([*result.events, *self.detector.open_diagnoses()])
        in_alarm, is_healthy = result.trace["alarm"].to_numpy(), case.truth == HEALTHY
        false_rows = int(np.sum(in_alarm & is_healthy))
        if case.for_false_alarms and is_healthy.any():
            false = [verdict for row, verdict in alarms if is_healthy[row]]
            self._healthy_runs.append((int(is_healthy.sum()), false_rows, len(false)))
            self.confusion.update((HEALTHY, verdict) for verdict in false)
        if not case.for_detection:
            return
        self._rows_against_f1 += false_rows
        is_held = np.zeros(len(in_alarm), dtype=bool)
        for monitor in self.detector.config.monitors:
            if monitor.after_alarm == "hold":
                is_held |= result.trace[f"{monitor.name}.alarm"].to_numpy()
        alarm_rows = [row for row, _ in alarms]
        for fault, rows in _episodes(case.truth):
            first, last = np.searchsorted(alarm_rows, [rows[0], rows[-1] + 1])
            found = self.faults.setdefault(fault, Detections())
            found.rows += len(rows)
            found.rows_missed += int(np.sum(~in_alarm[rows]))
            if rows[0] and is_held[rows[0] - 1] and is_held[rows[0]]:
                found.preempted += 1
            elif first < last:
                found.delays.append(alarm_rows[first] - int(rows[0]))
            else:
                found.censored += 1
            verdicts = (verdict for _, verdict in alarms[first:last] if verdict != NO_DIAGNOSIS)
            self.confusion[fault, next(verdicts, NO_DIAGNOSIS if first < last else NO_ALARM)] += 1

    def figures(self) -> dict[str, float]:
        rows, false_rows, alarms = np.array(self._healthy_runs, dtype=int).reshape(-1, 3).T
        pooled = sum(self.faults.values(), Detections())
        hits = pooled.rows - pooled.rows_missed
        f1 = _ratio(2 * hits, 2 * hits + pooled.rows_missed + self._rows_against_f1)
        return {
            "healthy_samples": int(rows.sum()),
            "healthy_runs": len(rows),
            "quiet_runs": int(np.sum(alarms == 0)),
            "false_alarms": int(alarms.sum()),
            **_run_length(rows, alarms),
            "false_rate": _ratio(false_rows.sum(), rows.sum()),
            **pooled.figures(),
            "f1": f1 if pooled.rows else math.nan,
        }


def _run_length(rows: NDArray[Any], alarms: NDArray[Any]) -> dict[str, float]:
    """Healthy samples per alarm, with the exact Poisson 95% interval.

    Alarms that come in bursts say less than their number, so where the runs differ more than
    Poisson counts would, the counts are scaled down by Pearson's estimate of the dispersion.
    """
    exposure, count, dispersion = float(rows.sum()), float(alarms.sum()), 1.0
    if count and len(rows) >= _FEWEST_RUNS_FOR_SPREAD:
        expected = rows * count / exposure
        dispersion = max(float(np.sum((alarms - expected) ** 2 / expected)) / (len(rows) - 1), 1)
    exposure, count = exposure / dispersion, count / dispersion
    return {
        "run_length": _ratio(exposure, count),
        "run_length_low": exposure / float(gammaincinv(count + 1, 0.975)) or math.nan,
        "run_length_high": _ratio(exposure, count and float(gammaincinv(count, 0.025))),
    }


def _with_verdicts(events: list[Event]) -> list[tuple[int, str]]:
    """Each alarm's row, and the best candidate of the last diagnosis of it."""
    alarms: list[tuple[int, str]] = []
    latest: dict[str, int] = {}
    for event in events:
        if isinstance(event, AlarmEvent):
            latest[event.monitor] = len(alarms)
            alarms.append((event.index, NO_DIAGNOSIS))
        elif isinstance(event, DiagnosisEvent):
            number = latest[event.monitor]
            alarms[number] = alarms[number][0], event.candidates[0].fault
    return alarms


def _episodes(truth: NDArray[np.object_]) -> list[tuple[str, NDArray[np.intp]]]:
    """Each stretch of one fault, and its rows. Unlabelled rows do not break it."""
    rows = np.flatnonzero(truth != UNLABELLED)
    known = truth[rows]
    cuts = [0, *(np.flatnonzero(known[1:] != known[:-1]) + 1), len(rows)]
    return [(known[a], rows[a:b]) for a, b in pairwise(cuts) if a < b and known[a] != HEALTHY]


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan
