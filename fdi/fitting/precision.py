"""How coarsely each output may be rounded before that would pass for a fault."""

import math

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.conditioning import Rounding
from fdi.observations.rounding import are_multiples, widest_step

_MOST_ROWS = 20_000
_MOST_COLUMNS = 1000
_LAGS = 2
_HEALTHY_SHARE_LOST = 1e-5


def conditional_noise(values: FloatArray) -> FloatArray:
    """What is left of each column, given the other columns and the recent past of all."""
    values = values[np.flatnonzero(~np.isnan(values).all(axis=1))[:_MOST_ROWS]]
    noise = np.zeros(values.shape[1])
    for i, column in enumerate(values.T):
        steps = np.diff(column[~np.isnan(column)])
        noise[i] = np.sqrt(steps @ steps / max(2 * len(steps), 1))
    dense = np.flatnonzero((noise > 0) & (np.isnan(values).sum(axis=0) < 0.1 * len(values)))
    for lags in range(min(_LAGS, len(values) - 1), -1, -1):
        table = np.hstack([values[lags - k : len(values) - k, dense] for k in range(lags + 1)])
        table = table[~np.isnan(table).any(axis=1)]
        rows, width = table.shape
        if 0 < width <= min(rows / 2, _MOST_COLUMNS):
            table = (table - table.mean(axis=0)) / np.tile(noise[dense], lags + 1)
            gram = table.T @ table
            precision = np.diag(np.linalg.inv(gram + np.diag(1e-11 * (np.diag(gram) + 1))))
            noise[dense] *= np.minimum(np.abs(precision[: len(dense)] * (rows - width)) ** -0.5, 1)
            break
    return noise


def find_rounding(column: FloatArray, noise: float) -> Rounding | None:
    """The first decimal step above the noise that the healthy readings do not keep to."""
    readings = column[~np.isnan(column)]
    if len(readings) < 2:
        return None
    margin = np.ptp(readings) / 2
    low, high = float(readings.min() - margin), float(readings.max() + margin)
    # A constant that moves to a round number was more likely set than rounded.
    widest = widest_step(low, high) if margin else min(widest_step(low, high), 0.1)
    finest = max(noise or 1e-6 * abs(high), 1e-11 * max(-low, high))
    if not finest:
        return None
    for exponent in range(math.ceil(math.log10(finest)), round(math.log10(widest)) + 1):
        is_round = are_multiples(readings, 10.0**exponent)
        if is_round.mean() < 0.5:
            rows = np.arange(len(readings))
            runs = rows - np.maximum.accumulate(np.where(is_round, -1, rows))
            chance = max(float(is_round.mean()), _HEALTHY_SHARE_LOST)
            by_chance = max(
                int(runs.max()), math.floor(math.log(_HEALTHY_SHARE_LOST) / math.log(chance))
            )
            return Rounding(step=10.0**exponent, low=low, high=high, by_chance=by_chance)
    return None
