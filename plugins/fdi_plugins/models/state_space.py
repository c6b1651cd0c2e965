"""A linear model, written as matrices or taken from python-control or scipy.signal."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from fdi.contracts import (
    ConfigError,
    Continuous,
    FloatArray,
    Matrix,
    Model,
    StateSpace,
    Vector,
    covariance,
    is_positive_semidefinite,
    matrix,
    steady_filter,
    vector,
)
from fdi_plugins.numerics.dead_time import DeadTimes, Dynamics, delayed, in_periods
from fdi_plugins.numerics.identification.noise_ml import fit_noise


class StateSpaceModel(Model):
    """A linear plant with Gaussian noise, around an operating point.

        x′ = A x + B (u − u0) + w,    y − y0 = C x + D (u − u0) + v

    x′ is the next state, w the process noise and v the sensor noise. A matrix is a list of rows, or
    a lone number if it is 1×1. In Python, `system` may stand for A, B, C and D: a python-control or
    scipy.signal system.
    """

    kind = "state_space"

    class Options(Model.Options):
        A: Matrix = Field(max_length=2000)
        """States × states."""
        B: Matrix | None = None
        """States × inputs. Needed if there are inputs, unless they act through D alone."""
        C: Matrix
        """Outputs × states."""
        D: Matrix | None = None
        """Outputs × inputs: the feedthrough."""
        Q: Matrix | None = None
        """The covariance of w; its spectral density if continuous. Left out: 0, or learned."""
        R: Matrix | None = None
        """The covariance of v at each sample. Required, unless `fit` learns it."""
        S: Matrix | None = None
        """States × outputs: the covariance of w, over the step that follows, with v."""
        continuous: bool = False
        """Whether x′ is dx/dt, in seconds. Inputs are then held between samples."""
        period: float | None = None
        """The period, in seconds, that discrete matrices are for. The signals' must agree."""
        u0: Vector | None = None
        """The inputs at the operating point."""
        y0: Vector | None = None
        """The outputs at the operating point."""
        x0: Vector | None = None
        """The first state, as a deviation from the operating point."""
        P0: Matrix | None = None
        """Its covariance. Left out, the filter starts knowing nothing of the state, so a plant that
        starts far from its operating point raises no alarm."""
        input_delay: DeadTimes | None = None
        """Each input's dead time: "90s", or a number of seconds if continuous, else of samples."""
        output_delay: DeadTimes | None = None
        """How late each output is read, in the same terms."""

        @model_validator(mode="before")
        @classmethod
        def _take_system(cls, values: Any) -> Any:
            if isinstance(values, Mapping) and "system" in values:
                others = {key: value for key, value in values.items() if key != "system"}
                values = _matrices_of(values["system"], "continuous" in others) | others
            return values

    options: Options

    @classmethod
    def implied_signals(cls, options: Options) -> dict[str, Any]:
        n_inputs = len((options.B or options.D or [[]])[0])
        return {
            "inputs": [f"u{number + 1}" for number in range(n_inputs)],
            "outputs": [f"y{number + 1}" for number in range(len(options.C))],
            "period": options.period,
        }

    def linear(self) -> StateSpace:
        if self.options.R is None:
            raise ConfigError("is required: the sensors' noise covariance. `fit` can learn it", "R")
        system = self._system(self.options)
        steady_filter(system)  # so that an undetectable model is refused whatever watches it
        return system

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        options = self.options
        if options.Q is not None and options.R is not None:
            return {}
        return fit_noise(
            self._sampled(self._written(options)),
            lambda noise: self._system(options.model_copy(update=noise)),
            healthy,
            learns_q=options.Q is None,
            learns_r=options.R is None,
        )

    def state_direction(self, given: Vector) -> FloatArray:
        direction, late = vector("state", given, len(self.options.A), "state"), self._delayed()
        return direction if late is None else late[1] @ direction

    def _system(self, options: Options) -> StateSpace:
        system = self._sampled(self._written(options))
        if not is_positive_semidefinite(np.block([[system.Q, system.S], [system.S.T, system.R]])):
            raise ConfigError("is too large: [[Q, S], [S′, R]] must be positive semi-definite", "S")
        if (late := self._delayed(options)) is None:
            return system
        extra = len(late[0].A) - system.n_states
        S, x0 = np.pad(system.S, ((0, extra), (0, 0))), np.pad(system.x0, (0, extra))
        # Nothing says what is on its way through the dead times, so the filter starts in doubt.
        return StateSpace(*late[0], system.R, S, system.u0, system.y0, x0)

    def _delayed(self, options: Options | None = None) -> tuple[Dynamics, FloatArray] | None:
        options, plant = options or self.options, self.plant
        on_inputs, on_outputs = (
            in_periods(key, getattr(options, key), names, plant, continuous=options.continuous)
            for key, names in (("input_delay", plant.inputs), ("output_delay", plant.outputs))
        )
        if not (on_inputs.any() or on_outputs.any()):
            return None
        own = self._written(options)
        if own.S[:, on_outputs > 0].any():
            raise ConfigError("must be 0 for an output that has an output_delay", "S")
        period = plant.period if options.continuous else None
        written = Dynamics(own.A, own.B, own.C, own.D, own.Q)
        return delayed(written, period, list(enumerate(on_inputs.tolist())), on_outputs)

    def _written(self, options: Options) -> StateSpace:
        n, k, m = len(options.A), len(self.plant.inputs), len(self.plant.outputs)
        if n == 0:
            raise ConfigError("needs at least one state; for a static plant write A = [[0]]", "A")
        if k and options.B is None and options.D is None:
            raise ConfigError(f"is required, since there are {k} inputs", "B")
        return StateSpace(
            A=matrix("A", options.A, (n, n), "states × states"),
            B=matrix("B", options.B, (n, k), "states × inputs"),
            C=matrix("C", options.C, (m, n), "outputs × states"),
            D=matrix("D", options.D, (m, k), "outputs × inputs"),
            Q=covariance("Q", options.Q, n, "states"),
            R=covariance("R", options.R, m, "outputs"),
            S=matrix("S", options.S, (n, m), "states × outputs"),
            u0=vector("u0", options.u0, k, "input"),
            y0=vector("y0", options.y0, m, "output"),
            x0=vector("x0", options.x0, n, "state"),
            P0=None if options.P0 is None else covariance("P0", options.P0, n, "states"),
        )

    def _sampled(self, system: StateSpace) -> StateSpace:
        period, own_period = self.plant.period, self.options.period
        if period and own_period and not np.isclose(period, own_period, rtol=1e-6, atol=0):
            raise ConfigError(f"is {own_period:g} s, but signals.period is {period:g} s", "period")
        if not self.options.continuous:
            return system
        if period is None:
            raise ConfigError("a continuous model needs signals.period", "continuous")
        with np.errstate(over="ignore", invalid="ignore"):
            continuous = Continuous(system.A, system.B, system.Q, period)
            sampled = replace(system, continuous=continuous).over(1)
        if not np.isfinite(sampled.Q).all() or not np.isfinite(sampled.A).all():
            raise ConfigError(f"grows past any number within one period of {period:g} s", "A")
        return sampled


def _matrices_of(system: Any, time_base_is_given: bool) -> dict[str, Any]:
    if hasattr(system, "to_ss"):  # transfer functions of either library
        system = system.to_ss()
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise ValueError(
            f"system must be a python-control or scipy.signal system, not a {type(system).__name__}"
        )
    if (
        system.dt is None
        and hasattr(system, "isctime")
        and system.A.size
        and not time_base_is_given
    ):
        raise ValueError("the system's time base is unspecified (dt=None); set continuous")
    matrices = {name: getattr(system, name) for name in "ABCD"}
    if not system.A.size:  # a static gain gets one state that nothing moves
        outputs, inputs = system.D.shape
        matrices |= {"A": [[0.0]], "B": np.zeros((1, inputs)), "C": np.zeros((outputs, 1))}
        return matrices
    # Both libraries write True for a discrete system of unstated period.
    period = None if system.dt is True else system.dt or None
    return matrices | {"continuous": not system.dt, "period": period}
