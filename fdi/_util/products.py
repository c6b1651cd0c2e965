"""A matrix product whose last digits do not depend on how a stream was cut."""

import numpy as np

from fdi._util.arrays import FloatArray

_TILE = 8


def row_product(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """`rows @ matrix`, with the same digits for a row whichever others come with it.

    BLAS orders its sums by the shapes that it is given, so here it is always given the same.
    """
    (count, width), size = rows.shape, matrix.shape[1]
    tiles, left = divmod(count, _TILE)
    found, whole = np.empty((tiles + 1, _TILE, size)), count - left
    if tiles:
        np.matmul(
            np.ascontiguousarray(rows[:whole]).reshape(tiles, _TILE, width), matrix, found[:-1]
        )
    if left:
        last = np.zeros((1, _TILE, width))
        last[0, :left] = rows[whole:]
        np.matmul(last, matrix, found[-1:])
    return found.reshape(-1, size)[:count]
