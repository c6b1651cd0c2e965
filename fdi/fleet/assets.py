"""One asset of a fleet: its state alone, which a borrowed detector works on for each call."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError
from fdi.events import DiagnosisEvent, Event, FailureEvent
from fdi.fleet.flock import Entries, Layout, distinct_states
from fdi.fleet.lockstep import NO_LANE, Lockstep, first_plan, kind_of
from fdi.observations.samples import Sample, read_sample
from fdi.observations.timestamps import Times, one_time, to_datetime
from fdi.registry import Registry

_ENTRY_BYTES = 200


class Findings(NamedTuple):
    """Each event, after the row that raised it; and how many rows were skipped."""

    events: list[tuple[int, Event]]
    skipped: int = 0


def refusal(asset: str, message: str, index: int = 0) -> FailureEvent:
    return FailureEvent(detector=asset, index=index, time=None, problem="refused", message=message)


class Worker(Detector):
    """A detector that takes on one asset's state after another, without copying an array."""

    def __init__(self, config: DetectorConfig, registry: Registry | None) -> None:
        super().__init__(config, registry=registry)
        if self._unready:
            raise ConfigError(self._unready)
        self._entries = [vars(state) for state in distinct_states(self._loop)]
        self._updates_until_a_plan = math.inf  # a plan would be for one asset's arrays

    @property
    def skipped(self) -> int:
        return self._loop.pipeline.skipped

    def take(self, entries: Entries | None, last_times: Times | None) -> None:
        """Become the asset that owns `entries`, or else a new one."""
        self._last_times = last_times
        for own, taken in zip(self._entries, entries or [{}] * len(self._entries), strict=True):
            own.clear()
            own.update(taken)
        if entries is None:
            self.reset()

    def hand_back(self) -> tuple[Entries, Times | None]:
        return [own.copy() for own in self._entries], self._last_times

    def lockstep(self, times: Times | None) -> Lockstep | None:
        self.take(None, None)
        plan = first_plan(self._loop, times)
        return plan and Lockstep(Layout(self._loop, plan, self.hand_back()[0]), times)

    def suits(self, lockstep: Lockstep) -> bool:
        return lockstep.suits(self._loop)

    def update_or_fail(self, sample: Sample, time: object) -> list[Event]:
        index = self.index
        try:
            return self.update(sample, time)
        except Exception as error:
            # Whose fault it was is asked only now, to keep the usual path short.
            try:
                read_sample(sample, self.signals)
                times = one_time(time)
                self._loop.pipeline.check(times)
            except Exception as unreadable:
                return [refusal(self.name, str(unreadable), index)]
            return [self._restart(error, index, times)]

    def run_or_fail(self, values: FloatArray, times: Times | None) -> list[Event]:
        """Like `run`, with no trace to fill."""
        try:
            self._admit(times)
        except DataError as error:
            return [refusal(self.name, str(error), self.index)]
        self._check_whiteness(values)
        events: list[Event] = []
        stride = self._rows_per_block
        for start in range(0, len(values), stride):
            events += self._run_rows(values, times, start, min(start + stride, len(values)))
        return events

    def _run_rows(
        self, values: FloatArray, times: Times | None, start: int, end: int
    ) -> list[Event]:
        """Halve a block that fails, so that only the row at fault is lost, as in `update`."""
        index, before = self.index, self._capture() if end - start > 1 else None
        part, skipped = times and times.part(slice(start, end)), self.skipped
        try:
            return self._loop.advance(np.array(values[start:end], order="C"), part)
        except Exception as error:
            if before is None:
                return [self._restart(error, index, part)]
        self._reinstate(before)
        self._loop.pipeline.skipped = skipped
        half = (start + end) // 2
        return self._run_rows(values, times, start, half) + self._run_rows(values, times, half, end)

    def _restart(self, error: Exception, index: int, times: Times | None) -> FailureEvent:
        """Some stages have seen the sample and some have not, so none can be trusted."""
        logging.getLogger("fdi.fleet").debug("a plugin failed", exc_info=error)
        self.reset()
        self._loop.clock.state.index = index + 1
        return FailureEvent(
            detector=self.name,
            index=index,
            time=times and to_datetime(int(times.nanoseconds[0]), times.zone),
            problem="restarted",
            message=f"{type(error).__name__}: {error}",
        )


class Pool:
    """The workers of one config: as many as have ever been needed at once."""

    def __init__(self, config: DetectorConfig, registry: Registry | None) -> None:
        first = Worker(config, registry)
        self.config, self.signals, self._registry = first.config, first.signals, first.registry
        self.idle = [first]
        self.locksteps: dict[bool | None, Lockstep | None] = {}
        entries = [entry for state in first.hand_back()[0] for entry in state.values()]
        self.state_bytes = sum(getattr(entry, "nbytes", 0) + _ENTRY_BYTES for entry in entries)
        """Roughly what one asset takes."""

    def borrow(self) -> Worker:
        try:
            return self.idle.pop()
        except IndexError:
            return Worker(self.config, self._registry)

    def lockstep(self, times: Times | None) -> Lockstep | None:
        """For rows with such times. None if its assets cannot be stepped together."""
        if (kind := kind_of(times)) not in self.locksteps:
            worker = self.borrow()
            self.locksteps.setdefault(kind, worker.lockstep(times))
            self.idle.append(worker)
        return self.locksteps[kind]


