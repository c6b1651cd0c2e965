"""Simulated plants that run healthily, and from any moment can be replayed with a fault."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import Fault, Plant
from fdi.detectability.isolability import Trace, is_comparable
from fdi.models.faults import Course, Profile
from fdi.simulation import with_faults

Feed = Callable[[int, int], FloatArray]
"""The rows from one sample after the onset up to another. It is asked for them in order."""


class Scenario(Protocol):
    spacing: int
    """How many healthy samples lie between the onsets of two runs."""

    def advance(self, length: int) -> tuple[FloatArray, Any]:
        """The next healthy rows, and the moment after them."""

    def branch(
        self, moment: Any, fault: Fault, size: float | None, rng: np.random.Generator
    ) -> Feed:
        """What follows `moment` if the fault begins there."""

    def leverage(self, fault: Fault, length: int) -> float | None:
        """Roughly, the noise deviations that a unit fault adds up to. None if it cannot be run."""


class ResidualScenario:
    """Independent N(0, I) residuals, plus the fault's signature."""

    spacing = 50

    def __init__(self, traces: Mapping[str, Trace], width: int, rng: np.random.Generator) -> None:
        self._traces, self._width, self._rng = traces, width, rng

    def advance(self, length: int) -> tuple[FloatArray, None]:
        return self._rng.standard_normal((length, self._width)), None

    def branch(
        self, moment: None, fault: Fault, size: float | None, rng: np.random.Generator
    ) -> Feed:
        assert size is not None
        trace, shocks = self._traces[fault.name], list[FloatArray]()

        def feed(start: int, stop: int) -> FloatArray:
            if fault.profile == "noise":
                from scipy.signal import fftconvolve

                shocks.append(rng.standard_normal((stop - start, 1)))
                effect = fftconvolve(np.vstack(shocks), trace.rows[:stop], axes=0)[start:stop]
            else:
                effect = trace.between(start, stop)
            return np.asarray(rng.standard_normal((stop - start, self._width)) + size * effect)

        return feed

    def leverage(self, fault: Fault, length: int) -> float | None:
        if not is_comparable(fault):
            return None
        return float(np.linalg.norm(self._traces[fault.name].rows[:length]))


class ModelScenario:
    """The model's own outputs, under the plant's typical inputs."""

    spacing = 50

    def __init__(self, plant: Plant, rng: np.random.Generator) -> None:
        assert plant.model is not None
        self._plant, self._model, self._rng = plant, plant.model, rng
        self._state, self._row = plant.model.first_state(), 0
        rest = np.tile(self._model.usual_inputs(), (50, 1))
        outputs = self._model.simulate(rest, [], self._state, rng)[0]
        # An unstable plant's first steps are the only ones that show its noise.
        self._noise = np.fmin(_noise_of(outputs), 10 * _noise_of(outputs[:6]))

    def advance(self, length: int) -> tuple[FloatArray, tuple[FloatArray, int]]:
        inputs = self._plant.typical_inputs(length, self._row)
        outputs, state = self._model.simulate(inputs, [], self._state, self._rng)
        # Further out than this, rounding swamps the noise.
        if not np.all(np.abs(outputs) < 1e13 * self._noise):
            raise OverflowError
        self._state, self._row = state, self._row + length
        return np.hstack([inputs, outputs]), (state.copy(), self._row)

    def branch(
        self,
        moment: tuple[FloatArray, int],
        fault: Fault,
        size: float | None,
        rng: np.random.Generator,
    ) -> Feed:
        state, courses = moment[0].copy(), [Course(fault, size, rng)]

        def feed(start: int, stop: int) -> FloatArray:
            nonlocal state
            inputs = self._plant.typical_inputs(stop - start, moment[1] + start)
            outputs, state = with_faults(self._model, inputs, courses, state, rng)
            return np.hstack([inputs, outputs])

        return feed

    def leverage(self, fault: Fault, length: int) -> float:
        model, inputs, size = self._model, self._plant.typical_inputs(length), fault.size or 1.0
        course = Course(_as_probe(fault), size, self._rng)
        faulty, healthy = (
            with_faults(model, inputs, courses, model.first_state(), None)[0]
            for courses in ([course], [])
        )
        return float(np.linalg.norm((faulty - healthy) / self._noise)) / abs(size)


class RecordScenario:
    """A generator's own idea of healthy values. With no model, only sensors can be made faulty."""

    spacing = 500  # runs share the record, so they are kept well apart

    def __init__(self, blocks: Iterator[FloatArray]) -> None:
        self._blocks, self._record, self._position = blocks, next(blocks), 0

    def advance(self, length: int) -> tuple[FloatArray, int]:
        self._position += length
        return self._rows(self._position - length, self._position), self._position

    def branch(
        self, moment: int, fault: Fault, size: float | None, rng: np.random.Generator
    ) -> Feed:
        course = Course(fault, size, rng)
        return lambda start, stop: course.applied(self._rows(moment + start, moment + stop))

    def leverage(self, fault: Fault, length: int) -> float | None:
        if fault.input.any():
            return None
        noise = _noise_of(self._rows(0, 1000)[:, len(fault.input) :])
        course = Course(_as_probe(fault), 1.0, np.random.default_rng(0)).next(self._rows(0, length))
        return float(np.linalg.norm(fault.output / noise) * np.linalg.norm(course))

    def _rows(self, start: int, stop: int) -> FloatArray:
        while len(self._record) < stop:
            self._record = np.vstack([self._record, next(self._blocks)])
        return self._record[start:stop].copy()


def _as_probe(fault: Fault) -> Fault:
    """A fault in the same place whose effect is in proportion to its size, and is not random."""
    stand_ins: dict[str, Profile] = {"noise": "impulse", "stuck": "step"}
    return replace(fault, profile=stand_ins.get(fault.profile, fault.profile))


def _noise_of(outputs: FloatArray) -> FloatArray:
    spread = np.nanstd(np.diff(outputs, axis=0), axis=0)
    return np.where(spread > 0, spread, 1.0)
