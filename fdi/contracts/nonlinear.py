"""The contract of a nonlinear model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from fdi._util.arrays import FloatArray, Matrix, Vector, covariance, square_root, vector
from fdi.contracts.model import Model, Plant
from fdi.errors import ConfigError
from fdi.models.faults import Fault
from fdi.models.riccati import spectral_radius, steady_filter
from fdi.models.state_space import Continuous, StateSpace

_Function = Callable[[FloatArray, FloatArray], ArrayLike | None]

_DIFFERENCE = 6e-6  # the cube root of the rounding error suits central differences
_SUBSTEPS_PER_TIME_CONSTANT = 5
_MOST_SUBSTEPS = 1000
_NEWTON_STEPS = 50


class NonlinearModel(Model):
    """A plant x′ = f(x, u) + w, y = h(x, u) + v. Write `dynamics` and `measure`.

    They take 1-D arrays, which they must not change. Outside its domain a function may return NaN
    or raise ArithmeticError or ValueError. Linear stages get the linearisation at the steady
    state for `u0`.
    """

    continuous: bool = False
    """Whether `dynamics` gives dx/dt, in seconds, in place of the next state."""

    default_residual = "ekf"

    class Options(Model.Options):
        x0: Vector
        """The first state, and where the search for the steady state begins."""
        P0: Matrix | None = None
        """Its covariance. Left out, `x0` is only a rough guess."""
        Q: Matrix | None = None
        """The covariance of w; its spectral density if continuous. Left out, 0."""
        R: Matrix
        """The covariance of v at each sample."""
        u0: Vector | None = None
        """The inputs at the operating point. Left out, 0."""
        substeps: int | None = Field(None, ge=1, le=_MOST_SUBSTEPS)
        """Runge-Kutta steps in a period. Left out, five to the shortest time constant at `x0`."""

    def dynamics(self, x: FloatArray, u: FloatArray) -> ArrayLike:
        """The next state, or dx/dt if `continuous`."""
        raise NotImplementedError(f"{type(self).__name__} must define dynamics")

    def measure(self, x: FloatArray, u: FloatArray) -> ArrayLike:
        """The outputs."""
        raise NotImplementedError(f"{type(self).__name__} must define measure")

    def dynamics_jacobian(self, x: FloatArray, u: FloatArray) -> ArrayLike | None:
        """∂f/∂x, states × states. None asks for central differences."""
        return None

    def measure_jacobian(self, x: FloatArray, u: FloatArray) -> ArrayLike | None:
        """∂h/∂x, outputs × states. None asks for central differences."""
        return None

    def noise_covariances(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Q and R, if they depend on the inputs."""
        return self.Q, self.R

    def __init__(self, options: Any, plant: Plant) -> None:
        super().__init__(options, plant)
        n = len(options.x0)
        if n == 0:
            raise ConfigError("needs at least one state", "x0")
        if self.continuous and plant.period is None:
            raise ConfigError(
                "is required by a continuous model", "signals.period", is_full_key=True
            )
        self.period = plant.period or 1.0
        self.x0 = vector("x0", options.x0, n, "state")
        self.u0 = vector("u0", options.u0, len(plant.inputs), "input")
        self.Q = covariance("Q", options.Q, n, "states")
        self.R = covariance("R", options.R, len(plant.outputs), "outputs")
        self.P0 = None if options.P0 is None else covariance("P0", options.P0, n, "states")
        spread = np.sqrt(np.diag(self.Q) * (self.period if self.continuous else 1))
        sizes = np.concatenate([np.maximum(np.abs(self.x0), spread), np.abs(self.u0)])
        self.sizes = np.where(sizes > 0, sizes, 1.0)
        """The usual magnitudes of the states, then of the inputs."""
        self._substeps: int | None = options.substeps
        self._rooted: tuple[Any, ...] = (None, None)

    def first_state(self) -> FloatArray:
        n, m = len(self.x0), len(self.R)
        for name, shape in (
            ("dynamics", (n,)),
            ("measure", (m,)),
            ("dynamics_jacobian", (n, n)),
            ("measure_jacobian", (m, n)),
        ):
            try:
                with np.errstate(all="ignore"):
                    result = getattr(self, name)(self.x0.copy(), self.u0.copy())
                found = np.asarray(result, dtype=float)
            except (ArithmeticError, IndexError, TypeError, ValueError) as error:
                raise ConfigError(f"{name}(x0, u0) fails: {error!r}") from error
            if result is None and name.endswith("jacobian"):
                continue
            if found.shape != shape:
                raise ConfigError(f"{name}(x0, u0) must have shape {shape}, not {found.shape}")
            if not np.isfinite(found).all():
                raise ConfigError(f"{name}(x0, u0) is not finite: {found.tolist()}")
        return self.x0.copy()

    def usual_inputs(self) -> FloatArray:
        return self.u0

    def f(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """`dynamics` as an array, with NaN outside its domain."""
        return _call(self.dynamics, x, u, len(x))

    def h(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """`measure` as an array, with NaN outside its domain."""
        return _call(self.measure, x, u, len(self.R))

    def f_slopes(self, x: FloatArray, u: FloatArray, *, inputs: bool = False) -> FloatArray:
        """∂f/∂x, followed by ∂f/∂u if `inputs`."""
        return self._slopes(self.f, self.dynamics_jacobian, len(x), x, u, inputs)

    def h_slopes(self, x: FloatArray, u: FloatArray, *, inputs: bool = False) -> FloatArray:
        """∂h/∂x, followed by ∂h/∂u if `inputs`."""
        return self._slopes(self.h, self.measure_jacobian, len(self.R), x, u, inputs)

    def noise_roots(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Square roots of Q and R. They are worked out again only for other arrays."""
        Q, R = self.noise_covariances(u)
        if Q is not self._rooted[0] or R is not self._rooted[1]:
            self._rooted = Q, R, *(np.ascontiguousarray(square_root(own)) for own in (Q, R))
        return self._rooted[2], self._rooted[3]

    @property
    def substeps(self) -> int:
        if self._substeps is None:
            wanted = math.ceil(self._fastest_rate() * self.period * _SUBSTEPS_PER_TIME_CONSTANT)
            self._substeps = min(max(wanted, 1), _MOST_SUBSTEPS)
        return self._substeps

    def advance(self, x: FloatArray, u: FloatArray, periods: float = 1.0) -> FloatArray:
        """The next state without noise. Only a continuous model heeds `periods`."""
        if not self.continuous:
            return self.f(x, u)
        count = math.ceil(self.substeps * periods)
        for _ in range(count):
            x = self._runge_kutta(x, u, self.period * periods / count)
        return x

    def linear(self) -> StateSpace:
        with np.errstate(all="ignore"):
            x, u, n = self._steady_state(), self.u0, len(self.x0)
            A, B = map(np.ascontiguousarray, np.hsplit(self.f_slopes(x, u, inputs=True), [n]))
            C, D = map(np.ascontiguousarray, np.hsplit(self.h_slopes(x, u, inputs=True), [n]))
            S, y0 = np.zeros_like(C.T), self.h(x, u)
            system = StateSpace(A, B, C, D, self.Q, self.R, S, u, y0, self.x0 - x, self.P0)
            if not all(np.isfinite(part).all() for part in (A, B, C, D, y0)):
                raise _no_linearisation("its slopes are not finite at the steady state")
            if self.continuous:
                system = replace(system, continuous=Continuous(A, B, self.Q, self.period)).over(1)
        try:
            steady_filter(system)
        except ConfigError as error:
            raise _no_linearisation(f"at the steady state, {error.problem}") from None
        return system

    def simulate(
        self,
        inputs: FloatArray,
        faults: list[tuple[Fault, FloatArray]],
        state: FloatArray,
        rng: np.random.Generator | None,
    ) -> tuple[FloatArray, FloatArray]:
        x, inputs = np.array(state, dtype=float), np.array(inputs, dtype=float)
        outputs, pushes = np.zeros((len(inputs), len(self.R))), np.zeros((len(inputs), len(x)))
        for fault, course in faults:
            inputs += np.outer(course, fault.input)
            pushes += np.outer(course, fault.state)
            outputs += np.outer(course, fault.output)
        # Half of a substep's noise comes before it and half after: the trapezoid rule.
        step = self.period / self.substeps if self.continuous else 2.0
        kicks = np.zeros((2 * self.substeps if self.continuous else 1, len(x)))
        for output, u, push in zip(outputs, inputs, pushes, strict=True):
            output += self.h(x, u)
            if rng is not None:
                on_state, on_output = self.noise_roots(u)
                output += on_output @ rng.standard_normal(on_output.shape[1])
                kicks = rng.standard_normal((len(kicks), on_state.shape[1])) @ on_state.T
                kicks *= math.sqrt(step / 2)
            if self.continuous:
                for before, after in zip(kicks[::2], kicks[1::2], strict=True):
                    x = self._runge_kutta(x + before, u, step, push) + after
            else:
                x = self.f(x, u) + push + kicks[0]
        return outputs, x

    def _fastest_rate(self) -> float:
        with np.errstate(all="ignore"):
            return spectral_radius(np.nan_to_num(self.f_slopes(self.x0, self.u0)))

    def _runge_kutta(
        self, x: FloatArray, u: FloatArray, step: float, push: FloatArray | None = None
    ) -> FloatArray:
        half, whole = (x, x) if push is None else (x + step / 2 * push, x + step * push)
        first = self.f(x, u)
        second = self.f(half + step / 2 * first, u)
        third = self.f(half + step / 2 * second, u)
        fourth = self.f(whole + step * third, u)
        return whole + step / 6 * (first + 2 * (second + third) + fourth)

    def _slopes(
        self,
        function: Callable[[FloatArray, FloatArray], FloatArray],
        jacobian: _Function,
        rows: int,
        x: FloatArray,
        u: FloatArray,
        inputs: bool,
    ) -> FloatArray:
        n = len(x)
        try:
            given = jacobian(x, u)
        except (ArithmeticError, ValueError):
            given = None
        slopes = np.empty((rows, n + len(u) * inputs))
        if given is not None:
            slopes[:, :n] = given
        for j in range(0 if given is None else n, slopes.shape[1]):
            above = np.concatenate([x, u])
            below, step = above.copy(), _DIFFERENCE * max(abs(above[j]), self.sizes[j])
            above[j] += step
            below[j] -= step
            high, low = function(above[:n], above[n:]), function(below[:n], below[n:])
            slopes[:, j] = (high - low) / (above[j] - below[j])
            if math.isnan(slopes[:, j].sum()):  # at the edge of the domain, use the inner side
                middle = function(x, u)
                slopes[:, j] = np.fmax(high - middle, middle - low) / step
        return slopes

    def _steady_state(self) -> FloatArray:
        """Newton's method, damped. Least squares leave an integrator where it is."""
        x, n = self.x0, len(self.x0)
        sizes, stays = self.sizes[:n], np.eye(n) * (not self.continuous)
        weights = (self.period if self.continuous else 1) / sizes

        def drift(x: FloatArray) -> FloatArray:
            return (self.f(x, self.u0) - stays @ x) * weights

        for _ in range(_NEWTON_STEPS):
            now, slopes = drift(x), (self.f_slopes(x, self.u0) - stays) * np.outer(weights, sizes)
            if not np.isfinite(slopes).all():
                break
            if np.all(np.abs(now) <= 1e-11 * np.maximum(np.abs(x) / sizes, 1)):
                return x
            step = -sizes * np.linalg.lstsq(slopes, now, rcond=1e-10)[0]
            tries = (x + step / 2**halvings for halvings in range(30))
            x = next((x for x in tries if np.linalg.norm(drift(x)) < np.linalg.norm(now)), x)
        raise _no_linearisation("no steady state for u0 was found from x0")


def _call(function: _Function, x: FloatArray, u: FloatArray, size: int) -> FloatArray:
    try:
        return np.array(function(x, u), dtype=float)
    except (ArithmeticError, ValueError):
        return np.full(size, np.nan)


def _no_linearisation(reason: str) -> ConfigError:
    problem = f"cannot be linearised: {reason}. The residual `ekf` works without that"
    return ConfigError(problem, "model", is_full_key=True)
