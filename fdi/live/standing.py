"""How things stand with one asset, as its operator has been told."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from fdi.contracts.source import RowBlock
from fdi.events import UNKNOWN, AlarmEvent, ClearEvent, DataQualityEvent, DiagnosisEvent, Event

_PROBLEMS_KEPT, _SURE = 10, 0.9


@dataclass
class Standing:
    """In JSON's types. Events are as `to_dict` gives them."""

    held: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By monitor, its `alarm`, `diagnosis` and `acknowledged` or None, and the alarm's `number`."""
    untold: list[str] = field(default_factory=list)
    """The monitors whose alarms went untold, since an earlier detector had told of the fault."""
    stand_ins: list[str] = field(default_factory=list)
    """The held alarms that last for as long as those do."""
    seen_faults: list[str] = field(default_factory=list)
    """Those that the held alarms' diagnoses have named."""
    samples: int = 0
    last_sample: str | None = None
    counted_from: int = 0
    alarms: int = 0
    unacknowledged: int = 0
    last_alarm: dict[str, Any] | None = None
    quiet_from: int = 0
    """The first sample after the last alarm ended, or that was accepted."""
    missing: dict[str, list[Any]] = field(default_factory=dict)
    """By signal, the number and time of the first sample that it has lacked ever since."""
    problems: list[dict[str, Any]] = field(default_factory=list)

    def see(self, signals: Sequence[str], values: list[float], time: datetime | None) -> None:
        self.last_sample = time.isoformat() if time else None
        if self.missing or math.isnan(sum(values)):
            absent = (name for name, v in zip(signals, values, strict=True) if math.isnan(v))
            self.missing = {
                n: self.missing.get(n, [self.samples, self.last_sample]) for n in absent
            }
        self.samples += 1

    def see_block(self, block: RowBlock) -> None:
        def time_at(row: int) -> str | None:
            (time,) = block.part(slice(row, row + 1)).moments()
            return time.isoformat() if time else None

        before, self.missing = self.missing, {}
        for column in np.flatnonzero(np.isnan(block.values[-1])).tolist():
            name, read = block.signals[column], np.flatnonzero(~np.isnan(block.values[:, column]))
            first = int(read.max(initial=-1)) + 1
            since = [self.samples + first, time_at(first)]
            self.missing[name] = since if first else before.get(name, since)
        self.samples, self.last_sample = self.samples + len(block), time_at(len(block) - 1)

    def hold(self, monitor: str, alarm: dict[str, Any] | None = None) -> None:
        self.held[monitor] = {
            "alarm": alarm,
            "diagnosis": None,
            "acknowledged": None,
            "number": self.alarms,
        }

    def note(self, event: Event, *, is_held: bool) -> None:
        if isinstance(event, AlarmEvent):
            self.alarms, self.unacknowledged = self.alarms + 1, self.unacknowledged + 1
            self.last_alarm, self.quiet_from = (
                event.to_dict(),
                self.quiet_from if is_held else event.index,
            )
            if is_held:
                self.hold(event.monitor, self.last_alarm)
        elif isinstance(event, DiagnosisEvent) and event.monitor in self.held:
            self._diagnosed(self.held[event.monitor], event)
        elif isinstance(event, ClearEvent):
            self.held.pop(event.monitor, None)
            self.seen_faults = self.seen_faults if self.held else []
            self.quiet_from = self.quiet_from if self.held else max(self.quiet_from, event.index)
        elif isinstance(event, DataQualityEvent):
            others = (
                p
                for p in self.problems
                if (p["signal"], p["problem"]) != (event.signal, event.problem)
            )
            self.problems = [*others, event.to_dict()][-_PROBLEMS_KEPT:]

    def _diagnosed(self, held: dict[str, Any], event: DiagnosisEvent) -> None:
        """A second fault must not hide under the acknowledgement of the first."""
        best, is_revised = event.candidates[0], held["diagnosis"] is not None
        held["diagnosis"] = event.to_dict()
        if best.fault == UNKNOWN or best.probability < _SURE or best.fault in self.seen_faults:
            return
        self.seen_faults = [*self.seen_faults, best.fault, *best.same_as]
        if is_revised and held["acknowledged"]:
            held["acknowledged"], self.unacknowledged = None, self.unacknowledged + 1
