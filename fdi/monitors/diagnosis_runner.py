"""Showing a diagnosis the evidence on each alarm, at the samples that it asks for."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray, rounded
from fdi._util.blas import one_thread
from fdi.contracts import Candidate, Deviation, Diagnosis, Episode, State, Verdict
from fdi.contracts.state import capture, reinstate
from fdi.monitors.monitor import Alarm, Clear, Monitor, Outcome
from fdi.monitors.verdict_log import VerdictLog

AlarmsAt = Callable[[int], Mapping[str, bool]]

# A diagnosis squares and multiplies what it is shown, which must not overflow.
_LARGEST = 1e60


class Finding(NamedTuple):
    position: int
    candidates: tuple[Candidate, ...]
    age: int
    deviations: tuple[Deviation, ...]


@dataclass(slots=True)
class Work:
    """The verdicts reached in a block, and the diagnosis' trace columns in pieces.

    Until `finish`, `looks` may have some left to take. It yields each one's position beforehand.
    """

    findings: list[Finding] = field(default_factory=list)
    traced: list[FloatArray] = field(default_factory=list)
    looks: Iterator[int] | None = None


def finish(works: Sequence[Work]) -> None:
    """Take all monitors' looks in the order of time, so that each knows the verdicts before it."""
    if looks := [work.looks for work in works if work.looks is not None]:
        in_turn = heapq.merge(*looks)
        if next(in_turn, None) is not None:  # most single samples have none
            with one_thread():
                for _ in in_turn:
                    pass


class DiagnosisRunner:
    def __init__(self, diagnosis: Diagnosis, monitor: Monitor) -> None:
        self.diagnosis = diagnosis
        self._monitor = monitor
        self.state = State(
            ring=np.zeros((diagnosis.history, diagnosis.residual.size)),
            values=np.zeros((diagnosis.value_history, len(diagnosis.plant.signals))),
            trust=np.ones((diagnosis.history * (monitor.model_error is not None), 1)),
            values_seen=0,
            seen=0,
            relevant_from=0,
            onset=0,
            alarm=0,
            look_at=-1,
            held=0,
            component=-1,
            weight=1.0,
        )
        self.state.declare("alarm", high=lambda saved: max(saved.seen - 1, 0))
        self.state.declare("relevant_from", high=lambda saved: saved.seen)
        self.state.declare("look_at", valid=self._has_evidence)
        self.state.declare("component", high=diagnosis.residual.size - 1)
        self.state.declare("weight", valid=lambda saved: saved.weight != 0)
        self.log = VerdictLog(diagnosis.plant, self.state)
        self.other_logs: list[VerdictLog] = []

    def states(self) -> dict[str, State]:
        return {"evidence": self.state, "diagnosis": self.diagnosis.state}

    def process(
        self,
        values: FloatArray,
        outcome: Outcome,
        alarms_at: AlarmsAt,
        watched: Sequence[tuple[Monitor, Outcome]] = (),
    ) -> Work:
        """`watched` has the other monitors that wake it, each with its outcome."""
        work = Work()
        if watched or outcome.transitions or self.state.look_at >= 0:
            work.looks = self._looks(values, outcome, alarms_at, watched, work)
        else:
            self._take(values, outcome, slice(None), work)
        return work

    def _looks(
        self,
        values: FloatArray,
        outcome: Outcome,
        alarms_at: AlarmsAt,
        watched: Sequence[tuple[Monitor, Outcome]],
        work: Work,
    ) -> Iterator[int]:
        state, first = self.state, self.state.seen

        def catch_up(end: int) -> None:
            rows = slice(state.seen - first, end)
            if rows.start < rows.stop:
                self._take(values, outcome, rows, work)

        def look(position: int, last: bool) -> Iterator[int]:
            yield position
            catch_up(position + 1)
            work.findings += self._look(position, last, alarms_at(position))

        def look_as_planned(end: int) -> Iterator[int]:
            while first <= state.look_at < first + end:
                yield from look(state.look_at - first, last=False)

        if watched or outcome.transitions:
            for position, news in _by_position([(self._monitor, outcome), *watched]):
                yield from look_as_planned(position)
                now = first + position
                ages = [int(t.change.age) for _, t in news if isinstance(t, Alarm)]
                if ages and not state.held:
                    state.alarm, state.onset = now, max(now - max(ages), 0)
                    own = [t for m, t in news if m is self._monitor and isinstance(t, Alarm)]
                    component = own[0].change.component if own else None
                    state.component = -1 if component is None else component
                    state.weight = own[0].weight if own else 1.0
                state.held += sum(1 if isinstance(t, Alarm) else -1 for m, t in news if m.holds)
                if ages or watched or state.look_at >= 0:
                    yield from look(position, last=not state.held)
                if self._monitor.adapts and any(m is self._monitor for m, _ in news):
                    state.relevant_from = now + 1
                elif not ages and not state.held:
                    state.relevant_from = max(now + 1 - self._monitor.clear_after, 0)
        yield from look_as_planned(len(values))
        catch_up(len(values))

    def conclude(self, alarms: Mapping[str, bool]) -> list[Finding]:
        """What would be said if the episode ended now. Nothing changes."""
        if self.state.look_at < 0:
            return []
        before = [(state, capture(state)) for state in self.states().values()]
        with one_thread():
            findings = self._look(0, True, alarms)
        for state, captured in before:
            reinstate(state, captured)
        return findings

    def _has_evidence(self, saved: State) -> bool:
        """A look that is planned has a row to look at, unless another monitor holds the alarm."""
        first = 0 if self.diagnosis.watches else saved.relevant_from
        return bool(saved.look_at < 0 or first < saved.seen)

    def _look(self, position: int, last: bool, alarms: Mapping[str, bool]) -> list[Finding]:
        state = self.state
        now = state.seen - 1
        recent = _latest(state.ring, state.relevant_from, state.seen)
        values = _latest(state.values, 0, state.values_seen) if len(state.values) else None
        trust = _latest(state.trust, state.relevant_from, state.seen) if len(state.trust) else None
        earlier = self.log.recall(now, before=state.alarm)
        earlier += [past for log in self.other_logs for past in log.recall(now)]
        component = None if state.component < 0 else int(state.component)
        episode = Episode(
            recent,
            max(now - state.onset, 0),
            now - state.alarm,
            last,
            alarms,
            component,
            values,
            earlier,
            trust,
        )
        verdict = self.diagnosis.diagnose(episode)
        wait = None if last else self.diagnosis.next_look(episode, verdict)
        state.look_at = -1 if wait is None else now + max(int(wait), 1)
        if verdict is None or not verdict.candidates:
            return []
        if state.weight < 1 and not self.diagnosis.learns_from_values:
            candidates = [_unweighted(own, state.weight) for own in verdict.candidates]
            verdict = replace(verdict, candidates=candidates)
        finding = _finding(position, verdict, episode)
        self.log.add(finding.candidates[0], now - finding.age, now)
        return [finding]

    def take(self, values: FloatArray, residuals: FloatArray) -> FloatArray | None:
        """Keep rows that need no look. Gives their columns of the trace."""
        state, step = self.state, self.diagnosis.history_step
        kept, state.seen = residuals[-len(state.ring) :], state.seen + len(residuals)
        _store(state.ring, rounded(kept, step) if step else kept, state.seen - len(kept))
        if len(state.values):
            _store(state.values, values, state.values_seen)
            state.values_seen += len(values)
        return self.diagnosis.observe(values, residuals)

    def keep(
        self, values: FloatArray, outcome: Outcome, rows: slice = slice(None)
    ) -> FloatArray | None:
        """As `take`, with the trust that the monitor put in the rows."""
        if outcome.trust is not None:
            _store(self.state.trust, outcome.trust[rows], self.state.seen)
        return self.take(values[rows], outcome.residuals[rows])

    def _take(self, values: FloatArray, outcome: Outcome, rows: slice, work: Work) -> None:
        if (columns := self.keep(values, outcome, rows)) is not None:
            work.traced.append(columns)


