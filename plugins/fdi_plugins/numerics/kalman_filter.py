"""A square-root Kalman predictor with a steady-state fast path.

One step triangularises an array, which gives the innovations' Cholesky factor, the gain and the
next covariance factor at once:

    ⎡ C L   N_v ⎤        ⎡ root  0  ⎤
    ⎣ A L   N_w ⎦  Θ  =  ⎣ gain  L′ ⎦,    P = L L′,  N N′ = cov(v, w),  Θ orthogonal.

P cannot lose its definiteness, correlated noises need no special case, and a missing output is
just a row left out.
"""

from typing import NamedTuple

import numpy as np

from fdi.contracts import (
    BoolArray,
    FloatArray,
    State,
    StateSpace,
    SteadyFilter,
    compiled,
    square_root,
    steady_filter,
)

# An unknown state or input is this many times as uncertain as the outputs can resolve.
_DIFFUSE = 1e7
_VAGUE = 1e5
_SETTLED = 1e-11
_LONGEST_TRUSTED_HOLD = 10
_LONGEST_DOUBT = 100
_HELD, _LARGEST_STEP, _LOWEST, _HIGHEST, _ABSENT_FOR = range(5)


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
        self.steady_factor = _square(square_root(self.steady.P))
        self._settles_at = self.steady.P if steady is None else np.full_like(steady.P, np.inf)
        self._vague = _VAGUE * np.linalg.norm(self.steady.root, axis=1)
        whiten = np.linalg.inv(self.steady.root)
        to_residual = whiten @ np.hstack([-system.C, -system.D, np.eye(system.n_outputs)])
        open_loop = np.hstack([system.A, system.B, np.zeros_like(system.S)])
        self._fast = np.vstack([to_residual, open_loop + self.steady.gain @ to_residual])
        reach = np.vstack([whiten @ system.D, system.B / self.steady.scale[:, None]])
        self._unseen_input = _DIFFUSE / np.maximum(np.abs(reach).max(axis=0), 1e-20)

    def start(self, state: State) -> None:
        system = self.system
        state.x, state.drift = system.x0.copy(), np.zeros(system.n_states)
        state.operating_point = np.concatenate([system.u0, system.y0])
        state.inputs = np.zeros((system.n_inputs, 5))
        state.inputs[:, _HELD] = np.nan
        if system.P0 is None:
            self.forget(state)
        else:
            self.unsettle(state, square_root(system.P0))

    def forget(self, state: State) -> None:
        """From here on, nothing is known about the state."""
        self.unsettle(state, self.diffuse_factor())

    def diffuse_factor(self) -> FloatArray:
        return np.diag(_DIFFUSE * self.steady.scale)

    def unsettle(self, state: State, factor: FloatArray) -> None:
        state.factor, state.settled = _square(factor), False

    def run(
        self, state: State, values: FloatArray, log_roots: FloatArray | None = None
    ) -> FloatArray:
        """The whitened innovations. `log_roots` receives ½ log det of each one's covariance."""
        residuals = np.empty((len(values), len(self.system.y0)))
        t = 0
        while t < len(values):
            if state.settled:
                start, point = t, state.operating_point
                t = _run_settled(
                    values, t, self._fast, point, state.drift, state.x, state.inputs, residuals
                )
                if log_roots is not None:
                    log_roots[start:t] = np.log(np.diag(self.steady.root)).sum()
                if t == len(values):
                    break
            t = self.run_unsettled(state, self.matrices, values, t, residuals, log_roots)
        return residuals

    def run_unsettled(
        self,
        state: State,
        matrices: Matrices,
        values: FloatArray,
        start: int,
        residuals: FloatArray,
        log_roots: FloatArray | None = None,
    ) -> int:
        """Run from row `start` until the covariance has settled. Returns the next row."""
        end, state.settled = _run_unsettled(
            values,
            start,
            *matrices,
            self._settles_at,
            self.steady.scale,
            self._vague,
            self._unseen_input,
            state.operating_point,
            state.drift,
            state.x,
            state.factor,
            state.inputs,
            residuals,
            np.empty(0) if log_roots is None else log_roots,
        )
        if state.settled:
            state.factor[:] = self.steady_factor
        return end

    def gains(self, factor: FloatArray, present: BoolArray) -> tuple[FloatArray, ...]:
        """One step's root, gain and next factor, with only the outputs that are `present`."""
        rows = np.concatenate([present, np.ones(len(factor), dtype=bool)])
        on_state, _, noise = self.matrices
        array = np.hstack([on_state @ factor, noise, np.zeros((len(rows), len(present)))])[rows]
        _triangularise(array, *array.shape)
        seen = int(present.sum())
        return array[:seen, :seen], array[seen:, :seen], array[seen:, seen : len(array)]


