"""The event loop: one block of checked samples in, its events out."""

from bisect import bisect_right
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from fdi.arrays import FloatArray
from fdi.config.detector import SignalsConfig
from fdi.contracts import State
from fdi.engine.clock import Clock
from fdi.engine.investigator import Finding, Investigator
from fdi.engine.monitor import Alarm, Clear, Monitor, Outcome
from fdi.engine.quality import QualityWatch
from fdi.engine.result import TraceRecorder
from fdi.engine.times import Times
from fdi.events import AlarmEvent, ClearEvent, DataQualityEvent, DiagnosisEvent, Event

_POSITION = attrgetter("position")


class EventLoop:
    def __init__(
        self,
        name: str,
        signals: SignalsConfig,
        monitors: list[Monitor],
        investigators: dict[str, Investigator],
    ) -> None:
        self.name, self.monitors, self.investigators = name, monitors, investigators
        self.clock, self._quality = Clock(signals), QualityWatch(signals)

    def states(self) -> dict[str, State]:
        """Everything that the loop remembers, by a name that a snapshot can keep."""
        states = {"clock": self.clock.state, "quality": self._quality.state}
        for number, monitor in enumerate(self.monitors):
            own = monitor.states()
            if monitor.name in self.investigators:
                own |= self.investigators[monitor.name].states()
            states |= {f"monitors[{number}].{stage}": state for stage, state in own.items()}
        return states

    def advance(
        self,
        values: FloatArray,
        times: Times | None,
        trace: TraceRecorder | None = None,
        start: int = 0,
    ) -> list[Event]:
        """Run a block, which the loop may change. In the trace it begins at row `start`."""
        steps, time_problems = self.clock.steps(times, len(values))
        events: list[Event] = []
        for row, problem in time_problems:
            events.append(DataQualityEvent(**self._at(times, row), signal=None, problem=problem))
        for row, signal, problem in self._quality.inspect(values):
            events.append(DataQualityEvent(**self._at(times, row), signal=signal, problem=problem))

        were_held, outcomes = [], []
        for monitor in self.monitors:
            were_held.append(monitor.in_alarm)
            outcomes.append(monitor.process(values, steps))

        def alarms_at(position: int) -> Mapping[str, bool]:
            return {
                monitor.name: _is_in_alarm(monitor, outcome, was_held, position)
                for monitor, outcome, was_held in zip(
                    self.monitors, outcomes, were_held, strict=True
                )
            }

        for monitor, outcome, was_held in zip(self.monitors, outcomes, were_held, strict=True):
            if trace is not None:
                trace.record(start, monitor, outcome, was_held)
            for transition in outcome.transitions:
                events.append(self._transition_event(monitor, transition, times))
            investigator = self.investigators.get(monitor.name)
            if investigator is None:
                continue
            findings, traced = investigator.process(values, outcome, alarms_at)
            events += [self._diagnosis_event(monitor.name, found, times) for found in findings]
            row = start
            for piece in traced if trace is not None else ():
                assert trace is not None
                trace.record_extra(row, monitor, investigator.diagnosis.columns, piece)
                row += len(piece)

        self.clock.advance(times, len(values))
        if len(events) > 1:
            events.sort(key=lambda event: (event.index, isinstance(event, ClearEvent)))
        return events

    def open_diagnoses(self, times: Times | None) -> list[DiagnosisEvent]:
        """The verdicts that are still waiting for evidence. `times` is the last block's."""
        alarms = {monitor.name: monitor.in_alarm for monitor in self.monitors}
        return [
            self._diagnosis_event(name, finding._replace(position=-1), times)
            for name, investigator in self.investigators.items()
            for finding in investigator.conclude(alarms)
        ]

    def _at(self, times: Times | None, position: int) -> dict[str, Any]:
        index = self.clock.state.index + position
        return {"detector": self.name, "index": index, "time": self.clock.time_of(times, position)}

    def _onset(self, times: Times | None, position: int, age: int) -> dict[str, Any]:
        index = self.clock.state.index + position
        age = min(int(age), index)
        return {"onset_index": index - age, "onset_time": self.clock.time_of(times, position, age)}

    def _transition_event(
        self, monitor: Monitor, transition: Alarm | Clear, times: Times | None
    ) -> Event:
        where = self._at(times, transition.position)
        if isinstance(transition, Clear):
            return ClearEvent(**where, monitor=monitor.name)
        return AlarmEvent(
            **where,
            **self._onset(times, transition.position, transition.change.age),
            monitor=monitor.name,
            statistic=transition.statistic,
            threshold=transition.threshold,
        )

    def _diagnosis_event(self, name: str, finding: Finding, times: Times | None) -> DiagnosisEvent:
        return DiagnosisEvent(
            **self._at(times, finding.position),
            **self._onset(times, finding.position, finding.age),
            monitor=name,
            candidates=finding.candidates,
        )


def _is_in_alarm(monitor: Monitor, outcome: Outcome, was_held: bool, position: int) -> bool:
    passed = bisect_right(outcome.transitions, position, key=_POSITION)
    if not passed:
        return was_held
    latest = outcome.transitions[passed - 1]
    return isinstance(latest, Alarm) and (monitor.holds or latest.position == position)
