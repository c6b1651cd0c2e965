"""Making a coloured residual white, so that its samples can be weighed as independent."""

import numpy as np
import scipy.linalg

from fdi.contracts import FloatArray

_ORDERS = (0, 1, 2, 4, 8, 16)
_MOST_ROWS = 30_000
_MOST_REGRESSORS = 200


def fit_whitening(residuals: FloatArray) -> FloatArray | None:
    """The taps (lags × size × size) of the vector autoregression that BIC prefers, if any."""
    # statsmodels' VAR would refit for each order, and fails on a component that never moves.
    rows = np.nan_to_num(residuals[:_MOST_ROWS])
    size = rows.shape[1]
    orders = [order for order in _ORDERS if order * size <= min(_MOST_REGRESSORS, len(rows) / 10)]
    now, best, best_score = rows[orders[-1] :], None, np.inf
    lagged = [rows[orders[-1] - lag : len(rows) - lag] for lag in range(1, orders[-1] + 1)]
    past = np.hstack([now[:, :0], *lagged])
    gram, cross = past.T @ past / len(now), past.T @ now / len(now)
    for order in orders:
        used = order * size
        weights = np.linalg.solve(gram[:used, :used] + 1e-9 * np.eye(used), cross[:used])
        left = now.T @ now / len(now) - cross[:used].T @ weights + 1e-6 * np.eye(size)
        score = np.linalg.slogdet(left)[1] + weights.size * np.log(len(now)) / len(now)
        if score < best_score:
            taps = np.vstack([np.eye(size), -weights]).reshape(order + 1, size, size)
            unmix = np.linalg.inv(scipy.linalg.cholesky(left))
            best, best_score = (taps @ unmix if order else None), score
    return best


def whiten(taps: FloatArray | None, rows: FloatArray) -> FloatArray:
    """Filter along the second axis from the end. A missing cell counts as 0, and stays missing."""
    if taps is None:
        return rows
    missing, length = np.isnan(rows), rows.shape[-2]
    known = np.where(missing, 0.0, rows)
    white: FloatArray = known @ taps[0]
    for lag in range(1, min(len(taps), length)):
        white[..., lag:, :] += known[..., :-lag, :] @ taps[lag]
    white[missing] = np.nan
    return white
