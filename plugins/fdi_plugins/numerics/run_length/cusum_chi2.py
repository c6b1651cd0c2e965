"""Mean run lengths of decision rules on independent standard normal samples."""

import math
from collections.abc import Callable

import numpy as np

from fdi.contracts import FloatArray

_MOST_NODES = 600


def cusum_run_length(drift: float, threshold: float) -> float:
    """For g = max(0, g + x) with x ~ N(drift, 1), from g = 0 until g exceeds `threshold`.

    Page's form of the integral equation: the sum is a row of sequential tests, so the run length
    is one test's mean length over its chance to end above. It stays accurate past 10¹².
    """
    from scipy.special import ndtr

    nodes, weights = np.polynomial.legendre.leggauss(min(int(24 + 2 * threshold), _MOST_NODES))
    nodes, weights = (nodes + 1) * threshold / 2, weights * threshold / 2
    starts = np.concatenate([[0.0], nodes])
    moves = _density(nodes - starts[:, None] - drift) * weights
    ends_here = np.column_stack([np.ones_like(starts), ndtr(starts + drift - threshold)])
    from_nodes = np.linalg.solve(np.eye(len(nodes)) - moves[1:], ends_here[1:])
    length, chance = ends_here[0] + moves[0] @ from_nodes
    return float(length / chance) if chance > 0 else math.inf


def threshold_with(run_length: float, run_length_at: Callable[[float], float]) -> float:
    """Invert a run length that grows with the threshold. 0 if even that is quiet enough."""
    from scipy.optimize import brentq

    def surplus(threshold: float) -> float:
        return math.log(min(run_length_at(threshold), 1e300) / run_length)

    low, high = 0.0, 1.0
    if surplus(low) >= 0:
        return low
    while surplus(high) < 0:
        low, high = high, 2 * high
    return float(brentq(surplus, low, high, xtol=1e-9))


def overshoot(x: FloatArray | float) -> FloatArray:
    """Siegmund's ν: how much less often a random walk crosses a level than Brownian motion."""
    from scipy.special import ndtr

    half = np.maximum(x, 1e-9) / 2
    return np.asarray((ndtr(half) - 0.5) / half / (half * ndtr(half) + _density(half)))


def _density(x: FloatArray) -> FloatArray:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
