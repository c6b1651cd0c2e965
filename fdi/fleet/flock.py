"""The states of many quiet assets side by side, which one compiled loop steps together."""

from collections.abc import Callable
from copy import deepcopy
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray, IntArray
from fdi._util.jit import compiled
from fdi.contracts import State
from fdi.detector.event_loop import EventLoop
from fdi.detector.quiet_step import Plan, changed_by
from fdi.fleet.rings import LONGEST_PERIOD, RepeatRings, Rings, TimeRings

LANES = 1024

Entries = list[dict[str, Any]]
Key = tuple[int, str]
"""An entry: the number of its state, and its name."""


class Ring(NamedTuple):
    """An entry that keeps the latest contents of one of a plan's buffers."""

    key: Key
    counter: Key
    buffer: Any
    make: Callable[[Any, int], Rings]
    """From a new asset's entry and the number of lanes."""


class Layout:
    """Which entries a quiet sample changes, and how. `first` is a new asset's state."""

    def __init__(self, loop: EventLoop, plan: Plan, first: Entries) -> None:
        numbers = {id(state): number for number, state in enumerate(distinct_states(loop))}
        self.plan, self.first = plan, first
        self.stepped = [(numbers[id(state)], name) for state, name in changed_by(plan.calls, loop)]
        clock = numbers[id(loop.clock.state)]
        period = loop.pipeline.signals.seconds or 0
        times = partial(TimeRings, period=period) if 0 < period <= LONGEST_PERIOD else Rings
        rings = [Ring((clock, "recent"), (clock, "index"), plan.stamp, times)]
        for name, runner in loop.runners.items():
            own, diagnosis = numbers[id(runner.state)], runner.diagnosis
            residuals = partial(Rings, step=diagnosis.history_step)
            values = Rings if diagnosis.needs_readings else RepeatRings
            rings.append(Ring((own, "ring"), (own, "seen"), plan.residuals[name], residuals))
            rings.append(Ring((own, "values"), (own, "values_seen"), plan.row, values))
        self.rings = [ring for ring in rings if len(self.first_of(ring.key))]
        self.counters = list({(clock, "index"), *(ring.counter for ring in self.rings)})
        self.kept = {*self.stepped, *self.counters, *(ring.key for ring in self.rings)}
        self._shapes = [(key, self.first_of(key).shape) for key in self.kept - {*self.counters}]
        self.copied = [
            (number, name)
            for number, own in enumerate(first)
            for name, value in own.items()
            if (number, name) not in self.kept and not np.isscalar(value)
        ]

    def first_of(self, key: Key) -> Any:
        return self.first[key[0]][key[1]]

    def fits(self, entries: Entries) -> bool:
        return all(entries[n][name].shape == shape for (n, name), shape in self._shapes)


def distinct_states(loop: EventLoop) -> list[State]:
    return list({id(state): state for state in loop.states().values()}.values())


class Flock:
    """Each asset has a lane. It is `in_step` while its state is here, and not with the asset."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.in_step = layout, np.zeros(LANES, dtype=bool)
        plan, stepped = layout.plan, layout.stepped
        self._stacks = {key: _stacked(layout.first_of(key)) for key in stepped + layout.counters}
        self._rings = [(own, own.make(layout.first_of(own.key), LANES)) for own in layout.rings]
        buffers = plan.row, plan.stamp, plan.is_odd, *plan.residuals.values()
        self._lanes_of = {id(own): _stacked(own) for own in buffers}
        self._lanes_of |= {id(layout.first_of(key)): self._stacks[key] for key in stepped}
        given = [own for call in plan.calls for own in call.args]
        self._arguments = [self._lanes_of.get(id(own), own) for own in given]
        self._loop = _loop_over_lanes(
            tuple((c.func, *(id(own) in self._lanes_of for own in c.args)) for c in plan.calls)
        )

    def start(self, lanes: IntArray) -> None:
        """For new assets."""
        for key, stack in self._stacks.items():
            stack[lanes] = self.layout.first_of(key)
        self.in_step[lanes] = True

    def put(self, lane: int, entries: Entries) -> dict[Key, Any]:
        """Gives the other entries in which the asset differs from a new one."""
        for (number, name), stack in self._stacks.items():
            stack[lane] = entries[number][name]
        for ((number, name), counter, *_), rings in self._rings:
            rings.put(lane, self._stacks[counter].item(lane), entries[number][name])
        self.in_step[lane], layout = True, self.layout
        return {
            (number, name): value
            for number, own in enumerate(entries)
            for name, value in own.items()
            if (number, name) not in layout.kept and _differs(value, layout.first[number].get(name))
        }

    def entries(self, lane: int, others: dict[Key, Any]) -> Entries:
        """Some are views of the lane."""
        own = {
            ring.key: rings.get(lane, self._stacks[ring.counter].item(lane))
            for ring, rings in self._rings
        } | others
        own |= {key: s[lane] if s.ndim > 1 else s.item(lane) for key, s in self._stacks.items()}
        entries = [dict(first) for first in self.layout.first]
        for number, name in self.layout.copied:
            entries[number][name] = _copy(entries[number][name])
        for (number, name), value in own.items():
            entries[number][name] = value
        return entries

    def step(self, lanes: IntArray, rows: FloatArray, stamps: IntArray | None) -> BoolArray:
        """Which of the rows were quiet. The lanes of the others stay as they were."""
        layout, plan = self.layout, self.layout.plan
        self._lanes_of[id(plan.row)][lanes, 0] = rows
        self._lanes_of[id(plan.stamp)][lanes, 0] = 0 if stamps is None else stamps
        is_odd = self._lanes_of[id(plan.is_odd)]
        is_odd[:] = 0
        before = [self._stacks[key].take(lanes, axis=0) for key in layout.stepped]
        self._loop(lanes, *self._arguments)
        is_quiet: BoolArray = is_odd[lanes, 0] == 0
        if not is_quiet.all():
            for key, saved in zip(layout.stepped, before, strict=True):
                self._stacks[key][lanes[~is_quiet]] = saved[~is_quiet]
        lanes = lanes[is_quiet]
        for ring, rings in self._rings:
            latest = self._lanes_of[id(ring.buffer)][lanes, 0]
            rings.add(lanes, self._stacks[ring.counter][lanes], latest)
        for counter in layout.counters:
            self._stacks[counter][lanes] += 1
        return is_quiet


def _stacked(first: Any) -> Any:
    return np.zeros((LANES, *np.shape(first)), np.asarray(first).dtype)


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else deepcopy(value)


def _differs(value: Any, first: Any) -> bool:
    if isinstance(value, np.ndarray) and isinstance(first, np.ndarray):
        return value.shape != first.shape or value.tobytes() != first.tobytes()
    return type(value) is not type(first) or bool(value != first)


@cache
def _loop_over_lanes(calls: tuple[tuple[Any, ...], ...]) -> Callable[..., None]:
    """Each call is a function, then for each argument whether the lanes have one each.

    Numba cannot loop over functions of different types, so the loop's body is written out.
    """
    names: list[str] = []
    lines, functions = [], {}
    for number, (function, *by_lane) in enumerate(calls):
        own = [f"a{len(names) + n}" for n in range(len(by_lane))]
        arguments = (name + "[lane]" * is_own for name, is_own in zip(own, by_lane, strict=True))
        lines.append(f"        f{number}({', '.join(arguments)})")
        functions[f"f{number}"], names = function, names + own
    head = f"def loop(lanes, {', '.join(names)}):\n    for lane in lanes:"
    exec("\n".join([head, *lines]), functions)
    return compiled(functions["loop"])  # type: ignore[no-any-return]
