"""Changes of level, from ranks.

Ranks ignore size, so even a huge step needs about ten readings on each side at the default `alpha`.
"""

import numpy as np
from pydantic import Field

from fdi.contracts import DataError, FloatArray, Segmenter, warn
from fdi_plugins.numerics.segmentation.partition import Partitioner

_LEAST_CORRELATION, _STANDARD_ERRORS = 0.2, 4


class MannWhitney(Partitioner):
    """Finds changes of level in independent readings, whatever their distribution.

        cost of a segment = −½ n r̄′ Σ⁻¹ r̄

    r̄ is the mean of its n rows' centred ranks in the whole record, and Σ the ranks' covariance.
    For one change in one output the score is z²/2, where z is the Mann-Whitney statistic with its
    correction for ties; for several it is half that of Kruskal and Wallis. A missing cell counts as
    the middle rank. Inputs are not used.

    Darkhovskii's estimate, in section 10 of Basseville (1988). For several outputs and changes, the
    cost is ruptures' `CostRank`.

    >>> import fdi
    >>> record = np.random.default_rng(0).standard_cauchy(200) + np.repeat([0, 10], 100)
    >>> [change.index for change in fdi.segment(record, method="mann_whitney").changes]
    [100]
    """

    kind = "mann_whitney"

    class Options(Segmenter.Options):
        shortest: int = Field(5, ge=1, le=10**9)
        """The fewest readings in a segment."""

    options: Options

    def setup(self) -> None:
        from scipy.stats import rankdata

        outputs = self.values[:, len(self.plant.inputs) :]
        self._counts = np.append(0, np.cumsum(self._has_reading(0, len(outputs))))
        if self._counts[-1] < 2 * self.options.shortest:
            raise DataError("the record has too few readings to make two segments")
        middle = (np.sum(~np.isnan(outputs), axis=0) + 1) / 2
        ranks = np.nan_to_num(rankdata(outputs, axis=0, nan_policy="omit") - middle)
        variances, axes = np.linalg.eigh(ranks.T @ ranks / (self._counts[-1] - 1))
        varies = variances > 1e-12 * variances[-1]
        self._ranks = ranks @ axes[:, varies] / np.sqrt(variances[varies])
        self._sums = np.pad(np.cumsum(self._ranks, axis=0), [(1, 0), (0, 0)])

    def costs(self, start: int, stop: int, backwards: bool) -> FloatArray:
        rows = np.arange(stop, start - 1, -1) if backwards else np.arange(start, stop + 1)
        counts = np.abs(self._counts[rows] - self._counts[rows[0]])
        squares = np.sum((self._sums[rows] - self._sums[rows[0]]) ** 2, axis=1)
        is_long = counts >= self.options.shortest
        return np.where(is_long, -squares / (2 * np.maximum(counts, 1)), np.inf)

    def penalty_for(self, alpha: float) -> float:
        """Twice the score is nearly χ², with a lighter tail; `alpha` is shared among the rows."""
        from scipy.special import chdtri

        return float(chdtri(max(self._ranks.shape[1], 1), alpha / self._counts[-1]) / 2)

    def locate(self, count: int | None, penalty: float) -> list[tuple[int, float]]:
        found = super().locate(count, penalty)
        if found and count is None and self._are_dependent([row for row, _ in found]):
            warn(
                "neighbouring readings are alike even between the changes, so some of those may "
                "be drift or autocorrelation; `ar_glr` allows for both"
            )
        return found

    def _are_dependent(self, changes: list[int]) -> bool:
        has_reading = self._has_reading(0, len(self._ranks))
        parts = np.split(self._ranks[has_reading], self._counts[changes])
        left = np.concatenate([part - part.mean(axis=0) for part in parts])
        correlations = np.sum(left[1:] * left[:-1], axis=0) / (np.sum(left**2, axis=0) + 1e-9)
        limit = max(_LEAST_CORRELATION, _STANDARD_ERRORS / np.sqrt(len(left)))
        return bool(np.any(correlations > limit))
