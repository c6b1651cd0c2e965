"""One watched plant: its detector, the rows and events not yet committed, and its standing."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

import pandas as pd

from fdi.contracts.source import RowBlock
from fdi.detector.detector import Detector, feed, is_same_in_blocks
from fdi.errors import ConfigError, DataError, FdiWarning
from fdi.events import AlarmEvent, ClearEvent, DiagnosisEvent, Event
from fdi.live.history import Row
from fdi.live.standing import Standing
from fdi.observations.timestamps import Times

_ROWS_PER_BLOCK = 4096


class Asset:
    """`lineage` has the digest of the detector that it was given, then that of each accept."""

    def __init__(
        self, detector: Detector, lineage: list[str | None], standing: Standing | None = None
    ) -> None:
        self.lineage, self.standing = (
            lineage,
            standing or standing_of(detector.index, detector.alarms_held),
        )
        self.events: list[Event] = []
        self.rows: list[Row | RowBlock] = []
        self.intake: Any = None
        """What its `Intake` saved."""
        self.is_changed = True
        self._use(detector)

    def progress(self) -> dict[str, Any]:
        config = self.detector.config
        return {
            "name": config.name,
            "signals": self.detector.signals,
            "period": config.signals.seconds,
            "budget": config.budget,
            "lineage": self.lineage,
            "standing": vars(self.standing),
            "intake": self.intake,
        }

    def feed(self, values: list[float], time: datetime | None) -> None:
        events = self.replay(values, time)
        self.standing.see(self.detector.signals, values, time)
        self.rows.append((values, time))
        self.is_changed = True
        for event in self._as_carried_over(events) if self.standing.untold else events:
            self.tell(event)

    @property
    def takes_blocks(self) -> bool:
        """A restart cuts the stream elsewhere, which must not change an event's last digits."""
        return self._is_same_in_blocks and not self.standing.untold

    def feed_block(self, block: RowBlock) -> None:
        """Its times must be of the kind that the last row had."""
        times = None if block.stamps is None else Times(block.stamps, block.zone)
        events = feed(self.detector, block.values, times, _ROWS_PER_BLOCK)
        self.standing.see_block(block)
        self.rows.append(block)
        for event in events:
            self.tell(event)

    def replay(self, values: list[float], time: datetime | None) -> list[Event]:
        try:
            return self.detector.update(values, time)
        except DataError:
            if time is None:
                problem = "the detector goes by the clock, but the rows have no times"
                raise ConfigError(problem) from None
        self.detector.restart_clock()  # the times have gained a zone, or lost it
        return self.detector.update(values, time)

    def tell(self, event: Event) -> None:
        self.events.append(event)
        self.standing.note(event, is_held=getattr(event, "monitor", None) in self._holding)
        self.is_changed = True

    def at_present(self) -> dict[str, Any]:
        """The fields of an event that no sample raised."""
        last = self.standing.last_sample
        time = datetime.fromisoformat(last) if last else None
        return {
            "detector": self.detector.name,
            "index": max(self.standing.samples - 1, 0),
            "time": time,
        }

    def swap(
        self, detector: Detector, recent: pd.DataFrame, announcement: type[Event], **fields: Any
    ) -> None:
        """Go on with another detector, once it has seen the `recent` rows.

        A held alarm is carried over if the new detector has one too, and else it is cleared.
        """
        standing, raised = self.standing, list[Event]()
        detector.start_at(standing.samples - len(recent))
        try:
            with warnings.catch_warnings(action="ignore", category=FdiWarning):
                raised = detector.run(recent).events if len(recent) else []
        except DataError:  # the rows have no times, and it needs them
            detector.start_at(standing.samples)
        self._use(detector)
        standing.missing = {
            name: own for name, own in standing.missing.items() if name in detector.signals
        }
        self.tell(announcement(**self.at_present(), **fields))
        if standing.held:
            self.carry_over()
        else:
            self._tell_of_held(raised)

    def _tell_of_held(self, raised: list[Event]) -> None:
        """The alarms that a new detector holds, dated now so that the events stay in order."""
        latest = {(type(e), getattr(e, "monitor", "")): e for e in raised}
        last_fault = (self.standing.last_alarm or {}).get("onset_index", -1)
        for monitor in self.detector.alarms_held:
            if alarm := latest.get((AlarmEvent, monitor)):
                self.tell(replace(alarm, **self.at_present()))
                verdict = latest.get((DiagnosisEvent, monitor))
                # If another fault has come and gone since, the verdict may be about that one.
                if verdict and verdict.index >= alarm.index >= last_fault:
                    self.tell(replace(verdict, **self.at_present()))

    def carry_over(self) -> None:
        """Let the alarms that were told stand for those that the detector holds, or clear them."""
        standing, holding = self.standing, self.detector.alarms_held
        standing.untold = [monitor for monitor in holding if monitor not in standing.held]
        standing.stand_ins = [monitor for monitor in standing.held if monitor not in holding]
        for event in [] if standing.untold else self._end_stand_ins(standing.stand_ins):
            self.tell(event)

    def _use(self, detector: Detector) -> None:
        self.detector, self._is_same_in_blocks = detector, is_same_in_blocks(detector)
        self._holding = {m.name for m in detector.config.monitors if m.after_alarm == "hold"}

    def _as_carried_over(self, events: list[Event]) -> Iterator[Event]:
        standing = self.standing
        for event in events:
            monitor = getattr(event, "monitor", "")
            if isinstance(event, ClearEvent) and monitor in standing.untold:
                standing.untold.remove(monitor)
                yield from () if standing.untold else self._end_stand_ins(standing.stand_ins)
            elif isinstance(event, ClearEvent) and standing.untold and len(standing.held) == 1:
                standing.stand_ins.append(monitor)  # or the plant would pass for healthy
            else:
                if isinstance(event, AlarmEvent) and monitor in standing.stand_ins:
                    yield from self._end_stand_ins([monitor])
                yield event

    def _end_stand_ins(self, monitors: list[str]) -> list[Event]:
        self.standing.stand_ins = [m for m in self.standing.stand_ins if m not in monitors]
        return [ClearEvent(**self.at_present(), monitor=monitor) for monitor in monitors]


def standing_of(samples: int, held: tuple[str, ...]) -> Standing:
    """For a detector whose past was not recorded."""
    standing = Standing(samples=samples, counted_from=samples, unacknowledged=len(held))
    for monitor in held:
        standing.hold(monitor)
    return standing
