"""Matching every fault's signature with a stretch of rows, at every onset."""

import numpy as np

from fdi.contracts import FloatArray, IntArray, compiled

_ROUNDING = 1e-13


class MatchedFilters:
    """Of faults × lags × size signatures, whose last lag stands for all later ones.

    Each is cut where it has settled, so that one slow fault does not make them all dear.
    The onsets are the rows, and as many `before` the first.
    """

    def __init__(self, signatures: FloatArray) -> None:
        self.lengths = settled_lengths(signatures)
        self._lags = signatures[np.arange(signatures.shape[1]) < self.lengths[:, None]]

    def sums(self, residuals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The matches and the energies, over the cells that are not NaN."""
        present = ~np.isnan(residuals)
        return self.matches(np.where(present, residuals, 0.0)), self.energies(present * 1.0)

    def matches(self, rows: FloatArray, before: int = 0) -> FloatArray:
        """Σ ρ′z, as faults × onsets. The rows have no NaN."""
        blank = _leading_zeros(rows)
        return _sum_from_each_onset(self._lags @ rows[blank:].T, self.lengths, before + blank)

    def energies(self, weights: FloatArray, before: int = 0) -> FloatArray:
        """Σ ρ′ρ, with each cell of the signatures multiplied by its weight."""
        return _sum_from_each_onset(self._lags**2 @ (weights**2).T, self.lengths, before)


def settled_lengths(signatures: FloatArray) -> IntArray:
    """For each fault, the lags up to the first that can stand for all later ones."""
    peaks = np.abs(signatures).max(axis=(1, 2))
    moves = np.abs(signatures - signatures[:, -1:]).max(axis=2) > _ROUNDING * peaks[:, None]
    return np.asarray(np.max(moves * np.arange(1, moves.shape[1] + 1), axis=1) + 1)


@compiled
def _leading_zeros(rows: FloatArray) -> int:
    for t in range(len(rows)):
        for i in range(rows.shape[1]):
            if rows[t, i] != 0:
                return t
    return len(rows)


@compiled
def _sum_from_each_onset(products: FloatArray, lengths: IntArray, before: int) -> FloatArray:
    """`products` has each fault's lags in turn, by the rows."""
    rows, first = products.shape[1], 0
    sums = np.zeros((len(lengths), before + rows))
    for fault in range(len(lengths)):
        last, tail, own = lengths[fault] - 1, 0.0, sums[fault]
        for row in range(before + rows - 1, last - 1, -1):
            if row >= before:
                tail += products[first + last, np.uint64(row - before)]
            own[np.uint64(row - last)] = tail
        for lag in range(min(last, before + rows)):
            onsets, terms = (
                own[max(before - lag, 0) :],
                products[first + lag, max(lag - before, 0) :],
            )
            for k in range(len(terms)):
                onsets[k] += terms[k]
        first += last + 1
    return sums