def _square(factor: FloatArray) -> FloatArray:
    return np.ascontiguousarray(np.pad(factor, ((0, 0), (0, len(factor) - factor.shape[1]))))


@compiled
def _note_input(inputs: FloatArray, j: int, value: float) -> None:
    if np.isnan(inputs[j, _HELD]):
        inputs[j, _HELD] = inputs[j, _LOWEST] = inputs[j, _HIGHEST] = value
    inputs[j, _LARGEST_STEP] = max(inputs[j, _LARGEST_STEP], abs(value - inputs[j, _HELD]))
    inputs[j, _LOWEST] = min(inputs[j, _LOWEST], value)
    inputs[j, _HIGHEST] = max(inputs[j, _HIGHEST], value)
    inputs[j, _HELD], inputs[j, _ABSENT_FOR] = value, 0


@compiled
def _run_settled(
    values: FloatArray,
    start: int,
    fast: FloatArray,
    operating_point: FloatArray,
    drift: FloatArray,
    x: FloatArray,
    inputs: FloatArray,
    residuals: FloatArray,
) -> int:
    """One constant matrix maps (x, u, y) to (z, x′). Stops at the first row with a gap."""
    n, m = len(x), residuals.shape[1]
    known = np.empty(fast.shape[1])
    for t in range(start, len(values)):
        for j in range(values.shape[1]):
            if np.isnan(values[t, j]):
                return t
            known[n + j] = values[t, j] - operating_point[j]
        for j in range(len(inputs)):
            _note_input(inputs, j, values[t, j])
        for j in range(n):
            known[j] = x[j]
        for i in range(m + n):
            total = 0.0
            for j in range(len(known)):
                total += fast[i, j] * known[j]
            if i < m:
                residuals[t, i] = total
            else:
                x[i - m] = total + drift[i - m]
    return len(values)


@compiled
def _run_unsettled(
    values: FloatArray,
    start: int,
    on_state: FloatArray,
    on_input: FloatArray,
    noise: FloatArray,
    steady_covariance: FloatArray,
    scale: FloatArray,
    vague: FloatArray,
    unseen_input: FloatArray,
    operating_point: FloatArray,
    drift: FloatArray,
    x: FloatArray,
    factor: FloatArray,
    inputs: FloatArray,
    residuals: FloatArray,
    log_roots: FloatArray,
) -> tuple[int, bool]:
    n, k, m, sources = len(x), len(inputs), residuals.shape[1], noise.shape[1]
    array = np.empty((m + n, n + max(sources + k, m)))
    predicted, rows = np.empty(m + n), np.empty(m + n, dtype=np.int64)
    u, doubt = np.empty(k), np.empty(k)
    for t in range(start, len(values)):
        is_blind = True
        for i in range(m):
            is_blind &= np.isnan(values[t, k + i])
        for j in range(k):
            doubt[j] = _take_input(inputs, j, values[t, j], unseen_input[j], is_blind)
            u[j] = 0.0 if np.isnan(inputs[j, _HELD]) else inputs[j, _HELD] - operating_point[j]

        used = 0
        for i in range(m + n):
            if i < m and np.isnan(values[t, k + i]):
                residuals[t, i] = np.nan
                continue
            for j in range(array.shape[1]):
                array[used, j] = 0.0
            total = 0.0
            for j in range(n):
                if on_state[i, j] != 0:
                    total += on_state[i, j] * x[j]
                    for column in range(n):
                        array[used, column] += on_state[i, j] * factor[j, column]
            for j in range(sources):
                array[used, n + j] = noise[i, j]
            for j in range(k):
                total += on_input[i, j] * u[j]
                array[used, n + sources + j] = on_input[i, j] * doubt[j]
            predicted[used], rows[used] = total, i
            used += 1
        _triangularise(array, used, array.shape[1])

        seen, log_root = used - n, 0.0
        for row in range(used):
            i, total = rows[row], predicted[row]
            for j in range(min(row, seen)):
                total += array[row, j] * residuals[t, rows[j]]
            if i < m:
                error = values[t, k + i] - operating_point[k + i] - total
                residuals[t, i] = error / array[row, row] if array[row, row] > 0 else 0.0
                log_root += np.log(array[row, row])
            else:
                x[i - m] = total + drift[i - m]
                for j in range(n):
                    factor[i - m, j] = array[row, seen + j]
        for row in range(seen):
            if array[row, row] > vague[rows[row]]:  # nothing was predicted, so nothing is amiss
                residuals[t, rows[row]] = 0.0
        if len(log_roots):
            log_roots[t] = log_root
        _forget_if_lost(x, factor, scale)
        if seen == m and _has_settled(factor, steady_covariance, scale):
            return t + 1, True
    return len(values), False


