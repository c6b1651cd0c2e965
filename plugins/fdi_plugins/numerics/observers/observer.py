"""What the observer residuals share: their options, scaling, recursion and signatures."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import scipy.linalg
from pydantic import BeforeValidator, Field

from fdi.contracts import (
    BoolArray,
    ConfigError,
    Fault,
    FloatArray,
    Residual,
    ResidualGenerator,
    spectral_radius,
)
from fdi_plugins.numerics.kalman.factor_steps import (
    DIFFUSE,
    LOST,
    blank_memory,
    hold_signals,
    run_observer,
)
from fdi_plugins.numerics.observers.excess_steps import OLDEST, run_gaps
from fdi_plugins.numerics.observers.gain import place, quietest_gain
from fdi_plugins.numerics.observers.observable_subspace import ObservedPart
from fdi_plugins.numerics.observers.stand_in import StandIn, square_factor

# The observer takes over from an error this close to its own steady one.
_HAND_OVER = 1.02
# An innovation this many times as wide as usual says nothing.
_UNINFORMATIVE = 1e4


def _as_poles(value: Any) -> Any:
    """Complex numbers, as Python has them, become the pairs that a file can hold."""
    value = value.tolist() if hasattr(value, "tolist") else value
    poles = list(value) if isinstance(value, list | tuple) else [value]
    numbers = [pole for pole in poles if isinstance(pole, complex)]
    if any(numbers.count(pole) != numbers.count(pole.conjugate()) for pole in numbers):
        raise ValueError("complex poles must come in conjugate pairs")
    written = []
    for pole in poles:
        if not isinstance(pole, complex):
            written.append(pole)
        elif pole.imag >= 0:
            written.append([pole.real, pole.imag] if pole.imag else pole.real)
    return written


_Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Poles = Annotated[list[float | _Pair], Field(max_length=1000), BeforeValidator(_as_poles)]


class Observer(ResidualGenerator):
    """A fixed-gain observer of part of the plant. A subclass says which part, and may set gains."""

    class Options(ResidualGenerator.Options):
        sensors: list[str] | None = Field(None, min_length=1)
        """The outputs that it reads. Left out, all."""
        poles: Poles | None = None
        """The error's poles: in 1/s if the model is continuous, else inside the unit circle.

        [a, b] is the pair a ± bi, and a lone number stands for them all. Left out, those that
        suit the model's noise.
        """

    options: Options

    def observed(self, sensors: list[int]) -> ObservedPart:
        raise NotImplementedError

    def names(self) -> tuple[str, ...]:
        raise NotImplementedError

    def gain(self, A: FloatArray, C: FloatArray, noise: FloatArray) -> FloatArray:
        """L for the error dynamics A − L C."""
        poles = self._discrete_poles(len(A))
        if not len(A):
            return np.empty((0, len(C)))
        return quietest_gain(A, C, noise) if poles is None else place(A, C, poles)

    def setup(self) -> None:
        plant, system = self.plant, self.plant.system
        names = self.options.sensors or plant.outputs
        if len(set(names)) < len(names):
            raise ConfigError("names a sensor twice", "sensors")
        self.sensors = [plant.output_index(name, "sensors") for name in names]
        self.part = part = self.observed(self.sensors)
        on_state, noise, signals, m = part.on_state, part.noise, part.signals, part.size
        C, A, n = on_state[:m], on_state[m:], len(on_state) - m

        gain = self.gain(A, C, noise)
        self._correct = np.hstack([-gain, np.eye(n)])
        covariance = _steady_covariance(A - gain @ C, self._correct @ noise)
        root = np.linalg.cholesky(C @ covariance @ C.T + noise[:m] @ noise[:m].T)
        self._whiten = np.linalg.inv(root) @ np.eye(m, m + n)

        # A gap in a signal that it does not read must not disturb it.
        self._read = np.flatnonzero(signals.any(axis=0))
        open_loop = np.ascontiguousarray(np.hstack([on_state, signals[:, self._read]]))
        self._holding = (
            int(np.sum(self._read < system.n_inputs)),
            np.concatenate([system.u0, system.y0])[self._read],
            DIFFUSE * max(1.0, np.abs(root).max()) / np.abs(open_loop[:, n:]).max(axis=0),
        )
        self._fast = np.vstack([-self._whiten, self._correct]) @ open_loop
        noise, start = np.ascontiguousarray(noise), square_factor(covariance)
        # Rounding can leave a vast covariance indefinite, and then nothing is under it.
        ceiling = _HAND_OVER * covariance + (1e-6 + 1e-14 * covariance.trace()) * np.eye(n)
        widest = _UNINFORMATIVE * np.diag(root).astype(np.float64)
        self._stand_in = StandIn(open_loop, noise, start, ceiling, widest)
        floor = self._stand_in.floor
        self._constants = (
            *self._holding,
            *(self._fast, open_loop, noise, start, ceiling, widest),
            *((start, False) if floor is None else (floor, True)),
        )

        state = self.state
        state.x, state.factor = part.from_state @ system.x0, DIFFUSE * np.eye(n)
        if system.P0 is not None:
            state.factor = square_factor(part.from_state @ system.P0 @ part.from_state.T)
        state.memory, state.settled = blank_memory(len(self._read)), False
        # From age 1, `factor` stays the observer's own. The covariance is what the stand-in makes
        # of that in `age` rows (at `OLDEST`, its steady one), plus the excess.
        state.excess, state.rank, state.age = np.zeros((n, n)), 0, 0
        state.declare("rank", high=n)
        state.declare("age", high=0 if floor is None else OLDEST)

    def describe(self) -> Residual:
        return Residual(self.names(), white=False, gaussian=True, signatures=self._signatures)

    def process(self, values: FloatArray) -> FloatArray:
        state, residuals = self.state, np.empty((len(values), self.part.size))
        values, done = values.take(self._read, axis=1), 0
        if not state.age:
            done, state.settled, has_excess = run_observer(
                values,
                *self._constants,
                state.x,
                state.factor,
                state.memory,
                state.settled,
                state.excess,
                residuals,
            )
            if has_excess:
                state.rank, state.age = len(state.x), OLDEST
        if done < len(values):
            self._cross_gaps(values[done:], residuals[done:])
        return residuals

    def _cross_gaps(self, values: FloatArray, residuals: FloatArray) -> None:
        state, doubts = self.state, np.empty_like(values)
        hold_signals(values, *self._holding, state.memory, doubts)
        state.rank, state.age = run_gaps(
            values,
            doubts,
            self._fast,
            *self._stand_in.tables,
            DIFFUSE,
            LOST,
            state.x,
            state.excess,
            state.rank,
            state.age,
            residuals,
        )
        state.settled = not state.age

    def _signatures(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        part, on_state = self.part, self.part.on_state
        pushes = part.project(np.column_stack([self.direction(fault) for fault in faults]))
        shapes = np.column_stack([fault.shape(length) for fault in faults])
        signatures = np.empty((length, part.size, len(faults)))
        error = np.zeros((on_state.shape[1], len(faults)))
        for t, shape in enumerate(shapes):
            effect = on_state @ error + pushes * shape
            signatures[t], error = self._whiten @ effect, self._correct @ effect
        return signatures.transpose(2, 0, 1)

    def direction(self, fault: Fault) -> FloatArray:
        """What the fault adds to the outputs, then to the next state."""
        return np.concatenate(self.plant.system.directions(fault)[::-1])

    def _discrete_poles(self, order: int) -> list[complex] | None:
        given, continuous = self.options.poles, self.plant.system.continuous
        if given is None:
            return None
        poles: list[complex] = []
        for pole in given:
            is_pair = isinstance(pole, list)
            first = complex(*pole) if isinstance(pole, list) else complex(pole)
            if first.real >= 0 if continuous else abs(first) >= 1:
                wanted = "negative real parts" if continuous else "magnitudes under 1"
                domain = "continuous" if continuous else "discrete"
                raise ConfigError(
                    f"{pole} is not stable: the model is {domain}, so poles need {wanted}", "poles"
                )
            first = complex(np.exp(first * continuous.period)) if continuous else first
            poles += [first, first.conjugate()] if is_pair else [first]
        if len(poles) == 1:
            return poles * order
        if len(poles) != order:
            raise ConfigError(
                f"has {len(poles)} (a pair counts as two), but the observer has order {order}: "
                f"it estimates only what it needs of the model's {self.plant.system.n_states} "
                "states. A lone number stands for all the poles",
                "poles",
            )
        return poles


def _steady_covariance(transition: FloatArray, noise: FloatArray) -> FloatArray:
    if not len(transition):
        return transition
    radius = spectral_radius(transition)
    if radius >= 1 - 1e-12:
        raise ConfigError(
            f"the observer is not stable: sampled, it has a pole of magnitude {radius:.4g}; "
            "change its gain or poles"
        )
    covariance = scipy.linalg.solve_discrete_lyapunov(transition, noise @ noise.T, "bilinear")
    return np.ascontiguousarray((covariance + covariance.T) / 2)
