"""Mean run lengths of the Shiryaev-Roberts rule and the variance CUSUM on normal samples."""

import math

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from fdi.contracts import FloatArray
from fdi_plugins.numerics.run_length.cusum_chi2 import overshoot, threshold_with

_REACH = 8.0
_MOST_NODES = 400
_LONGEST_SOLVED = 1e8
_CELLS = 100


def shiryaev_roberts_run_length(shift: float, threshold: float, mean: float = 0.0) -> float:
    """For R = (1 + R) exp(shift·z − shift²/2) with z ~ N(mean, 1), from 0 until R > `threshold`.

    The integral equation in log R, by Gauss-Legendre quadrature.
    """
    drift = shift * mean - shift**2 / 2
    low, high = drift - _REACH * shift, math.log(threshold)
    if high <= low:
        return 1.0
    count = int(24 + 2 * (high - low) / shift)
    if mean == 0 and count > _MOST_NODES:  # Pollak's limit, which is close for so small a shift
        return threshold / float(overshoot(shift))
    nodes, weights = np.polynomial.legendre.leggauss(min(count, _MOST_NODES))
    nodes = low + (nodes + 1) * (high - low) / 2
    centres = np.concatenate([[0.0], np.logaddexp(0, nodes)]) + drift
    moves = np.exp(-(((nodes - centres[:, None]) / shift) ** 2) / 2) * weights
    # Exact chances of going on, lest the quadrature's error count as alarms.
    moves *= (ndtr((high - centres) / shift) / np.maximum(moves.sum(axis=1), 1e-300))[:, None]
    from_nodes = np.linalg.solve(np.eye(len(nodes)) - moves[1:], np.ones(len(nodes)))
    return float(1 + moves[0] @ from_nodes)


def shiryaev_roberts_threshold(shift: float, run_length: float) -> float:
    """The threshold with this healthy run length. Long runs are in proportion to it."""
    from scipy.optimize import brentq

    solved = min(max(run_length, 1.001), _LONGEST_SOLVED)

    def surplus(level: float) -> float:
        length = shiryaev_roberts_run_length(shift, math.exp(level))
        return math.log(length / solved)

    # R − n is a martingale, so the run is at least the threshold; and one sample may end it.
    low = -(shift**2) / 2 - _REACH * shift
    high = min(math.log(solved) + 1, -(shift**2) / 2 + 7 * shift + 4 * math.log(solved) / shift**2)
    return math.exp(brentq(surplus, low, high, xtol=1e-9)) * max(run_length / solved, 1.0)


def variance_cusum_run_length(k: float, threshold: float, sign: float, std: float = 1.0) -> float:
    """For g = max(0, g + sign·(z² − k)) with z ~ N(0, std²), from 0 until g > `threshold`.

    Page's integral equation. The density of z² has a pole, so it is integrated exactly against a
    piecewise linear solution, on two grids whose leading errors cancel.
    """
    k, threshold = k / std**2, max(threshold / std**2, 1e-6)
    coarse, fine = (_on_grid(k, threshold, sign, cells) for cells in (_CELLS, 2 * _CELLS))
    return fine * (fine / coarse) ** (1 / 3) if max(coarse, fine) < math.inf else math.inf


def variance_cusum_threshold(sums: list[tuple[float, float]], run_length: float) -> float:
    """For sums of weight·(z² − k), each given as (k, weight), whose rates of alarm add."""

    def run_length_at(threshold: float) -> float:
        rate = sum(
            1 / variance_cusum_run_length(k, threshold / abs(weight), math.copysign(1, weight))
            for k, weight in sums
        )
        return 1 / rate if rate > 0 else math.inf

    return threshold_with(run_length, run_length_at)


def _on_grid(k: float, threshold: float, sign: float, cells: int) -> float:
    width = threshold / cells
    # The z² that moves the sum by each whole number of cells, and the chance of each cell between.
    squares = k + sign * width * np.arange(-cells, cells + 1)
    positive: FloatArray = np.maximum(squares, 0)
    chances = -sign * np.diff(chdtrc(1, positive))
    to_upper = (-np.diff(chdtrc(3, positive)) - sign * squares[:-1] * chances) / width
    starts = np.arange(cells + 1)
    offsets = np.arange(cells) - starts[:, None] + cells
    moves = np.zeros((cells + 1, cells + 1))
    moves[:, :-1] += (chances - to_upper)[offsets]
    moves[:, 1:] += to_upper[offsets]
    ends_above = (chdtrc if sign > 0 else chdtr)(1, positive[2 * cells - starts])
    ends_here = np.column_stack([np.ones(cells + 1), ends_above])
    length, chance = np.linalg.solve(np.eye(cells + 1) - moves, ends_here)[0]
    return float(length) / float(chance) if chance > 0 else math.inf
