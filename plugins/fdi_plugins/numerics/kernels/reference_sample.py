"""The sample of healthy residuals that a kernel rule compares the stream with."""

from typing import Annotated

import numpy as np
from pydantic import Field

from fdi.contracts import ConfigError, DataError, FloatArray, Matrix, Residual, matrix

Reference = Annotated[Matrix, Field(min_length=2, max_length=100_000)]

ROWS_KEPT = 5000
_ENOUGH_COMPLETE_ROWS = 200
_MOST_PAIRED = 400


def private_rng(seed: int) -> np.random.Generator:
    """Not `default_rng(seed)`: data simulated with that seed would be their own reference."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(b"reference")))


def learn_reference(healthy: FloatArray, seed: int) -> FloatArray:
    """A bounded random choice of the complete rows.

    Where those are few, each missing cell is filled with another value of its column.
    """
    rng, present = private_rng(seed), ~np.isnan(healthy)
    if present.sum(axis=0).min() < 2:
        raise DataError("a reference sample needs at least 2 healthy values of each residual")
    complete = present.all(axis=1)
    usable = complete if complete.sum() >= _ENOUGH_COMPLETE_ROWS else present.any(axis=1)
    reference: FloatArray = healthy[rng.permutation(np.flatnonzero(usable))[:ROWS_KEPT]]
    for column, values, known in zip(reference.T, healthy.T, present.T, strict=True):
        gaps = np.isnan(column)
        column[gaps] = rng.choice(values[known], int(gaps.sum()))
    return reference


def reference_for(given: Matrix | None, residual: Residual, seed: int) -> FloatArray:
    """The option `reference` as an array or, if it is unset, a sample of N(0, I)."""
    if given is not None:
        return matrix("reference", given, (len(given), residual.size), "samples × residuals")
    if residual.scale != "standard" or not residual.gaussian:
        raise ConfigError(
            "is required, since the residual is not known to be N(0, I); `fit` can learn it",
            "reference",
        )
    return private_rng(seed).standard_normal((ROWS_KEPT, residual.size))


def distinct_rows(sample: FloatArray, most: int) -> FloatArray:
    """Up to `most` different rows, spread evenly through the sample."""
    first = np.sort(np.unique(sample, axis=0, return_index=True)[1])
    chosen = np.linspace(0, len(first) - 1, min(most, len(first))).astype(int)
    return np.asarray(sample[first[chosen]])


def median_distance(sample: FloatArray) -> float:
    """The median distance between rows that differ, so that ties cannot make it 0."""
    from scipy.spatial.distance import pdist

    distances = pdist(sample[:: -(-len(sample) // _MOST_PAIRED)])
    if not distances.any():
        distances = pdist(distinct_rows(sample, _MOST_PAIRED))
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0
