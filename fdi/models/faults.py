"""Faults: where they enter the plant, and how they develop in time."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fdi._util.arrays import FloatArray

Profile = Literal["step", "impulse", "ramp", "noise", "gain", "stuck", "oscillation"]


@dataclass(frozen=True, eq=False)
class Fault:
    """A signal f(t) added to the plant's inputs, state equation and outputs along fixed vectors.

    `size` is the smallest size that matters, if the user gave one. For "gain" it is the relative
    error, and for "stuck" the value stuck at. An oscillation's `period` is in samples.
    """

    name: str
    input: FloatArray
    state: FloatArray
    output: FloatArray
    profile: Profile = "step"
    size: float | None = None
    period: float | None = None

    @property
    def is_multiplicative(self) -> bool:
        """Whether f depends on the value of its own signal."""
        return self.profile in ("gain", "stuck")

    @property
    def has_known_course(self) -> bool:
        """Whether f is its size times `shape`, and nothing else."""
        return self.profile in ("step", "impulse", "ramp")

    @property
    def lacks_period(self) -> bool:
        """Whether it is an oscillation of unknown period, which cannot be simulated."""
        return self.profile == "oscillation" and self.period is None

    @property
    def signal(self) -> int:
        """The place in a row of the sensor or actuator that it is on."""
        return int(np.abs(np.concatenate([self.input, self.output])).argmax())

    def shape(self, length: int) -> FloatArray:
        """f at size 1, from the first faulty sample on. For noise, one sample's share of it.

        A multiplicative fault is the step that it amounts to while its signal is steady.
        """
        if self.profile == "step" or self.is_multiplicative:
            return np.ones(length)
        if self.profile == "ramp":
            return np.arange(1.0, length + 1)
        if self.period is not None:
            return np.sin(2 * np.pi * np.arange(1, length + 1) / self.period)
        return np.eye(1, length).ravel()


class Course:
    """A fault's f(t) in a simulation, from row `start` to just before `stop`, block by block.

    A stuck signal with no `size` stays at the value that it has in row `start`.
    """

    def __init__(
        self,
        fault: Fault,
        size: float | None,
        rng: np.random.Generator,
        start: int = 0,
        stop: float = np.inf,
    ) -> None:
        self.fault, self._size, self._rng = fault, size, rng
        self.is_on_a_reading = fault.is_multiplicative and bool(fault.output.any())
        self._lag, self._duration = -start, stop - start

    def next(self, rows: FloatArray) -> FloatArray:
        """f for these rows of inputs, then outputs, which are as they would be without it."""
        fault, lags = self.fault, self._lag + np.arange(len(rows))
        self._lag += len(rows)
        course, on = np.zeros(len(rows)), (lags >= 0) & (lags < self._duration)
        if not on.any():
            return course
        if self._size is None:
            self._size = float(rows[on, fault.signal][0])
        if fault.profile == "stuck":
            course[on] = self._size - rows[on, fault.signal]
        elif fault.profile == "gain":
            course[on] = self._size * rows[on, fault.signal]
        elif fault.profile == "noise":
            course[on] = self._size * self._rng.standard_normal(on.sum())
        else:
            course[on] = self._size * fault.shape(self._lag)[lags[on]]
        return course

    def applied(self, rows: FloatArray) -> FloatArray:
        """The next rows of readings, with a sensor's fault in them."""
        fault, course = self.fault, self.next(rows)
        rows = rows.copy()
        rows += np.outer(course, np.concatenate([fault.input, fault.output]))
        if fault.profile == "stuck":  # to the last digit, which a sum would miss
            rows[course != 0, fault.signal] = self._size
        return rows
