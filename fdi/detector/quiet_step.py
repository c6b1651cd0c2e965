"""A sample at which nothing happens, as a few compiled calls with no Python between them.

The calls take the sample on trust, and set a flag if it was odd in any way. Their work is then
undone, and the event loop takes the sample. So every event comes from the event loop.
"""

from typing import NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi._util.jit import bound
from fdi.contracts import State
from fdi.contracts.plugin import Call, promises
from fdi.detector.event_loop import EventLoop
from fdi.observations.timestamps import Times


class Plan(NamedTuple):
    """The `calls` read `row` and `stamp`, and write `residuals`, by monitor, and `is_odd`."""

    calls: list[Call]
    row: FloatArray
    stamp: IntArray
    residuals: dict[str, FloatArray]
    is_odd: IntArray


def plan_for(loop: EventLoop, *, is_timed: bool, in_fleet: bool) -> Plan | None:
    """None if some stage has more to do just now, or has no compiled step."""
    if any(runner.state.look_at >= 0 for runner in loop.runners.values()):
        return None
    if not all(monitor.is_at_rest for monitor in loop.monitors):
        return None
    row = np.zeros((1, len(loop.pipeline.signals.columns)))
    stamp, is_odd = np.zeros((2, 1), dtype=np.int64)
    tolerance = min(monitor.generator.timing_tolerance for monitor in loop.monitors)
    calls = loop.pipeline.compiled_step(row, stamp if is_timed else None, tolerance, is_odd)
    residuals: dict[str, FloatArray] = {}
    generated: dict[int, FloatArray] = {}
    for monitor, watch in zip(loop.monitors, loop.watches, strict=True):
        generator, statistic, steps = monitor.generator, np.zeros(1), []
        if (own := generated.get(id(generator))) is None:
            own = generated[id(generator)] = np.zeros((1, generator.residual.size))
            steps.append((generator, row, own))
        for stage, given, result in (*steps, (monitor.rule, own, statistic)):
            if calls is None or not promises(type(stage), "compiled_step"):
                return None
            more = stage.compiled_step(given, result, in_fleet=in_fleet)
            calls = None if more is None else calls + more
        last = watch.compiled_step(row, own, statistic, monitor.threshold, is_odd, counts=in_fleet)
        if calls is None or last is None:
            return None
        calls.append(last)
        residuals[monitor.name] = own
    return None if calls is None else Plan(calls, row, stamp, residuals, is_odd)


def changed_by(calls: list[Call], loop: EventLoop) -> list[tuple[State, str]]:
    """The entries of the loop's states that are among the calls' arguments."""
    given = {id(own) for call in calls for own in call.args if isinstance(own, np.ndarray)}
    states = {id(state): state for state in loop.states().values()}.values()
    return [(own, name) for own in states for name, x in vars(own).items() if id(x) in given]


class QuietStep:
    """Good until anything else touches the loop's states."""

    def __init__(self, loop: EventLoop, plan: Plan, *, is_timed: bool) -> None:
        # The entries move into one buffer, so that a single copy is enough to undo a step.
        entries = changed_by(plan.calls, loop)
        sizes = [-(-getattr(*entry).nbytes // 8) * 8 for entry in entries]
        buffer, moved = np.zeros(sum(sizes), dtype=np.uint8), {}
        for (state, name), start in zip(entries, np.cumsum([0, *sizes]).tolist(), strict=False):
            old = getattr(state, name)
            new = moved[id(old)] = np.ndarray(old.shape, old.dtype, buffer, start)
            new[...] = old
            setattr(state, name, new)
        self._calls = [bound(c.func, *(moved.get(id(x), x) for x in c.args)) for c in plan.calls]
        self._now, self._before = buffer.data, buffer.copy().data
        self._row, self._stamp, self._is_odd = plan.row, plan.stamp, plan.is_odd.data
        self._clock, self._is_timed = loop.clock, is_timed
        self._runners = [(own, plan.residuals[name]) for name, own in loop.runners.items()]

    def take(self, row: FloatArray, times: Times | None) -> bool:
        """False, with nothing changed, if the event loop must take the row."""
        if (times is not None) != self._is_timed:
            return False
        self._row[...] = row
        self._before[:] = self._now
        if times is not None:
            self._stamp[0] = times.nanoseconds[0]
        for call in self._calls:
            call()
        if self._is_odd[0]:
            self._now[:] = self._before
            return False
        for runner, residuals in self._runners:
            runner.take(self._row.copy(), residuals.copy())
        if times is None:
            self._clock.state.index += 1
        else:
            self._clock.advance(times, 1)
        return True
