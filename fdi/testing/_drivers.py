"""Feeding every sort of stage alike: rows go in, and a row comes out for each."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray
from fdi.config.detector import Section
from fdi.config.plant import bare_plant
from fdi.contracts import Episode, Plant, Rows, State
from fdi.errors import ConfigError
from fdi.testing._bench import LENGTH, ONSET, Bench, first_accepted, with_holes
from fdi.testing._failure import BreachError, checking, require_unchanged

# A diagnosis sees an alarm of this length three times in a stream, the last just after the onset.
_CYCLE, _EPISODE, _DELAY = LENGTH // 3, 100, 5


class Driver:
    """One started stage. `own` is what the engine would remember on its behalf."""

    def __init__(self, stage: Any) -> None:
        self.stage, self.own = stage, State()
        stage.start()

    def states(self) -> dict[str, State]:
        return {"stage": self.stage.state, "engine": self.own}

    def feed(self, stream: FloatArray, start: int = 0, stop: int = LENGTH) -> FloatArray:
        given, is_rule = stream[start:stop].copy(), self.stage.role == "decision"
        result = self.stage.process(given)
        require_unchanged(given, stream[start:stop])
        _require_shape(result, (len(given),) if is_rule else (len(given), self.stage.residual.size))
        if np.shares_memory(result, given):
            raise BreachError("result", "it returned its input", "return a new array")
        return np.array(result).reshape(len(given), -1)


class _PreprocessorDriver(Driver):
    def feed(self, stream: FloatArray, start: int = 0, stop: int = LENGTH) -> FloatArray:
        given = stream[start:stop].copy()
        rows = Rows(
            given, _times(self.stage.plant, start, stop) if self.stage.needs_times else None
        )
        if self.stage.process(rows) is not None or rows.values is not given:
            advice = "write into the array, as `rows.values[:] = …` does, and return nothing"
            raise BreachError("result", "it did not change `rows.values` in place", advice)
        for row, signal, _ in rows.problems:
            if not (0 <= row < len(given) and signal in (None, *self.stage.plant.signals)):
                advice = "give the row within this block, and the signal's name"
                raise BreachError("result", f"it reported a problem at {row}, {signal!r}", advice)
        return given


def _times(plant: Plant, start: int, stop: int) -> NDArray[np.datetime64]:
    offsets = np.arange(start, stop) * round((plant.period or 1.0) * 1e9)
    return np.asarray(np.datetime64("2024-03-14", "ns") + offsets.astype("timedelta64[ns]"))


def undone(driver: Driver, prepared: FloatArray) -> FloatArray:
    rows = Rows(prepared.copy(), _times(driver.stage.plant, 0, len(prepared)))
    driver.stage.undo(rows)
    return rows.values


class DiagnosisDriver(Driver):
    """A row holds the values, then the residuals. Out come its columns, then its verdict."""

    def __init__(self, stage: Any) -> None:
        super().__init__(stage)
        self.own.look_at = -1
        self.show: Callable[[FloatArray], FloatArray] = np.copy
        """What an episode gets for the latest values."""

    def feed(self, stream: FloatArray, start: int = 0, stop: int = LENGTH) -> FloatArray:
        results, seen = np.zeros((stop - start, len(self.stage.columns) + 4)), start
        for now in range(start, stop):
            waited = (now - ONSET - _DELAY) % _CYCLE
            is_open = self.own.look_at >= 0
            is_due = waited == 0 or now == self.own.look_at or (is_open and waited == _EPISODE)
            if is_due or now == stop - 1:
                results[seen - start : now + 1 - start, :-4] = self._observe(stream[seen : now + 1])
                seen = now + 1
            if is_due:
                results[now - start, -4:] = self._look(stream, now, waited)
        return results

    def _observe(self, rows: FloatArray) -> FloatArray:
        parts = [part.copy() for part in np.hsplit(rows, [len(self.stage.plant.signals)])]
        columns = self.stage.observe(*parts)
        require_unchanged(np.hstack(parts), rows)
        if not self.stage.columns:
            return np.empty((len(rows), 0))
        _require_shape(columns, (len(rows), len(self.stage.columns)))
        return np.array(columns)

    def _look(self, stream: FloatArray, now: int, waited: int) -> list[float]:
        stage, is_last = self.stage, waited == _EPISODE
        recent = stream[: now + 1, len(stage.plant.signals) :][-stage.history :].copy()
        alarms = dict.fromkeys(stage.monitors, not is_last)
        rows = stream[: now + 1, : len(stage.plant.signals)]
        values = self.show(rows[-stage.value_history :]) if stage.value_history else None
        episode = Episode(recent, waited + _DELAY, waited, is_last, alarms, values=values)
        verdict = stage.diagnose(episode)
        wait = None if is_last else stage.next_look(episode, verdict)
        self.own.look_at = -1 if wait is None else now + max(int(wait), 1)
        if verdict is None or not verdict.candidates:
            return [0.0] * 4
        best = max(verdict.candidates, key=lambda candidate: candidate.probability)
        name = zlib.crc32(best.fault.encode()) % 10**6
        return [name, best.probability, best.size or 0.0, verdict.age or 0]


@dataclass(frozen=True, eq=False)
class Trial:
    """Fresh stages, and what to feed them: a stream, an unrelated one, and one with holes."""

    fresh: Callable[[], Driver]
    stream: FloatArray
    other: FloatArray
    holed: FloatArray


def trial_of(bench: Bench) -> Trial:
    streams = bench.faulty(), bench.faulty(seed=2), with_holes(bench.faulty())
    if bench.plugin.role == "preprocessor":
        plant = bare_plant(bench.config)
        healthy = Rows(bench.healthy.copy(), _times(plant, 0, len(bench.healthy)))
        healthy.readings = healthy.values if bench.plugin.is_guard else None
        make = bench.maker("preprocessor", bench.section, healthy, plant)
        require_unchanged(healthy.values, bench.healthy)
        return Trial(lambda: _PreprocessorDriver(make()), *streams)
    if bench.plugin.role == "residual":
        make = bench.generator_maker(bench.section)
        return Trial(lambda: Driver(make()), *streams)
    return first_accepted(lambda section: _after(section, bench, streams), bench.generators())


def _after(generator: Section, bench: Bench, streams: tuple[FloatArray, ...]) -> Trial:
    """The trial of a rule or a diagnosis that follows this generator."""
    make_generator, plugin = bench.generator_maker(generator), bench.plugin

    def residuals(values: FloatArray) -> FloatArray:
        with checking("the residual generator before it"):
            return Driver(make_generator()).feed(values, 0, len(values))

    context: list[Any] = [bench.plant, Driver(make_generator()).stage.residual]
    if plugin.role == "diagnosis":
        context.append(tuple(m.name or m.decision.kind for m in bench.draft.monitors) or ("m",))
    elif tuple(plugin.accepts) == ("raw",):  # any residual will pass for unscaled values
        context[1] = replace(context[1], scale="raw")
    elif context[1].scale not in plugin.accepts:
        raise ConfigError(f"it does not accept the residuals of {generator.kind!r}")
    wants_values = plugin.role == "diagnosis" and plugin.learns_from_values
    lesson = bench.healthy if wants_values else residuals(bench.healthy)
    make = bench.maker(plugin.role, bench.section, lesson, *context)
    make().setup()
    if plugin.role == "decision":
        return Trial(lambda: Driver(make()), *map(residuals, streams))
    paired = (np.hstack([values, residuals(values)]) for values in streams)
    return Trial(lambda: DiagnosisDriver(make()), *paired)


def _require_shape(result: object, shape: tuple[int, ...]) -> None:
    if not isinstance(result, np.ndarray) or result.shape != shape:
        found = f"shape {result.shape}" if isinstance(result, np.ndarray) else type(result).__name__
        raise BreachError(
            "result",
            f"it returned {found}, not an array of shape {shape}",
            "return a row for each sample; a generator names its columns in `describe`",
        )
