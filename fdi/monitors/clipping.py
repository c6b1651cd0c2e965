"""Hiding a residual's healthy outliers from its rule, but not what is far beyond them."""

import math

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.jit import compiled
from fdi.config.detector import Clip, MonitorConfig
from fdi.contracts import Residual
from fdi.errors import ConfigError, suggest


class Clipper:
    def __init__(self, config: MonitorConfig, residual: Residual) -> None:
        for name in set(config.clip) - set(residual.names):
            problem = f"the residual has no component {name!r}; {suggest(name, residual.names)}"
            raise ConfigError(problem, "clip")
        clips: list[Clip | None] = [config.clip.get(name) for name in residual.names]
        self._clips_any = any(clips)
        self._at = np.array([clip.at if clip else math.inf for clip in clips])
        self._up_to = np.array([(clip and clip.up_to) or math.inf for clip in clips])

    def __call__(self, residuals: FloatArray) -> FloatArray:
        if not self._clips_any:
            return residuals
        return _clipped(np.ascontiguousarray(residuals, dtype=float), self._at, self._up_to)


@compiled
def _clipped(residuals: FloatArray, at: FloatArray, up_to: FloatArray) -> FloatArray:
    clipped = np.empty(residuals.shape)
    for t in range(len(residuals)):
        for i in range(len(at)):
            value = residuals[t, i]
            is_hidden = (abs(value) > at[i]) & (abs(value) <= up_to[i])
            clipped[t, i] = np.copysign(at[i], value) if is_hidden else value
    return clipped