@compiled
def _take_input(inputs: FloatArray, j: int, value: float, unseen: float, is_blind: bool) -> float:
    """A missing input holds its last value. Returns how far off that may be by now."""
    if not np.isnan(value):
        _note_input(inputs, j, value)
        return 0.0
    if np.isnan(inputs[j, _HELD]):
        return unseen
    inputs[j, _ABSENT_FOR] += 1
    absent = inputs[j, _ABSENT_FOR]
    if is_blind and absent > _LONGEST_TRUSTED_HOLD:  # anything may happen in an outage
        return unseen
    offset = min(inputs[j, _LARGEST_STEP] * absent, inputs[j, _HIGHEST] - inputs[j, _LOWEST])
    # The error is a lasting offset, and white noise must be this much larger to add up to as much.
    return float(offset * np.sqrt(min(absent, _LONGEST_DOUBT)))


@compiled
def _triangularise(array: FloatArray, rows: int, columns: int) -> None:
    """Reflect the columns until the first `rows` are lower triangular with a diagonal ≥ 0."""
    for i in range(rows):
        pivot = array[i, i:columns]
        norm = 0.0
        for j in range(len(pivot)):
            norm += pivot[j] * pivot[j]
        if norm < 1e-280:
            continue
        norm = np.sqrt(norm)
        sign = 1.0 if pivot[0] >= 0 else -1.0
        pivot[0] += sign * norm
        weight = 1 / (norm * abs(pivot[0]))
        for below in range(i + 1, rows):
            row = array[below, i:columns]
            along = 0.0
            for j in range(len(pivot)):
                along += row[j] * pivot[j]
            along *= weight
            for j in range(len(pivot)):
                row[j] -= along * pivot[j]
            row[0] *= -sign
        for j in range(len(pivot)):
            pivot[j] = 0.0
        pivot[0] = norm


@compiled
def _forget_if_lost(x: FloatArray, factor: FloatArray, scale: FloatArray) -> None:
    """An unstable plant overflows in a long gap; start again from an unknown state instead."""
    lost = False
    for i in range(len(x)):
        for j in range(i + 1):
            lost |= abs(factor[i, j]) > 1e6 * _DIFFUSE * scale[i]
    if lost:
        for i in range(len(x)):
            x[i] = 0.0
            for j in range(len(x)):
                factor[i, j] = _DIFFUSE * scale[i] if i == j else 0.0


@compiled
def _has_settled(factor: FloatArray, steady_covariance: FloatArray, scale: FloatArray) -> bool:
    for i in range(len(factor)):
        for j in range(i + 1):
            covariance = 0.0
            for column in range(j + 1):
                covariance += factor[i, column] * factor[j, column]
            if abs(covariance - steady_covariance[i, j]) > _SETTLED * scale[i] * scale[j]:
                return False
    return True
