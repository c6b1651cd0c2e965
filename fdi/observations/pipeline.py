"""The one way from samples to what the monitors see: clock, suspension, quality, preprocessors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray, IntArray
from fdi.config.complete import plugin_of, within
from fdi.config.detector import DetectorConfig
from fdi.config.plant import bare_plant
from fdi.config.preprocessors import Step, steps_of
from fdi.config.reading import ReadOptions
from fdi.contracts import Call, Preprocessor, Rows, State
from fdi.contracts.preprocessor import Problem, has_undo
from fdi.contracts.state import capture, reinstate
from fdi.errors import ConfigError, PluginError
from fdi.observations.clock import Clock
from fdi.observations.local_clock import LocalClock
from fdi.observations.quality import QualityWatch
from fdi.observations.suspension import Suspension
from fdi.observations.timestamps import Times
from fdi.registry import Registry


@dataclass(slots=True)
class Stretch:
    """Rows of a block, from its row `first`, that are all monitored or all suspended.

    `steps` has each row's periods since the last, and is None if all are 1. A step of 0 is a row
    to skip. `problems` count their rows from the stretch's first.
    """

    first: int
    values: FloatArray
    times: Times | None
    steps: FloatArray | None
    problems: list[Problem]
    local_times: NDArray[np.datetime64] | None
    is_suspended: bool = False
    uncertainty: FloatArray | None = None
    unfamiliar: NDArray[np.bool_] | None = None


class Pipeline:
    """For learning, it takes some `steps` in place of the config's, and always has local times."""

    def __init__(
        self,
        config: DetectorConfig,
        registry: Registry,
        *,
        steps: Sequence[Step] | None = None,
        for_learning: bool = False,
    ) -> None:
        self.signals, self._for_learning = config.signals, for_learning
        self._quality, self._plant = QualityWatch(config.signals), bare_plant(config)
        reading = config.reading or ReadOptions()
        self._zone, self._sentinels = reading.timezone, reading.sentinels
        self.preprocessors: dict[str, Preprocessor] = {}
        for key, section in steps_of(config) if steps is None else steps:
            with within(key):
                plugin, options = plugin_of("preprocessor", section, registry)
                preprocessor: Preprocessor = plugin(options, self._plant)
                preprocessor.start()
            if not preprocessor.is_idle:
                self.preprocessors[key] = preprocessor
        self._timed = next((key for key, p in self.preprocessors.items() if p.needs_times), None)
        if self._timed and self._plant.period is None:
            raise ConfigError(f"is required with {self._timed}", "signals.period")
        self._has_listed_steps = any(key.startswith("preprocessors") for key in self.preprocessors)
        self.skipped = 0
        """How many rows it has found late or repeated, for callers to take differences of."""
        self.restart_time()

    @property
    def needs_times(self) -> bool:
        return self._timed is not None

    @property
    def keeps_readings(self) -> bool:
        """Whether the monitors see the readings as they come, but for some that are set aside."""
        undoes = any(has_undo(type(step)) for step in self.preprocessors.values())
        return not (undoes or self._has_listed_steps or self.suspension)

    def restart_time(self) -> None:
        """Begin a separate period, whose times need not follow the last one's."""
        self.clock = Clock(self.signals)
        self.suspension = Suspension(self.signals) if self.signals.suspend else None
        wants_times = self._timed or self._for_learning
        self._local = (
            LocalClock(self._plant.period, self._timed, self._zone) if wants_times else None
        )

    def check(self, times: Times | None) -> None:
        """Refuse times that will not do, before anything changes."""
        if times is not None:
            self.clock.check(times)
        if self._local is not None:
            self._local.check(times)

    def states(self) -> dict[str, State]:
        own = {"clock": self.clock, "quality": self._quality, "suspend": self.suspension}
        stages: dict[str, Any] = own | {"local_clock": self._local} | self.preprocessors
        return {name: stage.state for name, stage in stages.items() if stage is not None}

    def prepare(self, values: FloatArray, times: Times | None) -> list[Stretch]:
        """Prepare a block, which it may change. Advance the `clock` after each stretch."""
        if self._sentinels:
            values[np.isin(values, self._sentinels)] = np.nan
        steps, problems = self.clock.steps(times, len(values))
        if steps is not None:
            self.skipped += len(steps) - int(np.count_nonzero(steps))
        local = None if self._local is None else self._local.follow(times, len(values))
        block = Stretch(0, values, times, steps, problems, local)
        if self.suspension is not None:
            return self._between_stops(block, self.suspension)
        problems += self._quality.inspect(values)
        if self.preprocessors:
            self._preprocess(block)
        return [block]

    def compiled_step(
        self, row: FloatArray, stamp: IntArray | None, tolerance: float, is_odd: IntArray
    ) -> list[Call] | None:
        """In place of `prepare`, where that would leave a plain row as it is."""
        has_work = self.preprocessors or self.suspension or self._sentinels
        if has_work or self.clock.has_times != (stamp is not None):
            return None
        timing = [] if stamp is None else [self.clock.compiled_step(stamp, tolerance, is_odd)]
        return [*timing, self._quality.compiled_step(row, is_odd)]

    def transform(self, values: FloatArray, times: Times | None, *, undo: bool = False) -> None:
        """Apply or undo, in place, only the steps that can be undone: for made-up readings."""
        rows = Rows(
            values, LocalClock(self._plant.period, None, self._zone).follow(times, len(values))
        )
        self.transform_rows(rows, undo=undo)

    def transform_rows(self, rows: Rows, *, undo: bool) -> None:
        """The steps' states stay as they are."""
        steps = [step for step in self.preprocessors.values() if has_undo(type(step))]
        for step in reversed(steps) if undo else steps:
            before = capture(step.state)
            (step.undo if undo else step.process)(rows)
            reinstate(step.state, before)

    def _preprocess(self, stretch: Stretch) -> None:
        values = stretch.values
        rows = Rows(values, stretch.local_times, stretch.problems)
        for step in self.preprocessors.values():
            if step.process(rows) is not None or rows.values is not values:  # type: ignore[func-returns-value]
                raise PluginError(f"{type(step).__name__}.process must change rows.values in place")
        stretch.problems, stretch.uncertainty = rows.problems, rows.uncertainty
        stretch.unfamiliar = rows.unfamiliar
        if self._has_listed_steps:  # the logarithm of 0 must not get into a filter's state
            values[np.isinf(values)] = np.nan

    def _between_stops(self, block: Stretch, suspension: Suspension) -> list[Stretch]:
        steps = np.ones(len(block.values)) if block.steps is None else block.steps
        suspended, lost_at = suspension.mark(block.values, steps)
        lost: list[Problem] = [(row, suspension.signal, "missing") for row in lost_at]
        turns = (np.flatnonzero(np.diff(suspended)) + 1).tolist() if len(steps) > 1 else []
        stretches = []
        for first, end in pairwise([0, *turns, len(steps)] if len(steps) else []):
            rows, is_suspended = slice(first, end), bool(suspended[first])
            problems = lost if is_suspended else block.problems
            stretch = Stretch(
                first,
                np.ascontiguousarray(block.values[rows, : len(self._plant.signals)]),
                block.times and block.times.part(rows),
                None if end - first == 1 and steps[first] == 1 else steps[rows],
                [(row - first, name, what) for row, name, what in problems if first <= row < end],
                None if block.local_times is None else block.local_times[rows],
                is_suspended,
            )
            if not is_suspended:
                stretch.problems += self._quality.inspect(stretch.values)
                self._preprocess(stretch)
            stretches.append(stretch)
        return stretches