class Asset:
    """Any thread may call it; the calls take turns."""

    __slots__ = ("_entries", "_failed", "_last_times", "_lock", "_lockstep", "lane", "name", "pool")

    def __init__(self, name: str, pool: Pool) -> None:
        self.name, self.pool = name, pool
        self._lock = threading.Lock()
        self._entries: Entries | None = None
        self._last_times: Times | None = None
        self._failed: tuple[str, int] | None = None
        self._lockstep: Lockstep | None = None
        self.lane = NO_LANE

    def update(self, sample: Sample, time: object) -> list[Event]:
        with self._lock:  # `_worker` spelt out, which saves a microsecond or two
            if self._lockstep is not None:
                self._step_out(self._lockstep)
            worker = self.pool.borrow()
            worker.take(self._entries, self._last_times)
            try:
                events = worker.update_or_fail(sample, time)
            finally:
                self._entries, self._last_times = worker.hand_back()
                self.pool.idle.append(worker)
            return events and self._as_own(events)

    def run(self, values: FloatArray, times: Times | None) -> Findings:
        with self._worker() as worker:
            first, skipped = worker.index, worker.skipped
            events = self._as_own(worker.run_or_fail(values, times))
            return Findings([(e.index - first, e) for e in events], worker.skipped - skipped)

    def refuse(self, error: DataError) -> Findings:
        with self._worker() as worker:
            events = self._as_own([refusal(self.name, str(error), worker.index)])
            return Findings([(0, event) for event in events])

    def lane_in(self, lockstep: Lockstep) -> int:
        return self.lane if self._lockstep is lockstep else NO_LANE

    def step_in(self, lockstep: Lockstep, spare_lanes: list[int]) -> None:
        """Let the lockstep have its state, if it is quiet. It takes a spare lane if it has none."""
        with self._lock:
            if self._entries is None:
                if self._lockstep is None:
                    self._lockstep, self.lane = lockstep, spare_lanes.pop()
                return
            if self._lockstep not in (None, lockstep):
                return
            with self._borrowed() as worker:
                if not worker.suits(lockstep):
                    return
            with lockstep.lock:
                if self._lockstep is None:
                    self._lockstep, self.lane = lockstep, spare_lanes.pop()
                if lockstep.join(self.lane, self._entries):
                    self._entries = None

    def forget(self) -> None:
        with self._lock:
            if self._lockstep is not None:
                with self._lockstep.lock:
                    self._lockstep.free(self.lane)
            self._entries, self._lockstep, self.lane = None, None, NO_LANE

    def open_diagnoses(self) -> list[DiagnosisEvent]:
        if self._entries is None:  # new, or in step and so quiet
            return []
        with self._worker() as worker:
            return [replace(event, detector=self.name) for event in worker.open_diagnoses()]

    def in_alarm(self) -> bool:
        if self._entries is None:
            return False
        with self._worker() as worker:
            return worker.in_alarm

    def snapshot(self) -> bytes:
        with self._lock:
            if self._lockstep is None or self._entries is not None:
                with self._borrowed() as worker:
                    return worker.snapshot()
            with self._lockstep.lock:  # it stays in step
                worker = self.pool.borrow()
                worker.take(self._lockstep.entries(self.lane), None)
                blob = worker.snapshot()
            self.pool.idle.append(worker)
            return blob

    def restore(self, blob: bytes) -> None:
        with self._worker() as worker:
            worker.restore(blob)

    def _step_out(self, lockstep: Lockstep) -> None:
        if self._entries is None:
            with lockstep.lock:
                self._entries = lockstep.entries(self.lane)
                lockstep.leave(self.lane)

    @contextmanager
    def _worker(self) -> Iterator[Worker]:
        with self._lock:
            if self._lockstep is not None:
                self._step_out(self._lockstep)
            with self._borrowed() as worker:
                yield worker

    @contextmanager
    def _borrowed(self) -> Iterator[Worker]:
        worker = self.pool.borrow()
        worker.take(self._entries, self._last_times)
        try:
            yield worker
        finally:
            self._entries, self._last_times = worker.hand_back()
            self.pool.idle.append(worker)

    def _as_own(self, events: list[Event]) -> list[Event]:
        return [replace(event, detector=self.name) for event in events if self._is_news(event)]

    def _is_news(self, event: Event) -> bool:
        """Failures of one kind with no good sample between them are reported once."""
        if not isinstance(event, FailureEvent):
            return True
        is_news = self._failed != (event.problem, event.index)
        self._failed = event.problem, event.index + (event.problem == "restarted")
        return is_news
