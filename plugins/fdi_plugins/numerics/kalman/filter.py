"""A Kalman predictor that takes the cheapest exact step its covariance allows.

It is `settled` while the covariance is the steady one plus a positive excess, which missing cells
and an unknown state keep it (`steady_steps`). A given first covariance, an uneven time step or a
model with no steady state needs the full factor (`dense_steps`). Either way the covariance is
that of `state.factor` plus that of the first `state.rank` rows of `state.excess`.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from fdi.contracts import (
    BoolArray,
    Call,
    ConfigError,
    Fault,
    FloatArray,
    State,
    StateSpace,
    SteadyFilter,
    square_root,
    steady_filter,
)
from fdi_plugins.numerics.kalman.coasting import Coasting
from fdi_plugins.numerics.kalman.dense_steps import dense_steps
from fdi_plugins.numerics.kalman.steady_map import SplitMap, steady_map
from fdi_plugins.numerics.kalman.steady_steps import (
    DIFFUSE,
    LOST,
    NEGLIGIBLE,
    blank_inputs,
    clean_steps,
    excess_steps,
    hold_for,
    hold_inputs,
    rows_until_steady_doubt,
)

_VAGUE = 1e5
_LARGEST_UNROLLED = 40
# After a gap a small filter keeps to the general step this long, since each switch costs time.
_STINT = 256
_FEWEST_ROWS_COASTED = 16
# An unsettled filter tries to settle after this many rows, and then at doubling intervals.
_FIRST_TRY, _LONGEST_WAIT = 8, 1024
_NOT_WANTED = np.empty(0)


class Matrices(NamedTuple):
    """The plant with its outputs stacked over its states."""

    on_state: FloatArray
    on_input: FloatArray
    noise: FloatArray

    @classmethod
    def of(cls, system: StateSpace) -> "Matrices":
        stacked = np.vstack([system.C, system.A]), np.vstack([system.D, system.B])
        return cls(*map(np.ascontiguousarray, (*stacked, system.noise_root)))


class KalmanFilter:
    """The constants of one model's filter. What changes is kept in the `State` it is handed."""

    def __init__(self, system: StateSpace, steady: SteadyFilter | None = None) -> None:
        """A filter with no steady state is given a stand-in, for its scales, and never settles."""
        self.system, self.steady = system, steady or steady_filter(system)
        self.matrices = Matrices.of(system)
        self.steady_factor = square_factor(square_root(self.steady.P))
        self._can_settle = steady is None
        n, k, m = system.n_states, system.n_inputs, system.n_outputs
        root, scale = self.steady.root, self.steady.scale
        self._n_outputs, self._log_root = m, np.log(root.diagonal()).sum()
        self._vague = _VAGUE * np.linalg.norm(root, axis=1)
        self._map = steady_map(system, self.steady)
        reach = np.abs(self._map[n : n + k, :m].T), np.abs(system.B) / scale[:, None]
        self._unseen_input = DIFFUSE / np.maximum(np.vstack(reach).max(axis=0), 1e-20)
        self._clean_steps = clean_steps(n, k, m) if n + k + m <= _LARGEST_UNROLLED else None
        self._coastings: dict[bytes, Coasting] = {}
        self._constants = (
            *SplitMap.of(self._map, n),
            scale,
            root.diagonal().copy(),
            self._vague,
            self._unseen_input,
        )

    @property
    def is_small(self) -> bool:
        return self._clean_steps is not None

    def start(self, state: State) -> None:
        system = self.system
        state.x, state.drift = system.x0.copy(), np.zeros(system.n_states)
        state.operating_point = np.concatenate([system.u0, system.y0])
        state.inputs = blank_inputs(system.n_inputs)
        if system.P0 is None:
            self.forget(state)
        else:
            unsettle(state, square_root(system.P0))

    def forget(self, state: State) -> None:
        """From here on, nothing is known about the state."""
        diffuse = np.diag(DIFFUSE * self.steady.scale)
        unsettle(state, diffuse)
        if self._can_settle:
            self.settle(state, diffuse)

    def settle(self, state: State, excess: FloatArray | None = None) -> None:
        """Make the covariance the steady one, plus that of the factor `excess`."""
        state.factor, state.settled, state.stint = self.steady_factor.copy(), True, 0
        state.excess, state.rank = np.zeros_like(state.factor), 0
        if excess is not None:
            state.rank = excess.shape[1]
            state.excess[: state.rank] = excess.T

    def run(
        self, state: State, values: FloatArray, log_roots: FloatArray | None = None
    ) -> FloatArray:
        """The whitened innovations. `log_roots` receives ½ log det of each one's covariance."""
        rows, t = len(values), 0
        residuals = np.empty((rows, self._n_outputs))
        if log_roots is None:
            log_roots = _NOT_WANTED
        else:
            log_roots[:] = self._log_root
        if state.settled and not (state.rank or state.stint) and self._clean_steps:
            point = state.operating_point
            t = self._clean_steps(
                values, self._map, point, state.drift, state.x, state.inputs, residuals
            )
        if t < rows:
            self._run_rest(state, values[t:], residuals[t:], log_roots[t:])
        return residuals

    def coast(self, state: State, rows: int) -> None:
        """Predict across rows that have no readings."""
        first = rows_until_steady_doubt(state.inputs)
        if rows - first < _FEWEST_ROWS_COASTED or not state.settled:
            first = rows
        for done in range(0, first, _LONGEST_WAIT):
            shape = min(first - done, _LONGEST_WAIT), len(state.operating_point)
            self.run(state, np.full(shape, np.nan))
        if first == rows:
            return
        system, held = self.system, hold_for(state.inputs, rows - first)
        if (pattern := np.isnan(held).tobytes()) not in self._coastings:
            # An empty row adds what its outputs would have explained, and its unknown inputs.
            unknown = (system.B * self._unseen_input)[:, ~np.isnan(held)]
            self._coastings = {pattern: Coasting(system.A, np.hstack([self.steady.gain, unknown]))}
        push = system.B @ np.nan_to_num(held - state.operating_point[: len(held)]) + state.drift
        excess = state.excess[: state.rank].T
        x, excess = self._coastings[pattern].over(rows - first, state.x, push, excess)
        if np.all(np.abs(excess) <= LOST * self.steady.scale[:, None]):
            state.x[:] = x
            self.settle(state, excess)
        else:  # an unstable plant has overflowed
            state.x[:] = 0
            self.forget(state)

    def run_unsettled(
        self,
        state: State,
        matrices: Matrices,
        values: FloatArray,
        log_roots: FloatArray = _NOT_WANTED,
    ) -> FloatArray:
        """The innovations of an unsettled `state`, under `matrices` that may not be the model's."""
        residuals = np.empty((len(values), self._n_outputs))
        for call in self._dense_calls(state, matrices, values, residuals, log_roots):
            call()
        state.unsettled_for += len(values)
        return residuals

    def compiled_step(
        self, state: State, row: FloatArray, residual: FloatArray, *, in_fleet: bool
    ) -> list[Call] | None:
        """A fleet's assets differ in their covariances, so all take the step that suits any."""
        if self._clean_steps is None:
            return None
        if in_fleet:
            if state.settled:
                unsettle(state, covariance_factor(state))
            return self._dense_calls(state, self.matrices, row, residual, _NOT_WANTED)
        if not state.settled or state.rank or state.stint:
            return None
        memory = state.operating_point, state.drift, state.x, state.inputs
        return [partial(self._clean_steps, row, self._map, *memory, residual)]

    def respond(self, fault: Fault, present: BoolArray) -> FloatArray:
        """What `fault` adds to the innovations of a settled filter that sees only `present`."""
        system, state, length = self.system, State(), len(present)
        self.start(state)
        self.settle(state)
        state.x[:] = 0
        inputs, (on_state, on_output) = np.tile(system.u0, (length, 1)), system.directions(fault)
        # Pushing the filter back spares simulating an unstable plant.
        if fault.profile == "step" or fault.is_multiplicative:
            state.drift, outputs = -on_state, np.tile(on_output, (length, 1))
        else:
            course = [(fault, fault.shape(length))]
            outputs = system.simulate(inputs, course, state.x, None)[0] - system.y0
        state.operating_point[system.n_inputs :] = 0
        values = np.hstack([inputs, np.where(present, outputs, np.nan)])
        return np.where(present, self.run(state, values), 0.0)

    def _dense_calls(
        self, state: State, matrices: Matrices, values: FloatArray, *results: FloatArray
    ) -> list[Call]:
        held, doubts = np.empty((2, len(values), len(state.inputs)))
        limits = DIFFUSE * self.steady.scale, LOST * self.steady.scale, self._vague
        memory = state.operating_point, state.drift, state.x, state.factor
        hold = partial(hold_inputs, values, state.inputs, self._unseen_input, held, doubts)
        step = partial(dense_steps, values, held, doubts, *matrices, *limits, *memory, *results)
        return [hold, step] if len(state.inputs) else [step]

    def _run_rest(
        self, state: State, values: FloatArray, residuals: FloatArray, log_roots: FloatArray
    ) -> None:
        """Go stretch by stretch, and after each see whether a cheaper step will do."""
        is_long = self._clean_steps is not None and len(values) > 4 * _LONGEST_WAIT
        dead = _dead_outputs(values, self.system.n_inputs) if is_long else ()
        t = 0
        while t < len(values):
            step = self._run_settled if state.settled else self._run_until_a_try
            t += step(state, values[t:], residuals[t:], log_roots[t:])
            if dead and state.settled and t < len(values):
                t += self._run_without(dead, state, values[t:], residuals[t:], log_roots[t:])

    def _run_settled(
        self, state: State, values: FloatArray, residuals: FloatArray, log_roots: FloatArray
    ) -> int:
        memory = state.operating_point, state.drift, state.x, state.inputs
        t, end = 0, len(values)
        if self._clean_steps:
            if not (state.rank or state.stint):
                t = self._clean_steps(values, self._map, *memory, residuals)
            if t < end:
                stint = state.stint or _STINT
                end = min(t + stint, end)
                state.stint = stint - (end - t)
        if t < end:
            outcome = residuals[t:], log_roots[t:]
            state.rank = excess_steps(
                values[t:end], *self._constants, *memory, state.excess, state.rank, *outcome
            )
        return end

    def _run_until_a_try(
        self, state: State, values: FloatArray, residuals: FloatArray, log_roots: FloatArray
    ) -> int:
        age = int(state.unsettled_for)
        wait = min(max(1 << age.bit_length(), _FIRST_TRY), _LONGEST_WAIT)
        end = min(wait - age % wait, len(values))
        residuals[:end] = self.run_unsettled(state, self.matrices, values[:end], log_roots)
        if self._can_settle and state.unsettled_for % wait == 0:
            self._settle_at(state, state.factor)
        return end

    def _run_without(
        self,
        dead: tuple[int, ...],
        state: State,
        values: FloatArray,
        residuals: FloatArray,
        log_roots: FloatArray,
    ) -> int:
        """Hand the rows to the filter of the other outputs, if that can start settled."""
        k, rest = self.system.n_inputs, _filter_without(self.system, dead)
        own = State(x=state.x, drift=state.drift, inputs=state.inputs)
        if rest is None or not rest._settle_at(own, covariance_factor(state)):
            return 0
        columns = np.delete(np.arange(values.shape[1]), np.add(dead, k))
        own.operating_point = state.operating_point[columns]
        found = rest.run(own, values.take(columns, axis=1), log_roots if len(log_roots) else None)
        residuals[:] = np.nan
        residuals[:, columns[k:] - k] = found
        if not self._settle_at(state, covariance_factor(own)):
            unsettle(state, covariance_factor(own))
        return len(values)

    def _settle_at(self, state: State, factor: FloatArray) -> bool:
        """Settle at the covariance of `factor`, unless it is anywhere below the steady one."""
        scale = self.steady.scale
        apart = (factor @ factor.T - self.steady.P) / np.outer(scale, scale)
        sizes, directions = np.linalg.eigh(apart)
        # Beside a large excess, rounding would hide the small ones.
        if not -NEGLIGIBLE < sizes[0] <= sizes[-1] < 1e4:
            return False
        kept = sizes > NEGLIGIBLE
        self.settle(state, scale[:, None] * directions[:, kept] * np.sqrt(sizes[kept]))
        return True


