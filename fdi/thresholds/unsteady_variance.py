"""A margin for plants whose noise differs from one healthy stretch to the next.

Such a plant will soon be noisier than it ever was in its record, and stay so for long. One whose
stretches differ only by chance gets no margin, and so uses its whole budget.
"""

import math

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import Calibration

_STRETCHES, _PARTS, _FEWEST_ROWS_A_PART = 10, 8, 4
_CHANCE, _DEVIATIONS, _MOST = 0.01, 4.0, 6.0


def with_variance_margin(found: Calibration, residuals: FloatArray) -> Calibration:
    # Under 1, the threshold would trust a relation further than the model's own noise does.
    least = 1 / found.threshold if found.threshold > 0 else 1.0
    if (margin := max(variance_margin(residuals), least)) == 1:
        return found
    clear_below = found.clear_below and margin * found.clear_below
    return found.model_copy(
        update={"threshold": margin * found.threshold, "clear_below": clear_below}
    )


def variance_margin(residuals: FloatArray) -> float:
    """By an analysis of variance of each component's log power, between stretches and within.

    Most components must be unsteady, or one wild tag would set the threshold for the rest.
    """
    from scipy.special import fdtri

    between, within = [], []
    for column in residuals.T:
        column = column[~np.isnan(column)]
        if len(column) >= _STRETCHES * _PARTS * _FEWEST_ROWS_A_PART and column.var() > 1e-6:
            powers = np.array([np.mean(p**2) for p in np.array_split(column, _STRETCHES * _PARTS)])
            logs = np.log(powers + 0.1 * powers.mean()).reshape(_STRETCHES, _PARTS)
            between.append(logs.mean(axis=1).var(ddof=1))
            within.append(logs.var(axis=1, ddof=1).mean() / _PARTS + 1e-300)
    by_chance = fdtri(_STRETCHES - 1, _STRETCHES * (_PARTS - 1), 1 - _CHANCE)
    if not between or np.median(np.divide(between, within)) < by_chance:
        return 1.0
    spread = math.sqrt(max(np.mean(between) - np.mean(within), 0))
    return min(math.exp(_DEVIATIONS * spread), _MOST)
