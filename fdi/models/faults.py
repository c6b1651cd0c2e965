"""Additive faults: where they enter the plant, and how they develop in time."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fdi._util.arrays import FloatArray

Profile = Literal["step", "impulse", "ramp", "noise"]


@dataclass(frozen=True, eq=False)
class Fault:
    """A signal f(t) added to the plant's inputs, state equation and outputs along fixed vectors.

    `size` is the smallest size that matters, if the user gave one.
    """

    name: str
    input: FloatArray
    state: FloatArray
    output: FloatArray
    profile: Profile = "step"
    size: float | None = None

    def shape(self, length: int) -> FloatArray:
        """f at size 1, from the first faulty sample on. For noise, one sample's share of it."""
        if self.profile == "step":
            return np.ones(length)
        if self.profile == "ramp":
            return np.arange(1.0, length + 1)
        return np.eye(1, length).ravel()
