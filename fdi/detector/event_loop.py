"""The event loop: one block of checked samples in, its events out."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import repeat
from operator import attrgetter, itemgetter
from typing import Any, TypeVar

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import Diagnosis, Stage, State
from fdi.contracts.plugin import promises
from fdi.detector.result import TraceRecorder
from fdi.events import (
    AlarmEvent,
    Candidate,
    ClearEvent,
    DataQualityEvent,
    Deviation,
    DiagnosisEvent,
    Event,
)
from fdi.monitors.blindness import BlindWatch
from fdi.monitors.diagnosis_runner import DiagnosisRunner, Finding, finish
from fdi.monitors.monitor import Alarm, Block, Clear, Monitor, Outcome
from fdi.observations.pipeline import Pipeline, Stretch
from fdi.observations.timestamps import Times
from fdi.report.conditions import Condition

_POSITION, _ROW = attrgetter("position"), itemgetter(0)
_Sized = TypeVar("_Sized", Candidate, Deviation)


class EventLoop:
    def __init__(
        self,
        name: str,
        pipeline: Pipeline,
        monitors: list[Monitor],
        runners: dict[str, DiagnosisRunner],
        units: Mapping[str, str],
    ) -> None:
        """`units` has those of signals and of faults, by name."""
        self._units = units
        self.name, self.monitors, self.runners = name, monitors, runners
        self.pipeline, self.clock = pipeline, pipeline.clock
        self.watches = [BlindWatch(monitor.generator, monitor.rule) for monitor in monitors]
        self._with_watches = list(zip(monitors, self.watches, strict=True))
        self._numbered_runners = [
            (number, runners[m.name]) for number, m in enumerate(monitors) if m.name in runners
        ]
        for runner in runners.values():
            runner.other_logs = [other.log for other in runners.values() if other is not runner]
        self._watched = {
            own: [n for n, m in enumerate(monitors) if m.name in names and m.name != own]
            for own, runner in runners.items()
            if (names := runner.diagnosis.watches)
        }

    def states(self) -> dict[str, State]:
        """Everything that the loop remembers, by a name that a snapshot can keep."""
        states = self.pipeline.states()
        for number, (monitor, watch) in enumerate(self._with_watches):
            own = monitor.states() | {"blindness": watch.state}
            if monitor.name in self.runners:
                own |= self.runners[monitor.name].states()
            states |= {f"monitors[{number}].{stage}": state for stage, state in own.items()}
        return states

    def plugins(self) -> list[Stage]:
        return [
            *self.pipeline.preprocessors.values(),
            *(stage for monitor in self.monitors for stage in (monitor.generator, monitor.rule)),
            *(runner.diagnosis for runner in self.runners.values()),
        ]

    def run(
        self,
        values: FloatArray,
        times: Times | None,
        stride: int,
        trace: TraceRecorder | None = None,
    ) -> list[Event]:
        events: list[Event] = []
        for start in range(0, len(values), stride):
            rows = slice(start, start + stride)
            block = np.array(values[rows], order="C")
            events += self.advance(block, times and times.part(rows), trace, start)
        return events

    def advance(
        self,
        values: FloatArray,
        times: Times | None,
        trace: TraceRecorder | None = None,
        start: int = 0,
    ) -> list[Event]:
        """Run a block, which the loop may change. In the trace it begins at row `start`."""
        events: list[Event] = []
        for stretch in self.pipeline.prepare(values, times):
            found = self._problem_events(stretch) if stretch.problems else []
            if stretch.is_suspended:
                self._rest(len(stretch.values), trace, start + stretch.first)
            elif news := self._monitor(stretch, trace, start):
                found = sorted(found + news, key=lambda e: 2 * e.index + (type(e) is ClearEvent))
            events += found
            self.clock.advance(stretch.times, len(stretch.values))
        return events

    def _problem_events(self, stretch: Stretch) -> list[Event]:
        """Made field by field, in a third of the time: each missing cell may be an event."""
        rows, signals, problems = zip(*sorted(stretch.problems, key=_ROW), strict=True)
        times = (
            {row: self.clock.time_of(stretch.times, row) for row in set(rows)}
            if stretch.times
            else {}
        )
        columns: dict[str, Iterable[object]] = {
            "detector": repeat(self.name),
            "index": map(int(self.clock.state.index).__add__, rows),
            "time": map(times.get, rows),
            "signal": signals,
            "problem": problems,
            "monitor": repeat(None),
        }
        events: list[Event] = list(map(object.__new__, repeat(DataQualityEvent, len(rows))))
        for name, column in columns.items():
            deque(map(getattr(DataQualityEvent, name).__set__, events, column), maxlen=0)
        return events

    def _monitor(self, stretch: Stretch, trace: TraceRecorder | None, start: int) -> list[Event]:
        values, steps, first = stretch.values, stretch.steps, start + stretch.first
        if trace is not None and trace.expectations is not None:
            trace.expectations.record(start, stretch)
        events: list[Event] = []
        blocks: dict[int, Block] = {}
        outcomes, is_eventful = [], trace is not None
        for monitor, watch in self._with_watches:
            if (generator := id(monitor.generator)) not in blocks:
                blocks[generator] = monitor.block_of(values, steps, stretch.uncertainty)
            outcomes.append(outcome := monitor.judge(blocks[generator], steps))
            if outcome.transitions:
                is_eventful = True
            for row, name in watch.inspect(values, steps, outcome):
                where = self._at(stretch.times, row)
                events.append(
                    DataQualityEvent(**where, signal=name, problem="blind", monitor=monitor.name)
                )
            if trace is not None and watch.blind_rows is not None:
                trace.mark(first, watch.blind_rows, Condition.BLIND)
        if trace is not None and stretch.unfamiliar is not None:
            trace.mark(first, stretch.unfamiliar, Condition.UNFAMILIAR)
        for _, runner in self._numbered_runners:
            is_eventful |= runner.state.look_at >= 0
        if is_eventful:
            return events + self._report(values, stretch.times, outcomes, trace, first)
        for number, runner in self._numbered_runners:
            runner.keep(values, outcomes[number])
        return events

    def _rest(self, length: int, trace: TraceRecorder | None, start: int) -> None:
        """Let suspended rows go by. The monitors and their diagnoses stand still."""
        assert self.pipeline.suspension is not None
        self.pipeline.suspension.note_stop(self.clock.state.index, length)
        if trace is not None:
            trace.mark(start, np.ones(length, bool), Condition.SUSPENDED)
            for monitor in self.monitors:
                nothing = np.broadcast_to(np.nan, (length, monitor.generator.residual.size))
                outcome = Outcome(nothing, nothing[:, 0], None, [])
                trace.record(start, monitor, outcome, monitor.in_alarm)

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

        works = {}
        for monitor, outcome in zip(self.monitors, outcomes, strict=True):
            if runner := self.runners.get(monitor.name):
                others = self._watched.get(monitor.name)
                watched = [(self.monitors[n], outcomes[n]) for n in others] if others else ()
                works[monitor.name] = runner.process(values, outcome, alarms_at, watched)
        finish(list(works.values()))

        events: list[Event] = []
        for monitor, outcome in zip(self.monitors, outcomes, strict=True):
            if trace is not None:
                trace.record(start, monitor, outcome, _is_in_alarm(monitor, outcome, -1))
            for transition in outcome.transitions:
                events.append(self._transition_event(monitor, transition, times))
            if (work := works.get(monitor.name)) is None:
                continue
            for finding in work.findings:
                events.append(self._diagnosis_event(monitor.name, finding, times))
            if trace is not None and work.traced:
                columns = self.runners[monitor.name].diagnosis.columns
                trace.record_extra(start, monitor, columns, np.concatenate(work.traced))
        return events

    def open_diagnoses(self, times: Times | None) -> list[DiagnosisEvent]:
        """The verdicts that are still waiting for evidence. `times` is the last block's."""
        alarms = {monitor.name: monitor.in_alarm for monitor in self.monitors}
        return [
            self._diagnosis_event(name, finding._replace(position=-1), times)
            for name, runner in self.runners.items()
            for finding in runner.conclude(alarms)
        ]

    def _at(self, times: Times | None, position: int) -> dict[str, Any]:
        index = self.clock.state.index + position
        return {"detector": self.name, "index": index, "time": self.clock.time_of(times, position)}

    def _onset(self, times: Times | None, position: int, age: int) -> dict[str, Any]:
        index = self.clock.state.index + position
        if self.pipeline.suspension is not None:
            age = self.pipeline.suspension.full_age(index, int(age))
        age = max(min(int(age), index), 0)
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
            candidates=tuple(self._with_unit(each, each.fault) for each in finding.candidates),
            deviations=tuple(self._with_unit(each, each.signal) for each in finding.deviations),
        )

    def _with_unit(self, sized: _Sized, name: str) -> _Sized:
        return replace(sized, unit=self._units[name]) if name in self._units else sized


def keeps_digits(stage: Stage) -> bool:
    """It says so, or leaves the blocks to its base class, which takes them row by row."""
    method = "observe" if isinstance(stage, Diagnosis) else "process"
    is_by_row = getattr(type(stage), method).__module__.startswith("fdi.contracts.")
    return is_by_row or promises(type(stage), "same_in_blocks")


def _is_in_alarm(monitor: Monitor, outcome: Outcome, position: int) -> bool:
    if not outcome.transitions:
        return monitor.in_alarm
    passed = bisect_right(outcome.transitions, position, key=_POSITION)
    if not passed:
        return isinstance(outcome.transitions[0], Clear)
    latest = outcome.transitions[passed - 1]
    return isinstance(latest, Alarm) and (monitor.holds or latest.position == position)
