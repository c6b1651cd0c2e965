"""What a linear model expects of its outputs, if it stops trusting them while there is a fault."""

from typing import Any

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray, IntArray
from fdi._util.jit import compiled
from fdi.models.riccati import steady_filter
from fdi.models.state_space import StateSpace

_MOST_STEPS, _MOST_WORK = 5000, 10**9
_SETTLING_ROWS = 10


class OpenLoop:
    """The steady Kalman predictor. While it coasts, its spread grows as the model's noise says."""

    def __init__(self, system: StateSpace) -> None:
        self._system, steady = system, steady_filter(system)
        self._gain = np.ascontiguousarray(steady.gain @ np.linalg.inv(steady.root))
        A, C, P, variances = system.A, system.C, steady.P, []
        with np.errstate(all="ignore"):
            for _ in range(most := int(np.clip(_MOST_WORK / max(len(A), 1) ** 3, 2, _MOST_STEPS))):
                variances.append(np.sum(C @ P * C, axis=1) + np.diag(system.R))
                P, before = A @ P @ A.T + system.Q, P
                if np.allclose(P, before, rtol=1e-4, atol=0):
                    break
            self._variances = np.array(variances)
            # A variance that is still growing where the table ends goes on at that pace.
            self._growth = (
                (variances[-1] - variances[-2]) * (len(variances) == most) if variances[1:] else 0
            )
        # The state at rest that comes closest to some readings and inputs.
        self._start = np.linalg.pinv(np.vstack([C, 1e-3 * (np.eye(len(A)) - A)]))
        self._x, self._u = np.full(len(A), np.nan), np.zeros(system.n_inputs)
        self._counts = np.zeros(2, np.int64)

    def predict(
        self, values: FloatArray, steps: FloatArray | None, is_faulty: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        """The outputs, and their standard deviations. NaN while it finds its state."""
        system, k = self._system, self._system.n_inputs
        u, y = values[:, :k] - system.u0, values[:, k:] - system.y0
        expected, coasted = np.full(y.shape, np.nan), np.zeros(len(y), np.int64)
        steps = np.ones(len(y)) if steps is None else steps
        given = (
            system.A,
            system.B,
            system.C,
            system.D,
            self._gain,
            self._start,
            u,
            y,
            steps,
            is_faulty,
        )
        arrays: list[Any] = [*map(np.ascontiguousarray, given), self._x, self._u, self._counts]
        arrays += [expected, coasted]
        _predict(*arrays)
        known = np.minimum(coasted, len(self._variances) - 1)
        with np.errstate(all="ignore"):
            variances = self._variances[known] + (coasted - known)[:, None] * self._growth
            return expected + system.y0, np.sqrt(variances)


@compiled
def _predict(
    A: FloatArray,
    B: FloatArray,
    C: FloatArray,
    D: FloatArray,
    gain: FloatArray,
    start: FloatArray,
    inputs: FloatArray,
    outputs: FloatArray,
    steps: FloatArray,
    is_faulty: BoolArray,
    x: FloatArray,
    u: FloatArray,
    counts: IntArray,
    expected: FloatArray,
    coasted: IntArray,
) -> None:
    """`counts` has the rows since the state was found, and those that it has coasted for."""
    errors = np.zeros(len(C))
    for t in range(len(outputs)):
        if steps[t] == 0:
            continue
        for _ in range(min(round(min(steps[t], 1e9)) - 1, _MOST_STEPS)):  # the inputs hold in a gap
            before = x.copy()
            for i in range(len(x)):
                x[i] = np.sum(A[i] * before) + np.sum(B[i] * u)
            counts[1] += 1
        for i in range(len(u)):
            u[i] = u[i] if np.isnan(inputs[t, i]) else inputs[t, i]
        is_lost = steps[t] > _SETTLING_ROWS and not is_faulty[t]
        if is_lost or not np.all(np.abs(x) < 1e30):
            if is_faulty[t]:
                continue
            for i in range(len(C)):
                errors[i] = 0 if np.isnan(outputs[t, i]) else outputs[t, i] - np.sum(D[i] * u)
            for i in range(len(x)):
                x[i] = np.sum(start[i, : len(C)] * errors)
                for j in range(len(x)):
                    x[i] += 1e-3 * start[i, len(C) + j] * np.sum(B[j] * u)
            counts[:] = 0
        is_heard = False
        for i in range(len(C)):
            predicted = np.sum(C[i] * x) + np.sum(D[i] * u)
            is_used = not (is_faulty[t] or np.isnan(outputs[t, i]))
            errors[i], is_heard = outputs[t, i] - predicted if is_used else 0.0, is_heard or is_used
            expected[t, i] = predicted if counts[0] >= _SETTLING_ROWS else np.nan
        before = x.copy()
        for i in range(len(x)):
            x[i] = np.sum(A[i] * before) + np.sum(B[i] * u) + np.sum(gain[i] * errors)
        coasted[t] = counts[1]
        counts[0] += is_heard
        counts[1] = counts[1] // 2 if is_heard else counts[1] + 1
