"""Predicting across any number of empty rows at the cost of a few, by repeated doubling."""

import numpy as np

from fdi.contracts import FloatArray

_UNDERFLOW = 1e-100


class Coasting:
    """For x′ = A x + push + N w, with w standard. It keeps what 1, 2, 4, … rows do."""

    def __init__(self, A: FloatArray, N: FloatArray) -> None:
        self._doublings = [(A, N)]

    def over(
        self, rows: int, x: FloatArray, push: FloatArray, factor: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and a square factor of the covariance. An unstable plant's may overflow."""
        with np.errstate(all="ignore"):
            for bit in range(rows.bit_length()):
                A, N = self._doubling(bit)
                if rows >> bit & 1:
                    x, factor = A @ x + push, np.hstack([A @ factor, N])
                push = A @ push + push
            return x, _squared(factor)

    def _doubling(self, bit: int) -> tuple[FloatArray, FloatArray]:
        if bit == len(self._doublings):
            A, N = self._doublings[-1]
            twice = A @ A
            twice[np.abs(twice) < _UNDERFLOW] = 0
            self._doublings.append((twice, _squared(np.hstack([A @ N, N]))))
        return self._doublings[bit]


def _squared(factor: FloatArray) -> FloatArray:
    """Upper triangular, so that a model that shifts its state up sheds columns row by row."""
    if factor.shape[1] <= len(factor):
        return factor
    return np.asarray(np.linalg.qr(factor[::-1].T, mode="r")).T[::-1, ::-1]
