"""Carrying a threshold outward from a level at which alarms could be counted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.errors import PluginError

Rarity = Callable[[float], float | None]

# Allowed for the error of a rule's own tail formula, for each unit of log rate that it spans.
_FORMULA_ERROR = 0.005


class Estimate(NamedTuple):
    """A threshold, and the standard error of the logarithm of its alarm rate."""

    threshold: float
    error: float


def by_formula(rarity: Rarity, level: float, log_factor: float) -> Estimate:
    """The level that `rarity` calls exp(`log_factor`) times as rare as `level`."""
    from scipy.optimize import brentq

    wanted, reach = (rarity(level) or 0.0) + log_factor, abs(level) / 16 or 1.0

    def shortfall(threshold: float) -> float:
        return (rarity(threshold) or 0.0) - wanted

    while shortfall(level + reach) < 0:
        reach *= 2
        if math.isinf(level + reach):
            raise PluginError("the rule's `rarity` must grow without bound")
    return Estimate(float(brentq(shortfall, level, level + reach)), _FORMULA_ERROR * log_factor)


def by_fitted_formula(
    rarity: Rarity, peaks: FloatArray, level: float, log_factor: float
) -> Estimate:
    """Off white noise a formula keeps its shape but not its slope, which the peaks then give."""
    excess = np.array([rarity(peak) or 0.0 for peak in peaks.tolist()]) - (rarity(level) or 0.0)
    if len(peaks) < 2 or excess.mean() <= 0:
        return by_peaks(peaks, level, log_factor)
    slope, error = float(excess.mean()), 1 / math.sqrt(len(peaks))
    # The formula's own slope counts for as much as the peaks fail to contradict it.
    evidence = (math.log(slope) / error) ** 2
    slope **= evidence / (1 + evidence)
    return Estimate(by_formula(rarity, level, slope * log_factor).threshold, error * log_factor)


def by_peaks(peaks: FloatArray, level: float, log_factor: float) -> Estimate:
    """A generalised Pareto tail by weighted moments: exponential, unless clearly heavier."""
    if len(peaks) < 2:
        return Estimate(level, log_factor)
    excess, error = peaks - level, 1 / math.sqrt(len(peaks))
    mean = float(excess.mean())
    weighted = float(np.mean(np.sort(excess) * np.linspace(1, 0, len(excess))))
    shape = 2 - mean / (mean - 2 * weighted) if mean > 2 * weighted * (1 + 1e-9) else 0.0
    # The slope's error grows with the distance, and the shape's with its square.
    error *= log_factor * math.hypot(1, log_factor / 2 - 1)
    if shape < 2.5 / math.sqrt(len(excess)):
        return Estimate(level + mean * log_factor, error)
    return Estimate(level + mean * (1 - shape) / shape * math.expm1(shape * log_factor), error)
