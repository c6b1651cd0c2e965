"""One watched plant: its detector, the rows and events not yet committed, and its standing."""

import warnings
from datetime import datetime
from typing import Any

import pandas as pd

from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError, FdiWarning
from fdi.events import AlarmEvent, ClearEvent, DiagnosisEvent, Event
from fdi.live.history import Row
from fdi.live.standing import Standing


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
        self.rows: list[Row] = []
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
        for event in self._as_carried_over(events) if self.standing.is_carried_over else events:
            self.tell(event)

    def replay(self, values: list[float], time: datetime | None) -> list[Event]:
        # One row at a time: the last digits of a block's statistics depend on where it was cut,
        # and a restart cuts elsewhere.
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
        standing.is_carried_over = bool(standing.held) and detector.in_alarm
        if not detector.in_alarm:
            for monitor in list(standing.held):
                self.tell(ClearEvent(**self.at_present(), monitor=monitor))
        elif not standing.held:
            latest = {
                (type(e), e.monitor): e
                for e in raised
                if isinstance(e, AlarmEvent | DiagnosisEvent)
            }
            for event in sorted(latest.values(), key=lambda event: event.index):
                if event.monitor in detector.alarms_held and (
                    type(event) is AlarmEvent or event.monitor in standing.held
                ):
                    self.tell(event)

    def _use(self, detector: Detector) -> None:
        self.detector = detector
        self._holding = {m.name for m in detector.config.monitors if m.after_alarm == "hold"}

    def _as_carried_over(self, events: list[Event]) -> list[Event]:
        """No alarm is told twice, and those that were told end with this detector's last."""
        held = self.standing.held
        news = [
            event
            for event in events
            if not isinstance(event, ClearEvent)
            and not (isinstance(event, AlarmEvent) and event.monitor in held)
        ]
        if self.detector.in_alarm:
            return news
        self.standing.is_carried_over = False
        return [
            *news,
            *(ClearEvent(**self.at_present(), monitor=name) for name in held),
        ]


def standing_of(samples: int, held: tuple[str, ...]) -> Standing:
    """For a detector whose past was not recorded."""
    standing = Standing(samples=samples, counted_from=samples, unacknowledged=len(held))
    for monitor in held:
        standing.hold(monitor)
    return standing
