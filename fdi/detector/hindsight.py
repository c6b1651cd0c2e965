"""Going over a run again, to show what a healthy plant would have read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi.config.detector import DetectorConfig
from fdi.config.plant import build_plant
from fdi.contracts import Plant, ResidualGenerator
from fdi.contracts.state import reinstate
from fdi.detector.expectations import expected_by, in_own_units
from fdi.errors import ConfigError
from fdi.models.open_loop import OpenLoop
from fdi.monitors.builder import Blueprint
from fdi.monitors.gaps import generate
from fdi.observations.pipeline import Pipeline, Stretch
from fdi.observations.quality import LARGEST_READING
from fdi.observations.timestamps import Times
from fdi.registry import Registry, default_registry
from fdi.report.bands import Forecast

_BAND_IN_DEVIATIONS, _FEWEST_ROWS = 3, 10


@dataclass(frozen=True)
class Hindsight:
    """How the preprocessors, and by monitor each generator that can `expect`, stood before the run.

    The work is done only if a report or a plot asks for it.
    """

    config: DetectorConfig
    registry: Registry | None
    pipeline: dict[str, dict[str, Any]]
    generators: dict[int, dict[str, Any]]

    def forecast(self) -> Forecast:
        config, registry = self.config, self.registry or default_registry()
        plant, pipeline = build_plant(config, registry), Pipeline(config, registry)
        for name, saved in self.pipeline.items():
            reinstate(pipeline.states()[name], saved)
        ways: dict[str, _Way] = {}
        for number, saved in self.generators.items():
            generator = Blueprint(config.monitors[number], plant, registry).generator()
            reinstate(generator.state, saved)
            ways[f"as the monitor “{config.monitors[number].name}” predicts it"] = _by_generator(
                generator
            )
        if not ways and (by_model := _by_model(plant)):
            ways["as the model predicts it, given no readings from the onset on"] = by_model
        return _Replay(pipeline, ways, len(plant.outputs)) if ways else _UsualLevel(plant)


_Way = Callable[[Stretch, BoolArray], FloatArray]


def _by_generator(generator: ResidualGenerator) -> _Way:
    def way(stretch: Stretch, _: BoolArray) -> FloatArray:
        found = expected_by(generator, stretch)
        generate(
            generator, stretch.values, stretch.steps, generator.process, generator.residual.size
        )
        return found

    return way


def _by_model(plant: Plant) -> _Way | None:
    try:
        model = OpenLoop(plant.system)
    except ConfigError:  # there is none, or it is not linear
        return None

    def way(stretch: Stretch, is_faulty: BoolArray) -> FloatArray:
        expected, spread = model.predict(stretch.values, stretch.steps, is_faulty)
        band = _BAND_IN_DEVIATIONS * spread
        return np.array([expected, expected - band, expected + band])

    return way


class _Replay:
    def __init__(self, pipeline: Pipeline, ways: dict[str, _Way], outputs: int) -> None:
        self._pipeline, self._ways, self._outputs = pipeline, list(ways.values()), outputs
        self.sources = tuple(ways)

    def follow(self, values: FloatArray, times: Times | None, is_faulty: BoolArray) -> FloatArray:
        found = np.full((3, len(self._ways), self._outputs, len(values)), np.nan)
        for stretch in self._pipeline.prepare(np.array(values, order="C"), times):
            rows = slice(stretch.first, stretch.first + len(stretch.values))
            for number, way in enumerate(() if stretch.is_suspended else self._ways):
                parts = in_own_units(way(stretch, is_faulty[rows]), stretch, self._pipeline)
                found[:, number, :, rows] = parts.transpose(0, 2, 1)
            self._pipeline.clock.advance(stretch.times, len(stretch.values))
        return found.reshape(3, -1, len(values))


class _UsualLevel:
    """For a detector that has no way to predict a reading."""

    sources: tuple[str, ...] = ("its usual level outside the episodes",)

    def __init__(self, plant: Plant) -> None:
        self._outputs = slice(len(plant.inputs), len(plant.signals))
        self._count, self._mean, self._squares = np.zeros((3, len(plant.outputs)))

    def follow(self, values: FloatArray, times: Times | None, is_faulty: BoolArray) -> FloatArray:
        healthy = values[~is_faulty, self._outputs]
        is_read = np.abs(healthy) < LARGEST_READING
        self._count += is_read.sum(axis=0)
        before = np.where(is_read, healthy - self._mean, 0)
        self._mean += before.sum(axis=0) / np.maximum(self._count, 1)
        self._squares += np.sum(before * np.where(is_read, healthy - self._mean, 0), axis=0)
        band = _BAND_IN_DEVIATIONS * np.sqrt(np.abs(self._squares) / np.maximum(self._count - 1, 1))
        mean = np.where(self._count >= _FEWEST_ROWS, self._mean, np.nan)
        return np.repeat(np.array([mean, mean - band, mean + band])[..., None], len(values), axis=2)
