"""Choosing which residual components to clip."""

import math

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import Clip

_CLIP, _STILL = 4.0, 1e-3


def choose_clips(
    names: tuple[str, ...], residuals: FloatArray, budget: float, *, watches_mean: bool
) -> dict[str, Clip]:
    """Clip what has heavy tails or never moved, or its outliers would set the threshold for all.

    What never moved is clipped however large, so only if a rule on the mean will add it up.
    """
    largest = np.fmax(np.fmax.reduce(residuals, initial=0.0), -np.fmin.reduce(residuals))
    gaussian_largest = math.sqrt(2 * math.log(residuals.size)) + 2
    # Even tails as heavy as Student's t with 4 degrees of freedom seldom get this far in a budget.
    reach = 2 * max(budget / len(residuals), 1) ** (1 / 4)
    clips = {}
    for name, size in zip(names, largest.tolist(), strict=True):
        if size > gaussian_largest:
            clips[name] = Clip(at=_CLIP, up_to=reach * size)
        elif size < _STILL and watches_mean:
            clips[name] = Clip(at=_CLIP, up_to=None)
    return clips
