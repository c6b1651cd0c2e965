"""Noticing data that void a threshold which was set on trust."""

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.errors import warn

FEWEST_ROWS_JUDGED = 200
_MOST_ROWS_JUDGED = 2000
_FAR = 20


def warn_if_correlated(outputs: FloatArray, names: tuple[str, ...]) -> None:
    """In white data, neighbours differ as much as distant samples. Medians ignore a step."""
    for name, column in zip(names, outputs[:_MOST_ROWS_JUDGED].T, strict=True):
        column = column[np.isfinite(column)]
        if len(column) < FEWEST_ROWS_JUDGED:
            continue
        near, far = (np.median(np.abs(column[lag:] - column[:-lag])) for lag in (1, _FAR))
        if 0 < near < 0.6 * far:
            warn(
                f"{name!r} is correlated from one sample to the next, but its threshold assumes "
                "white noise; expect more false alarms than asked for until you `fit` or "
                "`calibrate` on healthy data"
            )
            return
