"""Identifying an ARX model by ridge regression, cross-validated over stretches of time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, DataError, FloatArray, IntArray

_FOLDS = 5
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
_MOST_REGRESSORS = 400
# More coefficients are more fragile on a plant that has changed a little, so each regressor must
# cut the errors' variance by this share.
_GAIN_A_REGRESSOR = 5e-4
_FEWEST_ROWS = 3 * _FOLDS
_ROWS_FOR_THE_ORDER = 50_000
_ROWS_PER_CHUNK = 8192
_PENALTIES = np.geomspace(1e-9, 1e3, 37)
# Relations between signals are trusted no further than this share of their noise variance.
_LEAST_SHRINKAGE = 1e-3


class _Table:
    """The scaled record, with each missing regressor holding its last value."""

    def __init__(self, values: FloatArray, n_inputs: int) -> None:
        self.n_inputs, self.width = n_inputs, int(values.shape[1])
        spread = np.sqrt(np.nanmean(values**2, axis=0))
        self.scale = np.where(spread > 0, spread, 1.0)
        self.present = ~np.isnan(values)
        self.filled = np.empty(values.shape)
        for i, column in enumerate(values.T):
            self.filled[:, i] = held(column) / self.scale[i]

    def size(self, order: int) -> int:
        return self.n_inputs + order * self.width

    def regressors(self, rows: IntArray, order: int) -> FloatArray:
        """u(t), then all signals at t−1, at t−2, and so on: a lower order is a prefix."""
        lags = [self.filled[rows - lag] for lag in range(1, order + 1)]
        return np.hstack([self.filled[rows, : self.n_inputs], *lags])

    def groups(self, order: int) -> list[tuple[IntArray, IntArray]]:
        """Sets of outputs, each with the rows on which to fit it."""
        outputs = np.arange(self.n_inputs, self.width)
        complete = _with_history(self.present.all(axis=1), order)
        usable = _with_history(self.present[:, outputs].any(axis=1), order)
        if complete.sum() >= 0.7 * usable.sum():
            return [(outputs, np.flatnonzero(complete))]
        by_rows: dict[bytes, list[int]] = {}
        for output in outputs.tolist():
            by_rows.setdefault(np.packbits(self.present[:, output]).tobytes(), []).append(output)
        return [
            (np.array(group), np.flatnonzero(usable & self.present[:, group[0]]))
            for group in by_rows.values()
        ]


class _Ridge(NamedTuple):
    """The ridge solutions for all penalties, from one eigendecomposition."""

    strengths: FloatArray
    directions: FloatArray
    targets: FloatArray

    @classmethod
    def of(cls, moments: FloatArray, size: int, n_targets: int) -> "_Ridge":
        strengths, directions = np.linalg.eigh(moments[:size, :size])
        targets = directions.T @ moments[:size, -n_targets:]
        return cls(np.maximum(strengths, 0), directions, targets)

    def coefficients(self, penalties: FloatArray | float) -> FloatArray:
        return self.directions @ (self.targets / (self.strengths[:, None] + penalties))


class _Regression:
    """One set of outputs on one set of rows, cut into folds."""

    def __init__(self, table: _Table, outputs: IntArray, rows: IntArray, most_order: int) -> None:
        self.table, self.outputs = table, outputs
        # A regressor that is absent on these rows would be a held constant, and act as an offset.
        self._is_seen = table.present[rows].mean(axis=0) >= 0.5
        self.folds = np.array_split(rows, _FOLDS)
        self._moments: FloatArray = np.array(
            [
                sum(block.T @ block / len(rows) for _, block in self._blocks(fold, most_order))
                for fold in self.folds
            ]
        )

    def validate(
        self, order: int, ridges: list[_Ridge] | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Each output's best penalty at this order, and its held-out mean square error."""
        size, n_targets = self.table.size(order), len(self.outputs)
        errors = np.zeros((len(_PENALTIES), n_targets))
        for held_out, ridge in zip(self._moments, ridges or self._ridges(order), strict=True):
            for row, penalty in zip(errors, _PENALTIES, strict=True):
                beta = ridge.coefficients(penalty)
                gradient = held_out[:size, :size] @ beta - 2 * held_out[:size, -n_targets:]
                row += np.diag(held_out)[-n_targets:] + np.sum(beta * gradient, axis=0)
        errors = np.maximum(errors, 1e-14)
        # Among penalties that are equally good but for rounding, take the strongest.
        is_best = errors <= errors.min(axis=0) * (1 + 1e-4)
        return _PENALTIES[len(errors) - 1 - is_best[::-1].argmax(axis=0)], errors.min(axis=0)

    def fit(self, order: int, held_out_errors: FloatArray) -> FloatArray:
        """The coefficients from all rows. Fills in the errors of each fold's own fit."""
        ridges = self._ridges(order)
        penalties, size = self.validate(order, ridges)[0], self.table.size(order)
        columns = self.outputs - self.table.n_inputs
        for fold, ridge in zip(self.folds, ridges, strict=True):
            beta = ridge.coefficients(penalties)
            for rows, block in self._blocks(fold, order):
                held_out_errors[np.ix_(rows, columns)] = block[:, size:] - block[:, :size] @ beta
        return _Ridge.of(self._moments.sum(axis=0), size, len(self.outputs)).coefficients(penalties)

    def _ridges(self, order: int) -> list[_Ridge]:
        total, size = self._moments.sum(axis=0), self.table.size(order)
        return [_Ridge.of(total - held_out, size, len(self.outputs)) for held_out in self._moments]

    def _blocks(self, rows: IntArray, order: int) -> Iterator[tuple[IntArray, FloatArray]]:
        for start in range(0, len(rows), _ROWS_PER_CHUNK):
            chunk = rows[start : start + _ROWS_PER_CHUNK]
            targets = self.table.filled[np.ix_(chunk, self.outputs)]
            is_seen = np.concatenate(
                [self._is_seen[: self.table.n_inputs], *[self._is_seen] * order]
            )
            yield chunk, np.hstack([self.table.regressors(chunk, order) * is_seen, targets])


