"""Endless healthy streams on which a monitor's false alarms can be counted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import Plant, Residual
from fdi.errors import ConfigError
from fdi.monitors.builder import Blueprint
from fdi.monitors.monitor import Monitor

BLOCK = 8192
# Further out than this many times the noise, rounding swamps it.
_REACH = 1e10
_SHORTEST_STRETCH, _MOST_GROWTH = 20, 1e5


class UnstableModelError(ConfigError):
    def __init__(self) -> None:
        super().__init__(
            "the model is unstable, so it cannot be simulated to find a threshold; "
            "give a number, or learn one from healthy data with `fit`"
        )


@dataclass(frozen=True, eq=False)
class HealthyStream:
    """`blocks` gives the same samples for the same seed, and `monitor` a fresh one to feed.

    `record` holds the real samples that the stream imitates, if there are any.
    """

    method: str
    monitor: Callable[[], Monitor]
    blocks: Callable[[np.random.Generator], Iterator[FloatArray]]
    is_ideal: bool = False
    record: FloatArray | None = None


def stream_from_model(blueprint: Blueprint, residual: Residual) -> HealthyStream | None:
    """White noise if the residual is known to be that; else the model's own outputs, if any."""
    if residual.is_ideal:

        def noise(rng: np.random.Generator) -> Iterator[FloatArray]:
            while True:
                yield rng.standard_normal((BLOCK, residual.size))

        is_ideal = not blueprint.config.clip
        return HealthyStream("simulation", lambda: blueprint.monitor_of(residual), noise, is_ideal)
    if blueprint.plant.model is None:
        generator = blueprint.generator()
        if generator.healthy_blocks(np.random.default_rng(0)) is None:
            return None
        return HealthyStream(
            "simulation", blueprint.monitor, lambda rng: generator.healthy_blocks(rng) or iter(())
        )
    return stream_of_plant(blueprint)


def stream_of_plant(blueprint: Blueprint) -> HealthyStream:
    """The model's outputs under the plant's typical inputs."""
    plant = blueprint.plant
    return HealthyStream("simulation", blueprint.monitor, lambda rng: _observations(plant, rng))


def stream_in_stretches(blueprint: Blueprint, residual: Residual) -> HealthyStream:
    """An unstable model's residuals: plant and generator start again before rounding shows."""
    model = blueprint.plant.model
    assert model is not None

    def residuals(rng: np.random.Generator) -> Iterator[FloatArray]:
        generator, length = blueprint.generator(), 16 * BLOCK
        inputs = blueprint.plant.typical_inputs(length)
        first = model.simulate(inputs[:_SHORTEST_STRETCH], [], model.first_state(), rng)[0]
        steps = np.abs(np.diff(first, axis=0))
        noise = np.where(steps > 0, steps, np.inf).min(axis=0)
        while True:
            with np.errstate(over="ignore", invalid="ignore"):
                outputs = model.simulate(inputs[:length], [], model.first_state(), rng)[0]
                is_near = np.all(np.abs(outputs - first[0]) <= _REACH * noise, axis=1)
            length = length if is_near.all() else int(is_near.argmin())
            generator.restart()
            stretch = generator.process(np.hstack([inputs[:length], outputs[:length]]))
            sizes = np.abs(stretch[np.isfinite(stretch) & (stretch != 0)])
            if length < _SHORTEST_STRETCH or len(sizes) < _SHORTEST_STRETCH // 2:
                raise UnstableModelError
            if sizes.max() > _MOST_GROWTH * sizes[: _SHORTEST_STRETCH // 2].max():
                raise UnstableModelError  # the residual runs away with the plant
            yield stretch[~np.isnan(stretch).all(axis=1)]

    return HealthyStream("simulation", lambda: blueprint.monitor_of(residual), residuals)


def first_samples(length: int, stream: HealthyStream, seed: int) -> Iterator[FloatArray]:
    blocks = stream.blocks(np.random.default_rng(seed))
    while length > 0:
        block = next(blocks)[:length]
        length -= len(block)
        yield block


def _observations(plant: Plant, rng: np.random.Generator) -> Iterator[FloatArray]:
    assert plant.model is not None
    model, state = plant.model, plant.model.first_state()
    first = model.simulate(plant.typical_inputs(20), [], state, rng)[0]
    reach = np.abs(first[0]) * 2 + _REACH * np.ptp(first, axis=0) + 1e-300
    for start in count(0, BLOCK):
        inputs = plant.typical_inputs(BLOCK, start)
        with np.errstate(over="ignore", invalid="ignore"):
            outputs, state = model.simulate(inputs, [], state, rng)
        if not np.all(np.abs(outputs) <= reach):
            raise UnstableModelError
        yield np.hstack([inputs, outputs])
