"""Stepping a pool's quiet assets together, and handing each back when something happens to it."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray, IntArray
from fdi.contracts import Diagnosis
from fdi.detector.event_loop import EventLoop
from fdi.detector.quiet_step import Plan, plan_for
from fdi.fleet.flock import LANES, Entries, Flock, Key, Layout
from fdi.observations.timestamps import Times

NO_LANE = -1


class Lockstep:
    """For assets whose rows all have times with a zone, or times without, or no times.

    A lane is numbered right through the flocks. The caller holds the `lock`.
    """

    def __init__(self, layout: Layout, times: Times | None) -> None:
        self.lock, self._layout, self._kind = threading.RLock(), layout, kind_of(times)
        self._flocks: list[Flock] = []
        self._free: list[int] = []
        self._others: dict[int, dict[Key, Any]] = {}

    def in_step(self, lanes: IntArray) -> BoolArray:
        return np.concatenate([*(flock.in_step for flock in self._flocks), [False]])[lanes]

    def has(self, lane: int) -> bool:
        return bool(self._flocks[lane // LANES].in_step[lane % LANES])

    def new_lanes(self, count: int) -> list[int]:
        """They are in step, with the state of a new asset."""
        while len(self._free) < count:
            first = LANES * len(self._flocks)
            self._flocks.append(Flock(self._layout))
            self._free += range(first, first + LANES)
        lanes, self._free = self._free[:count], self._free[count:]
        for flock, _, own in self._by_flock(np.array(lanes, dtype=np.int64)):
            flock.start(own)
        return lanes

    def free(self, lane: int) -> None:
        self.leave(lane)
        self._free.append(lane)

    def suits(self, loop: EventLoop) -> bool:
        """Whether the asset that the loop now works on could join. It may recast its state."""
        clock = loop.clock
        if (clock.state.zoned if clock.has_times else None) != self._kind:
            return False
        return plan_for(loop, is_timed=clock.has_times, in_fleet=True) is not None

    def join(self, lane: int, entries: Entries) -> bool:
        self.leave(lane)
        if fits := self._layout.fits(entries):
            self._others[lane] = self._flocks[lane // LANES].put(lane % LANES, entries)
        return fits

    def entries(self, lane: int) -> Entries:
        return self._flocks[lane // LANES].entries(lane % LANES, self._others.get(lane, {}))

    def leave(self, lane: int) -> None:
        self._flocks[lane // LANES].in_step[lane % LANES] = False
        self._others.pop(lane, None)

    def step(self, lanes: IntArray, rows: FloatArray, stamps: IntArray | None) -> BoolArray:
        """One row for each of these lanes. Which were taken; the rest need the event loop."""
        is_taken, ready = np.zeros(len(lanes), dtype=bool), np.flatnonzero(self.in_step(lanes))
        for flock, places, own in self._by_flock(lanes[ready]):
            chosen = ready[places]
            is_taken[chosen] = flock.step(
                own, rows[chosen], None if stamps is None else stamps[chosen]
            )
        return is_taken

    def _by_flock(self, lanes: IntArray) -> Sequence[tuple[Flock, IntArray, IntArray]]:
        """Each flock that has some lanes, their places among all, and their numbers in it."""
        order = lanes.argsort(kind="stable")
        edges = np.searchsorted(lanes[order], LANES * np.arange(1, len(self._flocks)))
        pairs = zip(self._flocks, np.split(order, edges), strict=False)
        return [(flock, places, lanes[places] % LANES) for flock, places in pairs if len(places)]


def kind_of(times: Times | None) -> bool | None:
    """Whether they have a zone, or None if there are none."""
    return times and times.zone is not None


def first_plan(loop: EventLoop, times: Times | None) -> Plan | None:
    """For a loop in its first state. A flock only stores what a diagnosis is shown."""
    diagnoses = (type(runner.diagnosis) for runner in loop.runners.values())
    if any(own.observe is not Diagnosis.observe for own in diagnoses):
        return None
    loop.clock.advance(times and times.part(slice(0)), 0)
    return plan_for(loop, is_timed=times is not None, in_fleet=True)
