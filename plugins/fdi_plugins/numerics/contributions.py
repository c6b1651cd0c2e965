"""How far each signal has moved against the others: reconstruction-based contributions."""

from typing import NamedTuple

import numpy as np

from fdi.contracts import FloatArray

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
    residuals = np.nan_to_num(residuals)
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


def changes(scaled: FloatArray, window: int) -> FloatArray:
    """For each row, the change that ends there; NaN for a signal with too few readings."""
    span = window or _LEVEL_ROWS
    present = ~np.isnan(scaled)
    sums, counts = (
        np.cumsum(np.pad(part, ((2 * span, 0), (0, 0))), axis=0)
        for part in (np.where(present, scaled, 0.0), present.astype(float))
    )
    sums, counts = sums[span:] - sums[:-span], counts[span:] - counts[:-span]
    means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    found: FloatArray = means[span:] - (means[:-span] if window else 0.0)
    # A baseline of a few readings would be noisier than the healthy changes were.
    is_short = counts[:-span].max(axis=1) < window / 3
    found[is_short | ~present.any(axis=1)] = np.nan
    return found


def scores(moves: FloatArray, covariance: FloatArray) -> Scores:
    """Each signal's move given the others', its standard error, and each row's whole misfit.

    A signal that some row lacks is left out of all.
    """
    seen = np.asarray(~np.isnan(moves).any(axis=0))
    precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
    pulls, sizes, errors = moves[:, seen] @ precision, np.zeros(moves.shape), np.ones(len(seen))
    sizes[:, seen], errors[seen] = pulls / np.diag(precision), np.diag(precision) ** -0.5
    return sizes, errors, np.sum(pulls * moves[:, seen], axis=1)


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
        return floor, [scores(fold, rest + floor) for fold, rest in zip(folds, others, strict=True)]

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
