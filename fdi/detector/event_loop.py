"""The event loop: one block of checked samples in, its events out."""

from bisect import bisect_right
from collections.abc import Mapping
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import SignalsConfig
from fdi.contracts import State
from fdi.detector.result import TraceRecorder
from fdi.events import AlarmEvent, ClearEvent, DataQualityEvent, DiagnosisEvent, Event
from fdi.monitors.diagnosis_runner import DiagnosisRunner, Finding
from fdi.monitors.monitor import Alarm, Clear, Monitor, Outcome
from fdi.observations.clock import Clock
from fdi.observations.daily import DailyCycles
from fdi.observations.quality import QualityWatch
from fdi.observations.rounding import RoundingWatch
from fdi.observations.suspension import Suspension
from fdi.observations.tidying import Tidier
from fdi.observations.timestamps import Times

_POSITION = attrgetter("position")


class EventLoop:
    def __init__(
        self,
        name: str,
        signals: SignalsConfig,
        monitors: list[Monitor],
        runners: dict[str, DiagnosisRunner],
    ) -> None:
        self.name, self.monitors, self.runners = name, monitors, runners
        self.clock, self._quality = Clock(signals), QualityWatch(signals)
        self._signals = signals.inputs + signals.outputs
        self._suspension = Suspension(signals) if signals.suspend else None
        self._rounding = RoundingWatch(signals) if signals.rounding else None
        self._tidier = Tidier(signals) if signals.spikes or signals.hold else None
        self._cycles = DailyCycles(signals) if signals.daily else None
        self._watched = {
            own: [n for n, m in enumerate(monitors) if m.name in names and m.name != own]
            for own, runner in runners.items()
            if (names := runner.diagnosis.watches)
        }

    def check(self, times: Times | None) -> None:
        """Refuse times that will not do, before anything changes."""
        if times is not None:
            self.clock.check(times)
        if self._cycles is not None:
            self._cycles.check(times)

    def states(self) -> dict[str, State]:
        """Everything that the loop remembers, by a name that a snapshot can keep."""
        states = {"clock": self.clock.state, "quality": self._quality.state}
        optional = {
            "suspend": self._suspension,
            "rounding": self._rounding,
            "daily": self._cycles,
            "tidying": self._tidier,
        }
        states |= {name: stage.state for name, stage in optional.items() if stage is not None}
        for number, monitor in enumerate(self.monitors):
            own = monitor.states()
            if monitor.name in self.runners:
                own |= self.runners[monitor.name].states()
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
        if self._suspension is None:
            return self._watch(values, times, steps, time_problems, trace, start)

        steps = np.ones(len(values)) if steps is None else steps
        suspended, lost = self._suspension.mark(values, steps)
        signal = self._suspension.signal
        events: list[Event] = [
            DataQualityEvent(**self._at(times, row), signal=signal, problem="missing")
            for row in lost
        ]
        turns = ((suspended[1:] != suspended[:-1]).nonzero()[0] + 1).tolist()
        for first, end in pairwise([0, *turns, len(values)]):
            part = times and times.part(slice(first, end))
            if suspended[first]:
                self._rest(end - first, part, trace, start + first)
                continue
            block = np.ascontiguousarray(values[first:end, : len(self._signals)])
            problems = [(row - first, what) for row, what in time_problems if first <= row < end]
            spacing = None if end - first == 1 and steps[first] == 1 else steps[first:end]
            events += self._watch(block, part, spacing, problems, trace, start + first)
        return sorted(events, key=attrgetter("index"))

    def _rest(
        self, length: int, times: Times | None, trace: TraceRecorder | None, start: int
    ) -> None:
        """Let suspended rows go by. The monitors and their diagnoses stand still."""
        assert self._suspension is not None
        self._suspension.note_stop(self.clock.state.index, length)
        if self._cycles is not None:
            self._cycles.follow(times, length)
        if trace is not None:
            for monitor in self.monitors:
                nothing = np.broadcast_to(np.nan, (length, monitor.generator.residual.size))
                outcome = Outcome(nothing, nothing[:, 0], None, [])
                trace.record(start, monitor, outcome, monitor.in_alarm)
        self.clock.advance(times, length)

    def _watch(
        self,
        values: FloatArray,
        times: Times | None,
        steps: FloatArray | None,
        time_problems: list[tuple[int, str]],
        trace: TraceRecorder | None,
        start: int,
    ) -> list[Event]:
        events: list[Event] = []
        for row, problem in time_problems:
            events.append(DataQualityEvent(**self._at(times, row), signal=None, problem=problem))
        problems = self._quality.inspect(values)
        if self._rounding is not None:
            rounded = self._rounding.inspect(values)
            problems = [p for p in problems if not self._is_explained(values, *p)] + rounded
        if self._tidier is not None:
            self._tidier.tidy(values)
        if self._cycles is not None:
            self._cycles.subtract(values, self._cycles.follow(times, len(values)))
        for row, signal, problem in problems:
            index, time = self.clock.state.index + row, self.clock.time_of(times, row)
            events.append(
                DataQualityEvent(
                    detector=self.name, index=index, time=time, signal=signal, problem=problem
                )
            )

        outcomes, is_eventful = [], trace is not None or bool(self.runners)
        for monitor in self.monitors:
            outcome = monitor.process(values, steps)
            outcomes.append(outcome)
            if outcome.transitions:
                is_eventful = True
        if is_eventful:
            events += self._report(values, times, outcomes, trace, start)
        self.clock.advance(times, len(values))
        if len(events) > 1:
            events.sort(key=lambda event: 2 * event.index + (type(event) is ClearEvent))
        return events

    def _report(
        self,
        values: FloatArray,
        times: Times | None,
        outcomes: list[Outcome],
        trace: TraceRecorder | None,
        start: int,
    ) -> list[Event]:
        """Turn the monitors' outcomes into events, diagnoses and the trace."""

        def alarms_at(position: int) -> Mapping[str, bool]:
            pairs = zip(self.monitors, outcomes, strict=True)
            return {m.name: _is_in_alarm(m, outcome, position) for m, outcome in pairs}

        events: list[Event] = []
        for monitor, outcome in zip(self.monitors, outcomes, strict=True):
            if trace is not None:
                trace.record(start, monitor, outcome, _is_in_alarm(monitor, outcome, -1))
            for transition in outcome.transitions:
                events.append(self._transition_event(monitor, transition, times))
            runner = self.runners.get(monitor.name)
            if runner is None:
                continue
            others = self._watched.get(monitor.name)
            watched = [(self.monitors[n], outcomes[n]) for n in others] if others else ()
            findings, traced = runner.process(values, outcome, alarms_at, watched)
            for finding in findings:
                events.append(self._diagnosis_event(monitor.name, finding, times))
            if trace is not None and traced:
                columns = runner.diagnosis.columns
                trace.record_extra(start, monitor, columns, np.concatenate(traced))
        return events

    def open_diagnoses(self, times: Times | None) -> list[DiagnosisEvent]:
        """The verdicts that are still waiting for evidence. `times` is the last block's."""
        alarms = {monitor.name: monitor.in_alarm for monitor in self.monitors}
        return [
            self._diagnosis_event(name, finding._replace(position=-1), times)
            for name, runner in self.runners.items()
            for finding in runner.conclude(alarms)
        ]

    def _is_explained(self, values: FloatArray, row: int, signal: str, problem: str) -> bool:
        """A reading that was set aside as rounded is bound to repeat itself."""
        return problem == "frozen" and bool(np.isnan(values[row, self._signals.index(signal)]))

    def _at(self, times: Times | None, position: int) -> dict[str, Any]:
        index = self.clock.state.index + position
        return {"detector": self.name, "index": index, "time": self.clock.time_of(times, position)}

    def _onset(self, times: Times | None, position: int, age: int) -> dict[str, Any]:
        index = self.clock.state.index + position
        if self._suspension is not None:
            age = self._suspension.full_age(index, int(age))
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


def _is_in_alarm(monitor: Monitor, outcome: Outcome, position: int) -> bool:
    if not outcome.transitions:
        return monitor.in_alarm
    passed = bisect_right(outcome.transitions, position, key=_POSITION)
    if not passed:
        return isinstance(outcome.transitions[0], Clear)
    latest = outcome.transitions[passed - 1]
    return isinstance(latest, Alarm) and (monitor.holds or latest.position == position)
