"""A user's estimating function H, over a record with gaps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdi.contracts import ConfigError, DataError, FloatArray, IntArray
from fdi_plugins.numerics.local_approach.base import long_run_covariance

Function = Callable[[FloatArray], Any]
_ROWS_PER_COMPONENT = 20


def evaluate(
    function: Function, rows: FloatArray, lags: int, size: int | None = None
) -> tuple[FloatArray, IntArray]:
    """H on each complete window of `lags` + 1 rows where it is finite, and where those start."""
    starts = np.zeros(0, dtype=np.int64)
    if len(rows) > lags:
        gaps = sliding_window_view(np.isnan(rows).any(axis=1), lags + 1)
        starts = np.flatnonzero(~gaps.any(axis=1))
    terms = [np.ravel(function(rows[t : t + lags + 1].copy())) for t in starts]
    size = size or (len(terms[0]) if terms else 1)
    if any(len(term) != size for term in terms):
        raise ConfigError(f"must return {size} numbers every time", "function")
    found = np.array(terms, dtype=float).reshape(len(terms), size)
    is_finite = np.isfinite(found).all(axis=1)
    return found[is_finite], starts[is_finite]


def fit_moments(function: Function, healthy: FloatArray, lags: int) -> dict[str, Any]:
    """The options that hold H's mean and long-run covariance."""
    terms = evaluate(function, healthy, lags)[0]
    if len(terms) < (fewest := _ROWS_PER_COMPONENT * terms.shape[1]):
        raise DataError(f"the function needs {fewest} healthy values, but has {len(terms)}")
    mean, span = terms.mean(axis=0), round(2 * len(terms) ** (1 / 3))
    return {"function_mean": mean, "function_covariance": long_run_covariance(terms - mean, span)}
