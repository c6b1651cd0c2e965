"""What `evaluate` finds, as tables and as text."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fdi.evaluation.metrics import NO_ALARM, NO_DIAGNOSIS, Detections, Score
from fdi.thresholds.resolve import is_automatic


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Detectors side by side, as `evaluate` found them. `print` gives the tables as text.

    Times are in samples, and what cannot be known is NaN. An episode is an unbroken stretch of one
    fault.

    An alarm that is still held after its fault ends adds to `false_rate`, but is no new false
    alarm. In simulation, `f1` covers the faults' runs, so it depends on `onset` and `within`.

    Attributes:
        summary: A row for each detector. `budget` and `threshold` give its setting. `run_length` is
            `healthy_samples` over `false_alarms`, and `run_length_low` and `run_length_high` bound
            it at 95%. Of the `healthy_runs`, `quiet_runs` had no alarm. `false_rate` is the share
            of healthy rows in alarm, and `f1` is over rows too. It also has the columns of
            `faults`, for all faults together.
        faults: A row for each detector and fault. Of its `episodes`, the `detected` had an alarm,
            the `censored` had none, and the `preempted` began under an alarm held from before.
            `delay` is the mean over the detected, and `delay_error` its standard error.
            `missed_rate` is the share of faulty rows not in alarm.
        confusion: A row for each detector and true state, and a column for each diagnosis. It
            counts each episode once, and in the row "(healthy)" each false alarm.
        notes: What was simulated or assumed, and what to know before trusting the figures.
    """

    summary: pd.DataFrame
    faults: pd.DataFrame
    confusion: pd.DataFrame
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, fit for strict JSON. What is not known is None."""
        return {
            "summary": _records(self.summary),
            "faults": _records(self.faults),
            "confusion": [
                {"detector": detector, "truth": truth, "diagnoses": counts}
                for (detector, truth), counts in zip(
                    self.confusion.index, self.confusion.to_dict("records"), strict=True
                )
            ],
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        summary = self.summary
        overview = summary[["budget", "threshold"]].map(_number)
        overview["run length (95%)"] = [_run_length(row) for row in _records(summary)]
        for column in ("false_alarms", "false_rate", "missed_rate", "f1", "delay"):
            overview[column] = summary[column].map(_number)
        overview["detected"] = [f"{r['detected']}/{r['episodes']}" for r in _records(summary)]
        tables = [overview.rename(columns=_spaced)]
        if len(self.faults):
            tables.append(self.faults.map(_number).rename(columns=_spaced))
        if set(self.confusion.columns) - {NO_ALARM, NO_DIAGNOSIS}:
            tables.append(self.confusion)
        parts = [
            table.reset_index(allow_duplicates=True).to_string(index=False) for table in tables
        ]
        return "\n\n".join([*parts, "\n".join(f"note: {note}" for note in self.notes)]).rstrip()


def tabulate(scores: Mapping[str, Score], notes: Iterable[str]) -> Evaluation:
    summary = pd.DataFrame(
        [_setting(score) | score.figures() for score in scores.values()],
        index=pd.Index(list(scores), name="detector"),
    )
    found = {(name, f): one for name, score in scores.items() for f, one in score.faults.items()}
    faults = pd.DataFrame(
        [one.figures() for one in found.values()],
        index=pd.MultiIndex.from_tuples(list(found), names=["detector", "fault"]),
        columns=list(Detections().figures()),
    )
    notes = list(notes)
    if summary["censored"].any():
        notes.append("a delay is the mean of the detected episodes; censored ones had no alarm")
    if summary["preempted"].any():
        notes.append("a preempted episode began while an earlier alarm was held, so has no delay")
    return Evaluation(summary, faults, _confusion(scores), tuple(notes))


def _setting(score: Score) -> dict[str, float]:
    config, calibrations = score.detector.config, list(score.detector.calibration.values())
    return {
        "budget": config.budget if any(map(is_automatic, config.monitors)) else math.nan,
        "threshold": calibrations[0].threshold if len(calibrations) == 1 else math.nan,
    }


def _confusion(scores: Mapping[str, Score]) -> pd.DataFrame:
    cells = [(name, *pair) for name, score in scores.items() for pair in score.confusion]
    rows = list(dict.fromkeys(cell[:2] for cell in cells))
    named = {cell[2] for cell in cells} - {NO_DIAGNOSIS, NO_ALARM}
    # Diagnoses come in the order of the true faults, so that the right ones lie on a diagonal.
    order = [truth for _, truth in rows if truth in named] + sorted(named)
    columns = [*dict.fromkeys(order), NO_DIAGNOSIS, NO_ALARM]
    return pd.DataFrame(
        [[scores[name].confusion[truth, said] for said in columns] for name, truth in rows],
        index=pd.MultiIndex.from_tuples(rows, names=["detector", "truth"]),
        columns=columns,
        dtype=int,
    )


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in table.reset_index().to_dict("records")
    ]


def _run_length(row: Mapping[str, Any]) -> str:
    mean, low, high = (_number(row[f"run_length{end}"]) for end in ("", "_low", "_high"))
    if row["false_alarms"]:
        return f"{mean} ({low} to {high})"
    return f"over {low}" if row["healthy_samples"] else "-"


def _number(value: Any) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _spaced(name: str) -> str:
    return name.replace("_", " ")