def covariance_factor(state: State) -> FloatArray:
    """L, with L L′ the covariance of the predicted state's error. It may be wide."""
    factor: FloatArray = state.factor
    if not state.rank:
        return factor.copy()
    return np.concatenate([factor, state.excess[: state.rank].T], axis=1)


def unsettle(state: State, factor: FloatArray) -> None:
    """Give the state any covariance, by a factor of any width."""
    state.factor, state.settled, state.unsettled_for = square_factor(factor), False, 0
    state.excess, state.rank, state.stint = np.zeros_like(state.factor), 0, 0


def _dead_outputs(values: FloatArray, n_inputs: int) -> tuple[int, ...]:
    suspects = np.flatnonzero(np.isnan(values[-1, n_inputs:])).tolist()
    return tuple(i for i in suspects if np.isnan(values[:, n_inputs + i]).all())


@lru_cache(maxsize=32)
def _filter_without(system: StateSpace, dead: tuple[int, ...]) -> KalmanFilter | None:
    """None if the other outputs have no steady filter."""
    kept = np.delete(np.arange(system.n_outputs), dead)
    C, D, R, S = system.C[kept], system.D[kept], system.R[kept][:, kept], system.S[:, kept]
    rest = replace(system, C=C, D=D, R=R, S=S, y0=system.y0[kept])
    try:
        return KalmanFilter(rest) if len(kept) else None
    except ConfigError:
        return None


def square_factor(factor: FloatArray) -> FloatArray:
    n, width = factor.shape
    square = np.zeros((n, n))
    square[:, :width] = np.linalg.qr(factor.T).R.T if width > n else factor
    return square
