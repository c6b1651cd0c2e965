"""Endless healthy streams on which a monitor's false alarms can be counted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fdi.arrays import FloatArray
from fdi.contracts import Model, Residual
from fdi.engine.assembly import Blueprint
from fdi.engine.monitor import Monitor
from fdi.errors import ConfigError

BLOCK = 8192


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

        return HealthyStream("simulation", lambda: blueprint.monitor_of(residual), noise, True)
    model = blueprint.plant.model
    if model is None:
        generator = blueprint.generator()
        if generator.healthy_blocks(np.random.default_rng(0)) is None:
            return None
        return HealthyStream(
            "simulation", blueprint.monitor, lambda rng: generator.healthy_blocks(rng) or iter(())
        )
    return HealthyStream("simulation", blueprint.monitor, lambda rng: _observations(model, rng))


def _observations(model: Model, rng: np.random.Generator) -> Iterator[FloatArray]:
    inputs, state = np.tile(model.usual_inputs(), (BLOCK, 1)), model.first_state()
    first = model.simulate(inputs[:20], [], state, rng)[0]
    # Further out than this, rounding swamps the noise.
    reach = np.abs(first[0]) * 2 + 1e10 * np.ptp(first, axis=0) + 1e-300
    while True:
        with np.errstate(over="ignore", invalid="ignore"):
            outputs, state = model.simulate(inputs, [], state, rng)
        if not np.all(np.abs(outputs) <= reach):
            raise ConfigError(
                "the model is unstable, so it cannot be simulated to find a threshold; "
                "give a number, or learn one from healthy data with `fit`"
            )
        yield np.hstack([inputs, outputs])