class Coefficients(NamedTuple):
    """Lags × outputs × signals, from lag 0; and the covariance of the held-out errors."""

    lags: FloatArray
    covariance: FloatArray


def choose_order(values: FloatArray, n_inputs: int) -> int:
    """The order with the least held-out error, after a charge for each regressor."""
    table = _Table(values[:_ROWS_FOR_THE_ORDER], n_inputs)
    orders = _orders_worth_trying(table)
    if len(orders) == 1:
        return orders[0]
    parts = _regressions(table, orders[-1])
    errors = [np.concatenate([part.validate(order)[1] for part in parts]) for order in orders]
    losses = np.log(errors).mean(axis=1)
    return orders[int(np.argmin(losses + _GAIN_A_REGRESSOR * table.width * np.array(orders)))]


def fit_arx(values: FloatArray, n_inputs: int, order: int, floors: FloatArray) -> Coefficients:
    """From centred `values`. No output's error is taken to be smaller than its floor."""
    table, k, m = _Table(values, n_inputs), n_inputs, len(floors)
    beta, errors = np.empty((m, table.size(order))), np.full((len(values), m), np.nan)
    for regression in _regressions(table, order):
        beta[regression.outputs - k] = regression.fit(order, errors).T
    beta = np.hstack([beta[:, :k], np.zeros((m, m)), beta[:, k:]])
    lags = beta.reshape(m, order + 1, k + m).transpose(1, 0, 2)
    scale = table.scale[k:]
    covariance = _covariance(errors, (floors / scale) ** 2) * np.outer(scale, scale)
    return Coefficients(lags * scale[:, None] / table.scale, covariance)


def held(column: FloatArray) -> FloatArray:
    """Each missing cell takes the last reading, or the first if there is none before it."""
    present = ~np.isnan(column)
    return column[
        np.maximum.accumulate(np.where(present, np.arange(len(column)), present.argmax()))
    ]


def _regressions(table: _Table, order: int) -> list[_Regression]:
    groups = table.groups(order)
    if min(len(rows) for _, rows in groups) < _FEWEST_ROWS:
        raise DataError(
            f"there are too few healthy rows in a row to learn a model of order {order}"
        )
    return [_Regression(table, outputs, rows, order) for outputs, rows in groups]


def _with_history(good: BoolArray | np.bool_, order: int) -> BoolArray:
    """The rows that are good, as are the `order` rows before them."""
    runs = np.convolve(good, np.ones(order + 1, dtype=int))[: np.size(good)]
    return np.asarray(runs == order + 1)


def _orders_worth_trying(table: _Table) -> list[int]:
    def is_worth(order: int) -> bool:
        rows = min(len(rows) for _, rows in table.groups(order))
        return table.size(order) <= min(_MOST_REGRESSORS, rows / 3) and rows >= _FEWEST_ROWS

    return [order for order in _ORDERS if order == 1 or is_worth(order)]


def _covariance(errors: FloatArray, floors: FloatArray) -> FloatArray:
    """The errors' second moments, their correlations shrunk by as much as held-out rows ask."""
    errors = errors[~np.isnan(errors).all(axis=1)]
    deviations = np.sqrt(np.maximum(np.nanmean(errors**2, axis=0), floors))
    folds = np.array_split(np.nan_to_num(errors / deviations), _FOLDS)
    moments = [fold.T @ fold / len(errors) for fold in folds]
    total = np.sum(moments, axis=0)

    shrinkages = np.geomspace(_LEAST_SHRINKAGE, 1, 25)
    losses = np.zeros(len(shrinkages))
    for held_out in moments:
        strengths, directions = np.linalg.eigh((total - held_out) * _FOLDS / (_FOLDS - 1))
        seen = _FOLDS * np.sum(directions * (held_out @ directions), axis=0)
        expected = np.outer(1 - shrinkages, np.maximum(strengths, 0)) + shrinkages[:, None]
        losses += np.sum(np.log(expected) + seen / expected, axis=1)
    correlation = (1 - shrinkages[losses.argmin()]) * total
    np.fill_diagonal(correlation, 1.0)
    return np.asarray(correlation * np.outer(deviations, deviations))
