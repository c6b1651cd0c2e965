"""A linear model, written as a matrix of transfer functions."""

from typing import Any

import numpy as np

from fdi.contracts import ConfigError, FloatArray, Matrix, Model, StateSpace, Vector, covariance
from fdi_plugins.models.state_space import StateSpaceModel
from fdi_plugins.numerics.identification.realisation import Ratio, minimal_realisation

_MOST_STATES = 1000


class TransferFunction(Model):
    """A linear plant as ratios of polynomials in z, or in s, around an operating point.

        y − y0 = G (u − u0) + v,    Gᵢⱼ = numerator[i][j] / denominator[i][j]

    Coefficients run from the highest power down: [2, 1] is 2 s + 1. The plant is realised with
    the fewest states, so poles that entries share count once, and those that cancel are dropped.
    """

    kind = "transfer_function"

    class Options(Model.Options):
        numerator: Vector | list[list[Vector]]
        """Outputs × inputs polynomials, or just one for a single input and output."""
        denominator: Vector | list[list[Vector]]
        """Outputs × inputs polynomials, or one that all share."""
        R: Matrix | None = None
        """The covariance of v at each sample. Required, unless `fit` learns it."""
        input_noise: Matrix | None = None
        """The covariance of unmeasured noise that drives the dynamics as the inputs do; its
        spectral density if continuous. Left out: 0."""
        continuous: bool = False
        """Whether the polynomials are in s, per second. Inputs are then held between samples."""
        period: float | None = None
        """The period, in seconds, that polynomials in z are for. The signals' must agree."""
        u0: Vector | None = None
        """The inputs at the operating point."""
        y0: Vector | None = None
        """The outputs at the operating point."""

    options: Options

    @classmethod
    def implied_signals(cls, options: Options) -> dict[str, Any]:
        table = _table(options.numerator, (1, 1))
        return {
            "inputs": [f"u{number + 1}" for number in range(len(table[0]))],
            "outputs": [f"y{number + 1}" for number in range(len(table))],
            "period": options.period,
        }

    def linear(self) -> StateSpace:
        return self._realised().linear()

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        return {} if self.options.R is not None else self._realised().learn(healthy)

    def _realised(self) -> StateSpaceModel:
        options = self.options
        A, B, C, D = minimal_realisation(self._ratios())
        kept = options.model_dump(include={"R", "continuous", "period", "u0", "y0"})
        if not len(A):  # a static gain, with one idle state
            A, B, C = np.zeros((1, 1)), np.zeros((1, D.shape[1])), np.zeros((len(D), 1))
            kept["continuous"] = False
        Q = B @ covariance("input_noise", options.input_noise, D.shape[1], "inputs") @ B.T
        matrices = {"A": A, "B": B, "C": C, "D": D, "Q": Q}
        return StateSpaceModel(StateSpaceModel.Options.parse(kept | matrices), self.plant)

    def _ratios(self) -> list[list[Ratio]]:
        shape = len(self.plant.outputs), len(self.plant.inputs)
        if not self.plant.inputs:
            raise ConfigError("needs at least one input", "numerator")
        tops = _polynomials("numerator", _table(self.options.numerator, (1, 1)), shape)
        bottoms = _polynomials("denominator", _table(self.options.denominator, shape), shape)
        for i, j in np.ndindex(*shape):
            path = f"from {self.plant.inputs[j]!r} to {self.plant.outputs[i]!r}"
            if not len(bottoms[i][j]):
                raise ConfigError(f"is zero {path}", "denominator")
            if len(tops[i][j]) > len(bottoms[i][j]):
                problem = f"has a higher degree than the denominator {path}, so it is not causal"
                raise ConfigError(problem, "numerator")
        if sum(len(bottom) - 1 for row in bottoms for bottom in row) > _MOST_STATES:
            raise ConfigError(f"the degrees add up to more than {_MOST_STATES}", "denominator")
        return [list(zip(*rows, strict=True)) for rows in zip(tops, bottoms, strict=True)]


def _table(given: list[Any], shape: tuple[int, int]) -> list[list[list[float]]]:
    return given if given and isinstance(given[0], list) else [[given] * shape[1]] * shape[0]


def _polynomials(
    key: str, table: list[list[list[float]]], shape: tuple[int, int]
) -> list[list[FloatArray]]:
    if [len(row) for row in table] != [shape[1]] * shape[0]:
        raise ConfigError(
            f"must be {shape[0]}×{shape[1]} polynomials (outputs × inputs), "
            f"but its rows hold {[len(row) for row in table]}",
            key,
        )
    return [[np.trim_zeros(np.array(entry, dtype=float), "f") for entry in row] for row in table]
