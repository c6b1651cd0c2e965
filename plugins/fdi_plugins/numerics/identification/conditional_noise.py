"""The noise of each signal, once the others and the past are known."""

import numpy as np

from fdi.contracts import FloatArray

_MOST_ROWS = 20_000
_MOST_COLUMNS = 1000
_LAGS = 2


def conditional_noise(values: FloatArray) -> FloatArray:
    """What is left of each column, given the other columns and the recent past of all."""
    values = values[np.flatnonzero(~np.isnan(values).all(axis=1))[:_MOST_ROWS]]
    noise = np.zeros(values.shape[1])
    for i, column in enumerate(values.T):
        steps = np.diff(column[~np.isnan(column)])
        noise[i] = np.sqrt(steps @ steps / max(2 * len(steps), 1))
    dense = np.flatnonzero((noise > 0) & (np.isnan(values).sum(axis=0) < 0.1 * len(values)))
    for lags in range(min(_LAGS, len(values) - 1), -1, -1):
        table = np.hstack([values[lags - k : len(values) - k, dense] for k in range(lags + 1)])
        table = table[~np.isnan(table).any(axis=1)]
        rows, width = table.shape
        if 0 < width <= min(rows / 2, _MOST_COLUMNS):
            table = (table - table.mean(axis=0)) / np.tile(noise[dense], lags + 1)
            gram = table.T @ table
            precision = np.diag(np.linalg.inv(gram + np.diag(1e-11 * (np.diag(gram) + 1))))
            noise[dense] *= np.minimum(np.abs(precision[: len(dense)] * (rows - width)) ** -0.5, 1)
            break
    return noise