def _store(ring: FloatArray, rows: FloatArray, seen: int) -> None:
    if len(rows) == 1:
        ring[seen % len(ring)] = rows[0]
    else:
        kept, end = rows[-len(ring) :], seen + len(rows)
        ring[np.arange(end - len(kept), end) % len(ring)] = kept


def _latest(ring: FloatArray, first: int, seen: int) -> FloatArray:
    rows = ring[np.arange(max(seen - len(ring), first), seen) % len(ring)]
    return rows.clip(-_LARGEST, _LARGEST, out=rows)


def _by_position(
    outcomes: Sequence[tuple[Monitor, Outcome]],
) -> list[tuple[int, list[tuple[Monitor, Alarm | Clear]]]]:
    news = [(monitor, t) for monitor, outcome in outcomes for t in outcome.transitions]
    news.sort(key=lambda item: item[1].position)
    return [(at, list(group)) for at, group in groupby(news, key=lambda item: item[1].position)]


def _unweighted(candidate: Candidate, weight: float) -> Candidate:
    """A size that was read off a residual of less weight is too small by as much."""
    size, interval = candidate.size, candidate.interval
    return replace(
        candidate,
        size=size and size / weight,
        interval=interval and (interval[0] / weight, interval[1] / weight),
    )


def _finding(position: int, verdict: Verdict, episode: Episode) -> Finding:
    ranked = sorted(verdict.candidates, key=lambda candidate: -candidate.probability)
    age = int(episode.age if verdict.age is None else verdict.age)
    return Finding(position, tuple(ranked), age, tuple(verdict.deviations))
