"""How far each signal has moved against the others: reconstruction-based contributions."""

from typing import NamedTuple

import numpy as np

from fdi.contracts import FloatArray, compiled
from fdi_plugins.numerics.memo import Memo

WINDOWS = (2, 12, 72, 0)
"""A change is the mean of so many rows less that of as many before. 0 stands for the level."""

_LEVEL_ROWS = 8
_FOLDS, _LEAST_SPREAD = 5, 1e-3
_SHRINKAGES, _SLACK = (2e-2, 2e-3, 2e-4), 0.1
_EXTREME = 0.998
_RECENT, _FEWEST_BEFORE, _LEAST_REACH, _UNSUSPECTED = 16, 20, 0.1, 0.01

Scores = tuple[FloatArray, FloatArray, FloatArray]


class Spread(NamedTuple):
    """Healthy changes over one window. All but the covariance come from held-out rows."""

    covariance: FloatArray
    limits: FloatArray
    usual_misfit: float
    worst_misfit: float


class Suspects(NamedTuple):
    """For each output, how well its bias fits an alarm, up to 1, and the range of that bias."""

    priors: FloatArray
    low: FloatArray
    high: FloatArray

    def fitting(self, sizes: FloatArray) -> FloatArray:
        """As much of each output's move as could have raised the alarm, and at least a trace."""
        fitting = np.abs(np.clip(sizes, self.low, self.high)) * (self.priors > _LEAST_REACH)
        return np.asarray(np.maximum(fitting, _UNSUSPECTED * np.abs(sizes)))


def suspects_of(
    signatures: FloatArray, residuals: FloatArray, component: int, since: int
) -> Suspects:
    """`signatures` are outputs × components. The alarm was on `component`, and is `since` old."""
    residuals = np.where(np.isnan(residuals), 0.0, residuals)
    now, before = residuals[-min(since, _RECENT) :].mean(axis=0), residuals[:-since]
    move = now - before.mean(axis=0) if len(before) > _FEWEST_BEFORE else now
    energies = np.maximum(np.sum(signatures**2, axis=1), 1e-300)
    explained, most = (signatures @ move) ** 2 / energies, 3 * signatures @ now / energies
    # Healthy wander and a rough signature leave some misfit even to the right output.
    left = 1.1 * move @ move - explained + 0.25 * len(move)
    reach = np.abs(signatures[:, component])
    fits = (reach >= _LEAST_REACH * reach.max()) / left**2
    return Suspects(
        np.maximum(fits / fits.max(), _UNSUSPECTED), np.minimum(most, 0), np.maximum(most, 0)
    )


class Changes:
    """The changes in rows of standardised signals, over any window."""

    def __init__(self, scaled: FloatArray) -> None:
        present, totals = ~np.isnan(scaled), np.zeros((2, len(scaled) + 1, scaled.shape[1]))
        totals[0, 1:], totals[1, 1:] = np.where(present, scaled, 0.0), present
        self._sums, self._counts = totals.cumsum(axis=1)  # of the readings before each row

    def over(self, window: int, first: int = 0) -> FloatArray:
        """For each row from `first` on, the change that ends there; NaN with too few readings."""
        return _changes(self._sums, self._counts, window, first)


@compiled
def _changes(sums: FloatArray, counts: FloatArray, window: int, first: int) -> FloatArray:
    span, size = window if window else _LEVEL_ROWS, sums.shape[1]
    found = np.empty((len(sums) - 1 - first, size))
    for row in range(len(found)):
        end = first + row + 1
        middle, start = max(end - span, 0), max(end - 2 * span, 0)
        has_reading, has_baseline = False, False
        for i in range(size):
            now, before = counts[end, i] - counts[middle, i], counts[middle, i] - counts[start, i]
            found[row, i] = (sums[end, i] - sums[middle, i]) / now  # NaN if there are none
            if window:
                found[row, i] -= (sums[middle, i] - sums[start, i]) / before
            has_reading |= counts[end, i] > counts[end - 1, i]
            # A baseline of a few readings would be noisier than the healthy changes were.
            has_baseline |= 3 * before >= window
        if not (has_reading and has_baseline):
            for i in range(size):
                found[row, i] = np.nan
    return found


class Scorer:
    """Scores moves against the `covariance` of healthy ones."""

    def __init__(self, covariance: FloatArray) -> None:
        self.covariance, self._precisions = covariance, Memo(4 * covariance.nbytes + 10_000)

    def __call__(self, moves: FloatArray) -> Scores:
        """Each signal's move given the others', its standard error, and each row's whole misfit.

        A signal that some row lacks is left out of all.
        """
        seen = np.asarray(~np.isnan(moves).any(axis=0))

        def invert() -> FloatArray:
            precision, cells = np.eye(len(seen)), np.ix_(seen, seen)
            precision[cells] = np.linalg.inv(self.covariance[cells])
            return precision

        precision, moves = (
            self._precisions.get((seen.tobytes(),), invert),
            np.where(seen, moves, 0.0),
        )
        pulls, own = moves @ precision, precision.diagonal()
        return pulls / own, own**-0.5, (pulls * moves).sum(axis=1)


def learn_spread(moves: FloatArray) -> tuple[Spread, FloatArray] | None:
    """And the changes that it learned from. None if there are too few rows."""
    moves = np.nan_to_num(moves[~np.isnan(moves).all(axis=1)])
    if len(moves) < 10 * _FOLDS:
        return None
    folds = np.array_split(moves, _FOLDS)
    moments = [fold.T @ fold for fold in folds]
    total = np.sum(moments, axis=0)

    def validated(shrinkage: float) -> tuple[FloatArray, list[Scores]]:
        floor = np.diag(shrinkage * np.diag(total) / len(moves) + _LEAST_SPREAD**2)
        others = (
            (total - own) / (len(moves) - len(f)) for f, own in zip(folds, moments, strict=True)
        )
        return floor, [Scorer(rest + floor)(fold) for fold, rest in zip(folds, others, strict=True)]

    # Trust tight relations only as far as the held-out rows clearly bear them out.
    tried = [validated(shrinkage) for shrinkage in _SHRINKAGES]
    losses = [
        np.log(np.mean(np.vstack([s for s, *_ in f]) ** 2, axis=0) + 1e-12).mean() for _, f in tried
    ]
    floor, found = tried[int(np.argmax(losses <= np.min(losses) + _SLACK))]
    held_out = np.vstack([sizes / errors for sizes, errors, _ in found])
    misfits = np.concatenate([misfit for *_, misfit in found])
    limits = np.maximum(np.quantile(np.abs(held_out), _EXTREME, axis=0), 3.0)
    usual, worst = np.maximum(np.quantile(misfits, [0.5, 0.99]), 1.0).tolist()
    return Spread(total / len(moves) + floor, limits, usual, worst), moves
