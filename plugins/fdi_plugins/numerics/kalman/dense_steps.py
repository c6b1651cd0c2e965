"""Square-root Kalman steps for any covariance.

One step _triangularises an array, which gives the innovations' Cholesky factor, the gain and the
next covariance factor at once:

    ⎡ C L   N_v ⎤        ⎡ root  0  ⎤
    ⎣ A L   N_w ⎦  Θ  =  ⎣ gain  L′ ⎦,    P = L L′,  N N′ = cov(v, w),  Θ orthogonal.

P cannot lose its definiteness, correlated noises need no special case, and a missing output is
just a row left out.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled


@compiled
def dense_steps(
    values: FloatArray,
    held: FloatArray,
    doubts: FloatArray,
    on_state: FloatArray,
    on_input: FloatArray,
    noise: FloatArray,
    diffuse: FloatArray,
    lost: FloatArray,
    vague: FloatArray,
    operating_point: FloatArray,
    drift: FloatArray,
    x: FloatArray,
    factor: FloatArray,
    residuals: FloatArray,
    log_roots: FloatArray,
) -> None:
    n, k, m, sources = len(x), held.shape[1], residuals.shape[1], noise.shape[1]
    array = np.empty((m + n, n + max(sources + k, m)))
    predicted, rows = np.empty(m + n), np.empty(m + n, dtype=np.int64)
    u = np.empty(k)
    for t in range(len(values)):
        for j in range(k):
            u[j] = 0.0 if np.isnan(held[t, j]) else held[t, j] - operating_point[j]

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
                array[used, n + sources + j] = on_input[i, j] * doubts[t, j]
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
        _forget_if_lost(x, factor, diffuse, lost)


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
def _forget_if_lost(
    x: FloatArray, factor: FloatArray, diffuse: FloatArray, lost: FloatArray
) -> None:
    """An unstable plant overflows in a long gap; start again from an unknown state instead."""
    is_lost = False
    for i in range(len(x)):
        for j in range(i + 1):
            is_lost |= abs(factor[i, j]) > lost[i]
    if is_lost:
        for i in range(len(x)):
            x[i] = 0.0
            for j in range(len(x)):
                factor[i, j] = diffuse[i] if i == j else 0.0
