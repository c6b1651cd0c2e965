"""The outputs themselves, standardised."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from fdi.contracts import (
    BoolArray,
    Call,
    ConfigError,
    DataError,
    Fault,
    FloatArray,
    Residual,
    ResidualGenerator,
    Vector,
    compiled,
    spectral_radius,
    vector,
    warn,
)


class Raw(ResidualGenerator):
    """Each output, less its healthy mean and over its standard deviation.

        z = (y − mean) / std

    With no model, the threshold takes the outputs to be independent, white and Gaussian. Real
    signals seldom are, so calibrate it on healthy data. Inputs are not used, so a move of the set
    point is a change like any other.
    """

    kind = "raw"
    strict_state = True
    same_in_blocks = True
    assumes_white_readings = True

    class Options(ResidualGenerator.Options):
        mean: Vector | None = None
        """One number, or one for each output. Left out: learned by `fit`, the model's, or 0."""
        std: Vector | None = None
        """One number, or one for each output. Left out: learned by `fit`, the model's, or 1."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        outputs = healthy[:, len(self.plant.inputs) :]
        if np.any((~np.isnan(outputs)).sum(axis=0) < 2):
            raise DataError("each output needs at least 2 healthy values to learn its spread")
        mean, std = np.nanmean(outputs, axis=0), np.nanstd(outputs, axis=0, ddof=1)
        # Any move of a constant signal is news, but dividing by zero is not the way to say so.
        std = np.maximum(std, 1e-12 * np.where(mean == 0, 1.0, np.abs(mean)))
        return {"mean": self.options.mean or mean, "std": self.options.std or std}

    def setup(self) -> None:
        options, model = self.options, self.plant.model
        mean, std = options.mean or [0.0], options.std or [1.0]
        if model is not None and (options.mean is None or options.std is None):
            if self.plant.inputs:
                warn(
                    "`raw` ignores the inputs, so it will alarm whenever they move the outputs; "
                    "use `kalman`, or learn mean and std with `fit`"
                )
            mean = options.mean or model.system.y0.tolist()
            std = options.std or self._stationary_std()
        self._mean, self._std = (
            self._for_each_output("mean", mean),
            self._for_each_output("std", std),
        )
        if np.any(self._std <= 0):
            raise ConfigError("must be greater than 0", "std")
        self._first_output = len(self.plant.inputs)

    def describe(self) -> Residual:
        white = self.plant.model is None
        return Residual(self.plant.outputs, white=white, gaussian=True, signatures=self._signatures)

    def process(self, values: FloatArray) -> FloatArray:
        residuals = values[:, self._first_output :] - self._mean
        residuals /= self._std
        return residuals

    def compiled_step(self, given: FloatArray, result: FloatArray, *, in_fleet: bool) -> list[Call]:
        return [partial(_standardise, given, self._mean, self._std, result)]

    def elapse(self, periods: float) -> None:
        """It has no memory to carry across a gap."""

    def _for_each_output(self, key: str, numbers: list[float]) -> FloatArray:
        size = len(self.plant.outputs)
        return vector(key, numbers * size if len(numbers) == 1 else numbers, size, "output")

    def _stationary_std(self) -> list[float]:
        system = self.plant.system
        if spectral_radius(system.A) >= 1:
            raise ConfigError("is required: the model's outputs have no steady variance", "std")
        states = scipy.linalg.solve_discrete_lyapunov(system.A, system.Q)
        return list(np.sqrt(np.diag(system.C @ states @ system.C.T + system.R)))

    def _signatures(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        return np.array([self.plant.response(fault, length) for fault in faults]) / self._std


@compiled
def _standardise(row: FloatArray, mean: FloatArray, std: FloatArray, residual: FloatArray) -> None:
    for i in range(len(mean)):
        residual[0, i] = (row[0, i - len(mean)] - mean[i]) / std[i]
