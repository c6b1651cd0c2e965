"""Linear relations over a sliding window of signals, with any cells missing."""

from collections.abc import Sequence

import numpy as np

from fdi.contracts import BoolArray, Fault, FloatArray, IntArray, compiled

NEGLIGIBLE = 1e-9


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
        self._columns = np.ascontiguousarray(whitened.T)
        newest = cells - width + np.array(sorted(checked), dtype=np.int64)
        gain = _gain(self._columns, np.zeros(cells, dtype=np.bool_), newest)
        closes = ~np.isnan(gain[:, 0])
        self._newest, self.gain = newest[closes], gain[closes]
        self.closers: list[int] = (self._newest - cells + width).tolist()

    def apply(self, rows: FloatArray) -> FloatArray:
        """The residual of each row but the first `order`, from the relations that avoid NaN."""
        residuals = np.empty((len(rows) - self.order, len(self.gain)))
        _slide(self._columns, self._newest, self.gain, rows.ravel(), rows.shape[1], residuals)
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
def _gain(columns: FloatArray, missing: BoolArray, newest: IntArray) -> FloatArray:
    """Each newest cell's residual as weights on the window, or NaN if nothing predicts it.

    Gram-Schmidt on the cells' columns: what is orthogonal to a column does not involve its cell.
    """
    cells, count = columns.shape
    gain = np.full((len(newest), cells), np.nan)
    basis, found = np.empty((count + 1, count)), 0
    for cell in range(cells):
        if missing[cell] and _extend(basis, found, columns[cell]):
            found += 1
    for k in range(len(newest) - 1, -1, -1):
        if not missing[newest[k]] and _extend(basis, found, columns[newest[k]]):
            for cell in range(cells):
                weight = _dot(basis[found], columns[cell])
                is_real = weight * weight > 1e-26 * _dot(columns[cell], columns[cell])
                gain[k, cell] = weight if is_real and not missing[cell] else 0.0
            found += 1
    return gain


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
def _slide(
    columns: FloatArray,
    newest: IntArray,
    full_gain: FloatArray,
    values: FloatArray,
    width: int,
    residuals: FloatArray,
) -> None:
    cells = len(columns)
    gain, window, missing = full_gain, np.empty(cells), np.zeros(cells, dtype=np.bool_)
    for t in range(len(residuals)):
        has_changed, has_gaps = False, False
        for cell in range(cells):
            value = values[t * width + cell]
            is_missing = np.isnan(value)
            has_changed |= is_missing != missing[cell]
            has_gaps |= is_missing
            missing[cell], window[cell] = is_missing, 0.0 if is_missing else value
        if has_changed:
            gain = _gain(columns, missing, newest) if has_gaps else full_gain
        for k in range(len(newest)):
            total = 0.0
            for cell in range(cells):
                total += gain[k, cell] * window[cell]
            residuals[t, k] = total
