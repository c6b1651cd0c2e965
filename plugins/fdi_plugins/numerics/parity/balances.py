"""Static relations among noisy readings: their noise levels, and their smallest subsets."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fdi.contracts import ConfigError, FloatArray, Residual
from fdi_plugins.numerics.parity.relations import NEGLIGIBLE, left_null_space

_MOST_SUBSETS = 5000
_NOISE_ITERATIONS = 200
_WIDEST_VARIANCE_RATIO = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class BalanceResidual(Residual):
    """A residual that tells a diagnosis the relations behind it.

    With e = (values[signals] − centre) / std, the orthonormal `relations` @ e are noise alone.
    `offset` is the part of `centre` that is each sensor's own error.
    """

    signals: list[int]
    centre: FloatArray
    offset: FloatArray
    std: FloatArray
    relations: FloatArray


def orthonormal(balances: FloatArray, std: FloatArray) -> FloatArray:
    """Orthonormal rows with the span of `balances`, for readings in units of their `std`."""
    return left_null_space(left_null_space((balances * std).T).T)


def noise_levels(balances: FloatArray, errors: FloatArray, floor: FloatArray) -> FloatArray:
    """The likeliest deviation of each sensor, from rows of `errors` that the balances see.

    Sensors that the balances cannot tell apart, as a pair, get equal shares.
    """
    moments = errors.T @ errors / len(errors)
    # Each balance's variance, shared equally among its terms.
    shares = np.diag(balances @ moments @ balances.T) / np.count_nonzero(balances, axis=1)
    weights = (balances != 0) / np.where(balances != 0, balances, 1.0) ** 2
    variances = np.maximum(shares @ weights / np.count_nonzero(balances, axis=0), floor**2)
    lowest = np.maximum(_WIDEST_VARIANCE_RATIO * variances, floor**2)
    for _ in range(_NOISE_ITERATIONS):
        std = np.sqrt(variances)
        relations = orthonormal(balances, std)
        projector = relations.T @ relations
        seen = np.diag(projector @ (moments / np.outer(std, std)) @ projector)
        ratio = np.maximum(seen, 0) / np.maximum(np.diag(projector), 1e-300)
        variances = np.maximum(variances * np.sqrt(ratio), lowest)
        if np.allclose(ratio, 1, atol=1e-4):
            break
    return np.asarray(np.sqrt(variances))


def smallest_relations(relations: FloatArray) -> FloatArray:
    """One relation for each subset of sensors that can be checked, and has none to spare."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(np.abs(relations.T @ relations) > 1e-12)
    found = {}
    for label in range(count):
        members = np.flatnonzero(labels == label)
        _, strengths, directions = np.linalg.svd(relations[:, members], full_matrices=False)
        own = directions[strengths > 0.5]
        if not len(own):
            raise ConfigError("the sensors' deviations are too far apart in size to vote with")
        if math.comb(len(members), len(own) - 1) > _MOST_SUBSETS:
            raise ConfigError(
                f"{len(members)} linked sensors have too many subsets to vote on; use glr_bank"
            )
        for left_out in combinations(range(len(members)), len(own) - 1):
            weights = left_null_space(own[:, list(left_out)])
            if len(weights) == 1:
                relation = np.zeros(relations.shape[1])
                relation[members] = weights[0] @ own
                relation[np.abs(relation) < NEGLIGIBLE] = 0.0
                found[(relation != 0).tobytes()] = relation
    return np.array(list(found.values()))
