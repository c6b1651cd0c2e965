"""The trace's columns for what a healthy plant would read."""

from collections.abc import Sequence

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import ResidualGenerator, Rows
from fdi.contracts.residual import can_expect
from fdi.contracts.state import capture, reinstate
from fdi.errors import ConfigError
from fdi.monitors.gaps import generate
from fdi.monitors.monitor import Monitor
from fdi.observations.pipeline import Pipeline, Stretch

_PARTS = ("expected", "low", "high")
_BAND_IN_DEVIATIONS = 3


class Expectations:
    def __init__(self, monitors: Sequence[Monitor], pipeline: Pipeline, length: int) -> None:
        generator = next((m.generator for m in monitors if can_expect(type(m.generator))), None)
        if generator is None:
            raise ConfigError(
                "no monitor of this detector knows what a healthy plant would read; `fit` with the "
                "default monitors makes one that does"
            )
        self._generator, self._pipeline = generator, pipeline
        self._values = np.full((len(_PARTS), length, len(generator.plant.outputs)), np.nan)

    def record(self, start: int, stretch: Stretch) -> None:
        """Call it before the monitors see the stretch."""
        found = in_own_units(expected_by(self._generator, stretch), stretch, self._pipeline)
        self._values[:, start + stretch.first :][:, : found.shape[1]] = found

    def columns(self) -> dict[str, FloatArray]:
        return {
            f"{name}.{part}": self._values[number, :, i]
            for i, name in enumerate(self._generator.plant.outputs)
            for number, part in enumerate(_PARTS)
        }


def expected_by(generator: ResidualGenerator, stretch: Stretch) -> FloatArray:
    """Expected, low and high × rows × outputs. The generator's state stays as it is."""
    before, width = capture(generator.state), len(generator.plant.outputs)
    found = generate(generator, stretch.values, stretch.steps, generator.expect, 3 * width)
    reinstate(generator.state, before)
    return np.array(np.hsplit(found, 3))


def in_own_units(parts: FloatArray, stretch: Stretch, pipeline: Pipeline) -> FloatArray:
    """With the band widened for readings in doubt, and what the preprocessors took out put back."""
    (expected, low, high), width = parts, parts.shape[2]
    if stretch.uncertainty is not None:
        extra = _BAND_IN_DEVIATIONS * stretch.uncertainty[:, 0]
        low = expected - np.hypot(expected - low, extra)
        high = expected + np.hypot(high - expected, extra)
    found = []
    for part in (expected, low, high):
        rows = Rows(np.hstack([stretch.values[:, :-width], part]), stretch.local_times)
        pipeline.transform_rows(rows, undo=True)
        found.append(rows.values[:, -width:])
    return np.array(found)
