"""Linear plants with Gaussian noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from fdi._util.arrays import FloatArray, square_root
from fdi._util.jit import compiled
from fdi.models.faults import Fault


@dataclass(frozen=True, eq=False)
class Continuous:
    """dx/dt = A x + B u + w, where w has spectral density Q, sampled every `period` seconds."""

    A: FloatArray
    B: FloatArray
    Q: FloatArray
    period: float

    def sample(self, step: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Over `step` seconds: the transition, the effect of a held dx/dt, and the noise."""
        n = len(self.A)
        # Van Loan's exponential overflows for stiff plants, so take a short step and double it.
        reach = float(np.linalg.norm(self.A, 1)) * step
        doublings = int(np.ceil(np.log2(reach))) if reach > 1 else 0
        short = step / 2**doublings
        zero = np.zeros((n, n))
        held = scipy.linalg.expm(np.block([[self.A, np.eye(n)], [zero, zero]]) * short)
        transition, hold = held[:n, :n], held[:n, n:]
        van_loan = scipy.linalg.expm(np.block([[-self.A, self.Q], [zero, self.A.T]]) * short)
        noise = transition @ van_loan[:n, n:]
        for _ in range(doublings):
            noise = noise + transition @ noise @ transition.T
            hold = hold + transition @ hold
            transition = transition @ transition
        return transition, hold, (noise + noise.T) / 2


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A discrete plant, in deviations from its operating point (u0, y0).

        x′ = A x + B (u − u0) + w,    y − y0 = C x + D (u − u0) + v

    w and v are white, with covariances Q and R and cross-covariance S. The first state has mean
    `x0` and covariance `P0`; a `P0` of None says that nothing is known about it.
    """

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    Q: FloatArray
    R: FloatArray
    S: FloatArray
    u0: FloatArray
    y0: FloatArray
    x0: FloatArray
    P0: FloatArray | None = None
    continuous: Continuous | None = None

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        return len(self.u0)

    @property
    def n_outputs(self) -> int:
        return len(self.y0)

    @cached_property
    def noise_root(self) -> FloatArray:
        """A square root of the joint covariance of (v, w), outputs first."""
        return square_root(np.block([[self.R, self.S.T], [self.S, self.Q]]))

    def directions(self, fault: Fault) -> tuple[FloatArray, FloatArray]:
        """What one unit of `fault` adds to the next state, and to this sample's outputs."""
        state = fault.state
        if self.continuous is not None and state.any():
            state = self.continuous.sample(self.continuous.period)[1] @ state
        return state + self.B @ fault.input, fault.output + self.D @ fault.input

    def over(self, periods: float) -> "StateSpace":
        """This continuous plant, sampled at `periods` times its own period."""
        assert self.continuous is not None
        A, hold, Q = self.continuous.sample(periods * self.continuous.period)
        S = self.S if periods == 1 else np.zeros_like(self.S)
        return replace(self, A=A, B=hold @ self.continuous.B, Q=Q, S=S)

    def simulate(
        self,
        inputs: FloatArray,
        faults: list[tuple[Fault, FloatArray]],
        state: FloatArray,
        rng: np.random.Generator | None,
    ) -> tuple[FloatArray, FloatArray]:
        """The outputs and the next state, given each fault's f(t). No `rng`, no noise."""
        deviation = inputs - self.u0
        push, outputs = deviation @ self.B.T, deviation @ self.D.T + self.y0
        for fault, course in faults:
            on_state, on_output = self.directions(fault)
            push += np.outer(course, on_state)
            outputs += np.outer(course, on_output)
        if rng is not None:
            root = self.noise_root
            noise = rng.standard_normal((len(inputs), root.shape[1])) @ root.T
            outputs += noise[:, : self.n_outputs]
            push += noise[:, self.n_outputs :]
        states = _propagate(np.ascontiguousarray(self.A), push, np.array(state, dtype=float))
        return outputs + states[:-1] @ self.C.T, states[-1]


@compiled
def _propagate(A: FloatArray, push: FloatArray, first: FloatArray) -> FloatArray:
    states = np.empty((len(push) + 1, len(first)))
    for i in range(len(first)):
        states[0, i] = first[i]
    for t in range(len(push)):
        for i in range(len(first)):
            total = push[t, i]
            for j in range(len(first)):
                total += A[i, j] * states[t, j]
            states[t + 1, i] = total
    return states
