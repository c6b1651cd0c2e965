"""Numbers that were sent in 32 bits."""

import numpy as np


def as_written(value: float) -> float:
    """The number that an export of it would show.

    >>> as_written(12.300000190734863)
    12.3
    """
    return float(str(np.float32(value)))
