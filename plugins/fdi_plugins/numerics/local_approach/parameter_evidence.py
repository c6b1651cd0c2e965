"""Which of some changes best explains batches of a local residual, since when, and how large."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from fdi.contracts import FloatArray, IntArray
from fdi_plugins.numerics.local_approach.base import Batches

# The prior on a change is an even mixture of Gaussians, with these squared shifts in one batch.
_STRENGTHS = np.geomspace(0.03, 3000, 6)[:, None, None]
_BISECTIONS = 50
_TINY = 1e-100


class ParameterEvidence(NamedTuple):
    """`log_odds` against no change and `age` end with an entry for anything else."""

    log_odds: FloatArray
    age: IntArray
    size: FloatArray
    interval: FloatArray


def weigh(batches: Batches, youngest: int, tolerance: float) -> ParameterEvidence:
    """Averages over sizes, and over the onsets that are at least `youngest` rows old.

    A change may stray from its direction by the share `tolerance` of its length.
    """
    ages, sums, shifts = batches
    onsets, components = max(int(np.sum(ages >= youngest)), 1), sums.shape[1]

    def since(values: FloatArray) -> FloatArray:
        return np.cumsum(values[::-1], axis=0)[::-1][:onsets]

    # A batch's own shift shares noise with its sum, so fitting them one by one would shrink sizes.
    counts = since(np.ones((len(sums), 1)))
    pooled, shifts = since(sums) / np.sqrt(counts), since(shifts) / np.sqrt(counts)[:, None]
    lengths = np.maximum(np.linalg.norm(shifts, axis=2), _TINY)
    directions = shifts / lengths[:, :, None]
    along, squares = np.einsum("ocz,oz->oc", directions, pooled), np.sum(pooled**2, 1)[:, None]
    prior, stray = _STRENGTHS * counts, (tolerance * along) ** 2 / components
    named = _log_odds(along**2, prior, 1) + _log_odds(squares - along**2, stray, components - 1)
    other = _log_odds(squares, prior / components, components)
    if directions.shape[1] > 1:
        other = np.logaddexp(other, _several_at_once(directions, pooled, prior)) - np.log(2)
    by_onset = logsumexp(np.concatenate([named, other], axis=2), axis=0)
    weights = softmax(by_onset, axis=0)
    median_onset = np.argmax(np.cumsum(weights, axis=0) >= 0.5, axis=0)
    sizes, errors = along / lengths, np.sqrt(1 + stray) / lengths
    low, size, high = (_quantile(weights[:, :-1], sizes, errors, q) for q in (0.025, 0.5, 0.975))
    log_odds = logsumexp(by_onset, axis=0) - np.log(onsets * len(_STRENGTHS))
    return ParameterEvidence(log_odds, ages[median_onset], size, np.column_stack([low, high]))


def _several_at_once(directions: FloatArray, pooled: FloatArray, prior: FloatArray) -> FloatArray:
    _, spreads, axes = np.linalg.svd(directions, full_matrices=False)
    along = np.einsum("oaz,oz->oa", axes, pooled)
    odds = _log_odds(along**2, prior * spreads**2 / directions.shape[1], 1)
    total: FloatArray = odds.sum(axis=2, keepdims=True)
    return total


def _log_odds(squares: FloatArray, variance: FloatArray, dimensions: int) -> FloatArray:
    """Of N(0, (1 + variance) I) against N(0, I), at a point of this squared length."""
    odds: FloatArray = (squares * variance / (1 + variance) - dimensions * np.log1p(variance)) / 2
    return odds


def _quantile(weights: FloatArray, means: FloatArray, errors: FloatArray, q: float) -> FloatArray:
    """Of the mixture of Gaussians in each column."""
    low, high = (means - 3 * errors).min(axis=0), (means + 3 * errors).max(axis=0)
    for _ in range(_BISECTIONS):
        middle: FloatArray = (low + high) / 2
        is_below = np.sum(weights * ndtr((middle - means) / errors), axis=0) < q
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return middle
