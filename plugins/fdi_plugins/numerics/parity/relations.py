"""Linear relations over a sliding window of signals, with any cells missing."""

from collections.abc import Sequence

import numpy as np

from fdi.contracts import BoolArray, Fault, FloatArray, IntArray, compiled

NEGLIGIBLE = 1e-9
_ROUNDING = 1e-13


def left_null_space(matrix: FloatArray) -> FloatArray:
    """Orthonormal rows that annihilate `matrix`, whatever the lengths of its columns."""
    lengths = np.linalg.norm(matrix, axis=0)
    directions, strengths, _ = np.linalg.svd(matrix[:, lengths > 0] / lengths[lengths > 0])
    null: FloatArray = directions[:, np.count_nonzero(strengths > 1e-12) :].T
    # A signal that is in no relation must be exactly so, or its rounding would pass for one.
    null[:, np.linalg.norm(null, axis=0) < NEGLIGIBLE] = 0.0
    return null


def effect(relations: FloatArray, directions: FloatArray) -> FloatArray:
    """`relations @ directions`, with exact zeros in the columns that cancel."""
    product = relations @ directions
    terms = np.abs(relations) @ np.abs(directions)
    product[:, np.linalg.norm(product, axis=0) <= NEGLIGIBLE * np.linalg.norm(terms, axis=0)] = 0.0
    return product


class Relations:
    """Relations whose values are N(0, I) on a healthy window of `width` signals, oldest row first.

    Successive windows share most of their relations. So the residual holds only what is new:
    for each signal in `checked` that the cells before it predict, the error of that prediction.
    `closers` are those signals.
    """

    def __init__(self, whitened: FloatArray, width: int, checked: Sequence[int]) -> None:
        cells = whitened.shape[1]
        self.order = cells // width - 1
        newest = cells - width + np.array(sorted(checked, reverse=True), dtype=np.int64)
        basis, closes = _basis(np.ascontiguousarray(whitened.T[newest]))
        self._newest = newest[closes][::-1].copy()
        # The relations that no newest cell is in come first: they predict what is missing.
        older = np.linalg.qr(basis.T, mode="complete")[0].T[len(basis) :]
        self._lengths = np.linalg.norm(whitened, axis=0)
        self._triangle = np.vstack([older, basis[::-1]]) @ whitened
        self._triangle[np.abs(self._triangle) <= _ROUNDING * self._lengths] = 0.0
        self.gain = self._triangle[len(older) :]
        self.closers: list[int] = (self._newest - cells + width).tolist()

    def apply(self, rows: FloatArray) -> FloatArray:
        """The residual of each row but the first `order`, from the relations that avoid NaN."""
        residuals = np.empty((len(rows) - self.order, len(self.gain)))
        _slide(self._triangle, self._lengths, self._newest, rows.ravel(), rows.shape[1], residuals)
        return residuals

    def signatures(
        self, faults: Sequence[Fault], imprints: Sequence[FloatArray], length: int
    ) -> FloatArray:
        """Each of `imprints` (cells × rows) is what a fault's f at each row adds to the window."""
        signatures = np.zeros((len(faults), length, len(self.gain)))
        for signature, fault, imprint in zip(signatures, faults, imprints, strict=True):
            shape = fault.shape(length)
            for lag, weights in enumerate(effect(self.gain, imprint).T[::-1][:length]):
                signature[lag:] += np.outer(shape[: length - lag], weights)
        return signatures


@compiled
def _basis(columns: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Gram-Schmidt on cells' columns, and which of them add to it.

    What is orthogonal to a column does not involve its cell.
    """
    basis, found = np.empty((columns.shape[1] + 1, columns.shape[1])), 0
    is_new = np.zeros(len(columns), dtype=np.bool_)
    for cell in range(len(columns)):
        is_new[cell] = _extend(basis, found, columns[cell])
        found += is_new[cell]
    return basis[:found], is_new


@compiled
def _extend(basis: FloatArray, found: int, column: FloatArray) -> bool:
    """Put what is new in `column` after the first `found` rows of `basis`, if anything is."""
    new = basis[found]
    for i in range(len(new)):
        new[i] = column[i]
    for _ in range(2):
        for j in range(found):
            overlap = _dot(basis[j], new)
            for i in range(len(new)):
                new[i] -= overlap * basis[j, i]
    length = _dot(new, new) ** 0.5
    if length <= NEGLIGIBLE * _dot(column, column) ** 0.5:
        return False
    for i in range(len(new)):
        new[i] /= length
    return True


@compiled
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _eliminate(
    relations: FloatArray, older: int, cell: int, lengths: FloatArray, is_spent: BoolArray
) -> None:
    """Spend the first relation that has `cell` on rotating it out of the later ones.

    Each takes in only earlier relations, so it still ends at its own cell.
    """
    first = -1
    for row in range(len(relations)):
        if is_spent[row] or relations[row, cell] == 0:
            continue
        if first < 0:
            if abs(relations[row, cell]) > NEGLIGIBLE * lengths[cell]:
                first, is_spent[row] = row, True
            continue
        spent, later = relations[first], relations[row]
        norm = np.copysign(np.sqrt(spent[cell] ** 2 + later[cell] ** 2), spent[cell])
        cos, sin = spent[cell] / norm, later[cell] / norm
        for i in range(len(later)):
            spent[i], later[i] = cos * spent[i] + sin * later[i], cos * later[i] - sin * spent[i]
        # A cell that has dropped out must leave no rounding behind, for its value may be huge.
        for i in range(len(later) if row >= older else 0):
            later[i] = later[i] if abs(later[i]) > _ROUNDING * lengths[i] else 0.0


@compiled
def _slide(
    triangle: FloatArray,
    lengths: FloatArray,
    newest: IntArray,
    values: FloatArray,
    width: int,
    residuals: FloatArray,
) -> None:
    """The last rows of `triangle` end at the `newest` cells, one at each."""
    older, cells = len(triangle) - len(newest), len(lengths)
    relations, is_spent = triangle, np.zeros(len(triangle), dtype=np.bool_)
    window, missing = np.empty(cells), np.zeros(cells, dtype=np.bool_)
    for t in range(len(residuals)):
        has_changed, has_gaps = False, False
        for cell in range(cells):
            value = values[t * width + cell]
            is_missing = np.isnan(value)
            has_changed |= is_missing != missing[cell]
            has_gaps |= is_missing
            missing[cell], window[cell] = is_missing, 0.0 if is_missing else value
        if has_changed:
            relations = triangle.copy() if has_gaps else triangle
            is_spent[:] = False
            for cell in range(cells):
                if missing[cell]:
                    _eliminate(relations, older, cell, lengths, is_spent)
        for k in range(len(newest)):
            row, total = older + k, 0.0
            for cell in range(cells):
                total += relations[row, cell] * window[cell]
            residuals[t, k] = np.nan if is_spent[row] or missing[newest[k]] else total
