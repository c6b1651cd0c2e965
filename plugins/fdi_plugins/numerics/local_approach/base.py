"""What the residuals of the local approach share (Basseville, 1988, sections 6 and 7)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdi.contracts import (
    ConfigError,
    DataError,
    FloatArray,
    IntArray,
    Matrix,
    Residual,
    StateSpace,
    matrix,
)

MOST_COMPONENTS = 1000
_BATCHES = 100


class Batches(NamedTuple):
    """Recent rows as nearly independent sums, oldest first, each N(0, I) on a healthy plant.

    `ages` counts the rows after each one's first. `sums` is batches × size, and `shifts` is their
    mean after each of some changes of θ: batches × changes × size.
    """

    ages: IntArray
    sums: FloatArray
    shifts: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalResidual(Residual):
    """A residual whose mean becomes J δθ when the parameters θ change by a small δθ.

    `ar` is the nominal AR part (lags × outputs × outputs), and θ begins with `ar.ravel()`.
    `jacobian(values)` is J (size × parameters) at the last of some recent rows of values. It
    depends on the last few times `memory` rows: on none, if that is 0.
    `coefficients(system)` is the θ of a state space, where that is known.
    `batches(values, residuals, changes)` takes recent rows of both, and changes × parameters.
    It gives None if too few of the rows are usable.
    """

    ar: FloatArray
    jacobian: Callable[[FloatArray], FloatArray]
    batches: Callable[[FloatArray, FloatArray, FloatArray], Batches | None]
    parameters: int
    coefficients: Callable[[StateSpace], FloatArray] | None = None
    memory: int = 0


def in_batches(rows: IntArray) -> IntArray:
    """Batches × rows, all of one length. The oldest rows are left over."""
    length = -(-len(rows) // _BATCHES)
    return rows[len(rows) % length :].reshape(-1, length)


def ar_matrices(lags: list[Matrix], order: int | None, outputs: int) -> FloatArray:
    """The option `A` as lags × outputs × outputs."""
    if order not in (None, len(lags)):
        raise ConfigError(f"is {order}, but A has {len(lags)} matrices", "order")
    shape = (outputs, outputs)
    matrices = [matrix("A", lag, shape, "outputs × outputs") for lag in lags]
    return np.array(matrices).reshape(len(lags), *shape)


def check_size(components: int) -> None:
    if components > MOST_COMPONENTS:
        raise ConfigError(
            f"the residual would have {components} components, and {MOST_COMPONENTS} is the most; "
            "lower the order, or watch fewer outputs",
            "order",
        )


def standardise(outputs: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The outputs in standard deviations, their means, and those deviations."""
    if np.any((~np.isnan(outputs)).sum(axis=0) < 2):
        raise DataError("each output needs at least 2 healthy values")
    mean, std = np.nanmean(outputs, axis=0), np.nanstd(outputs, axis=0)
    if np.any(std <= 1e-14 * np.abs(mean)):
        raise DataError("an output is constant, so it has no dynamics to learn; leave it out")
    return (outputs - mean) / std, mean, std


def lagged(series: FloatArray, lags: list[int]) -> FloatArray:
    """Rows × lags × signals, for the rows where all of these lags have values."""
    longest = max(lags)
    if len(series) <= longest:
        return np.empty((0, len(lags), series.shape[1]))
    windows = sliding_window_view(series, longest + 1, axis=0).transpose(0, 2, 1)
    rows: FloatArray = windows[:, [longest - lag for lag in lags]]
    return rows[~np.isnan(rows).any(axis=(1, 2))]


def long_run_covariance(terms: FloatArray, span: int) -> FloatArray:
    """Σ E[h(t) h(t−k)′] over all lags k, from overlapping sums of `span` terms (Bartlett)."""
    totals = np.cumsum(terms, axis=0)
    stride = max(span // 4, 1)
    sums = totals[span::stride] - totals[:-span:stride]
    return sums.T @ sums / (len(sums) * span)


def whitener(covariance: FloatArray) -> FloatArray:
    """The inverse of a Cholesky factor, with a floor under directions that hardly vary."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = covariance / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    inverse: FloatArray = np.linalg.inv(np.linalg.cholesky(correlation)) / scale
    return inverse
