"""Simulated plants that run healthily, and from any moment can be replayed with a fault."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import Fault, Model
from fdi.detectability.isolability import Trace

Feed = Callable[[int, int], FloatArray]
"""The rows from one sample after the onset up to another. It is asked for them in order."""


class Scenario(Protocol):
    spacing: int
    """How many healthy samples lie between the onsets of two runs."""

    def advance(self, length: int) -> tuple[FloatArray, Any]:
        """The next healthy rows, and the moment after them."""

    def branch(self, moment: Any, fault: Fault, size: float, rng: np.random.Generator) -> Feed:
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

    def branch(self, moment: None, fault: Fault, size: float, rng: np.random.Generator) -> Feed:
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

    def leverage(self, fault: Fault, length: int) -> float:
        return float(np.linalg.norm(self._traces[fault.name].rows[:length]))


class ModelScenario:
    """The model's own outputs, with the inputs at their operating point."""

    spacing = 50

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._model, self._rng, self._state = model, rng, model.first_state()
        outputs = model.simulate(self._inputs(50), [], self._state, rng)[0]
        self._noise = _noise_of(outputs)

    def advance(self, length: int) -> tuple[FloatArray, FloatArray]:
        inputs = self._inputs(length)
        outputs, self._state = self._model.simulate(inputs, [], self._state, self._rng)
        # Further out than this, rounding swamps the noise.
        if not np.all(np.abs(outputs) < 1e13 * self._noise):
            raise OverflowError
        return np.hstack([inputs, outputs]), self._state.copy()

    def branch(
        self, moment: FloatArray, fault: Fault, size: float, rng: np.random.Generator
    ) -> Feed:
        state = moment.copy()

        def feed(start: int, stop: int) -> FloatArray:
            nonlocal state
            inputs, course = self._inputs(stop - start), size * _course(fault, start, stop, rng)
            outputs, state = self._model.simulate(inputs, [(fault, course)], state, rng)
            return np.hstack([inputs, outputs])

        return feed

    def leverage(self, fault: Fault, length: int) -> float:
        model, inputs, size = self._model, self._inputs(length), abs(fault.size or 1.0)
        faulty, healthy = (
            model.simulate(inputs, faults, model.first_state(), None)[0]
            for faults in ([(fault, size * fault.shape(length))], [])
        )
        return float(np.linalg.norm((faulty - healthy) / self._noise)) / size

    def _inputs(self, length: int) -> FloatArray:
        return np.tile(self._model.usual_inputs(), (length, 1))


class RecordScenario:
    """A generator's own idea of healthy values. With no model, only sensors can be made faulty."""

    spacing = 500  # runs share the record, so they are kept well apart

    def __init__(self, blocks: Iterator[FloatArray]) -> None:
        self._blocks, self._record, self._position = blocks, next(blocks), 0

    def advance(self, length: int) -> tuple[FloatArray, int]:
        self._position += length
        return self._rows(self._position - length, self._position), self._position

    def branch(self, moment: int, fault: Fault, size: float, rng: np.random.Generator) -> Feed:
        direction = size * np.concatenate([fault.input, fault.output])

        def feed(start: int, stop: int) -> FloatArray:
            effect = np.outer(_course(fault, start, stop, rng), direction)
            return self._rows(moment + start, moment + stop) + effect

        return feed

    def leverage(self, fault: Fault, length: int) -> float | None:
        if fault.input.any():
            return None
        noise = _noise_of(self._rows(0, 1000)[:, len(fault.input) :])
        return float(np.linalg.norm(fault.output / noise) * np.linalg.norm(fault.shape(length)))

    def _rows(self, start: int, stop: int) -> FloatArray:
        while len(self._record) < stop:
            self._record = np.vstack([self._record, next(self._blocks)])
        return self._record[start:stop].copy()


def _course(fault: Fault, start: int, stop: int, rng: np.random.Generator) -> FloatArray:
    if fault.profile == "noise":
        return rng.standard_normal(stop - start)
    return fault.shape(stop)[start:]


def _noise_of(outputs: FloatArray) -> FloatArray:
    spread = np.nanstd(np.diff(outputs, axis=0), axis=0)
    return np.where(spread > 0, spread, 1.0)
