"""A linear model, written as a matrix of transfer functions.

Poles that differ by more than rounding count as different.
"""

from functools import partial
from typing import Any

import numpy as np
from pydantic import field_validator

from fdi.contracts import ConfigError, FloatArray, Matrix, Model, StateSpace, Vector, covariance
from fdi_plugins.models.state_space import StateSpaceModel
from fdi_plugins.numerics.dead_time import DeadTimes, Dynamics, delayed, in_periods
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
        delay: list[DeadTimes] | None = None
        """Outputs × inputs: each path's dead time, as "3min", or as a number of seconds if
        continuous, else of samples."""
        input_delay: DeadTimes | None = None
        """Each input's further dead time, in the same terms."""
        output_delay: DeadTimes | None = None
        """How late each output is read."""

        @field_validator("delay", mode="before")
        @classmethod
        def _as_rows(cls, value: Any) -> Any:
            value = value.tolist() if hasattr(value, "tolist") else value
            return value if value is None or isinstance(value, list | tuple) else [value]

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
        options, ratios = self.options, self._ratios()
        by_path, on_outputs = self._dead_times()
        # An input that reaches outputs at different times is realised as one input for each time.
        paths = [(j, late) for j, column in enumerate(by_path.T) for late in np.unique(column)]
        unmoved = np.zeros(1), np.ones(1)
        A, B, C, D = minimal_realisation(
            [
                [row[j] if own[j] == late else unmoved for j, late in paths]
                for row, own in zip(ratios, by_path, strict=True)
            ]
        )
        kept = options.model_dump(include={"R", "continuous", "period", "u0", "y0"})
        if not len(A):  # a static gain, with one idle state
            A, B, C = np.zeros((1, 1)), np.zeros((1, D.shape[1])), np.zeros((len(D), 1))
            kept["continuous"] = False
        noise = covariance("input_noise", options.input_noise, by_path.shape[1], "inputs")
        if by_path.any() or on_outputs.any():
            period = self.plant.period if options.continuous else None
            if period and not B.any():
                A = A - 1 / period  # lest the idle state be an integrator that nothing sees
            A, B, C, D, _ = delayed(Dynamics(A, B, C, D, 0 * A), period, paths, on_outputs)[0]
            noise, kept["continuous"] = noise / (period or 1), False
        matrices = {"A": A, "B": B, "C": C, "D": D, "Q": B @ noise @ B.T}
        return StateSpaceModel(StateSpaceModel.Options.parse(kept | matrices), self.plant)

    def _dead_times(self) -> tuple[FloatArray, FloatArray]:
        """In periods: those on the way to each output from each input, and those of the outputs."""
        options, plant = self.options, self.plant
        rows: list[Any] = options.delay or [None] * len(plant.outputs)
        if len(rows) != len(plant.outputs):
            problem = f"needs a row for each of the {len(plant.outputs)} outputs"
            raise ConfigError(f"{problem}, but has {len(rows)}", "delay")
        periods = partial(in_periods, plant=plant, continuous=options.continuous)
        by_path = np.array([periods("delay", row, plant.inputs) for row in rows])
        by_path += periods("input_delay", options.input_delay, plant.inputs)
        return by_path, periods("output_delay", options.output_delay, plant.outputs)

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
