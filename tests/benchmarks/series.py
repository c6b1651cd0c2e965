"""Simulated series of many kinds with known changes, and the scores of a segmentation."""

from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

MARGIN = 5


def coloured(rng, n, *poles, shocks=None):
    """An autoregression with these coefficients, and unit variance."""
    taps = [1, *(-pole for pole in poles)]
    gain = np.linalg.norm(lfilter([1], taps, np.eye(1, 2000)[0]))
    shocks = rng.normal(size=n + 300) if shocks is None else shocks(n + 300)
    return lfilter([1 / gain], taps, shocks)[300:]


def spikes(rng, n, count):
    values = np.zeros(n)
    values[rng.choice(n, count)] = rng.choice([-1, 1], count) * rng.uniform(6, 30, count)
    return values


def season(n, period=12):
    angle = 2 * np.pi * np.arange(n) / period
    return np.sin(angle) + 0.5 * np.cos(2 * angle) + 0.3 * np.sin(3 * angle)


HEALTHY = {
    "white": lambda rng, n: rng.normal(size=n),
    "AR(1), 0.3": lambda rng, n: coloured(rng, n, 0.3),
    "AR(1), 0.6": lambda rng, n: coloured(rng, n, 0.6),
    "AR(1), 0.95": lambda rng, n: coloured(rng, n, 0.95),
    "AR(1), 0.95, in noise": lambda rng, n: 0.64 * coloured(rng, n, 0.95) + rng.normal(size=n),
    "AR(2), resonant": lambda rng, n: coloured(rng, n, 1.6, -0.9),
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
    "Laplace": lambda rng, n: rng.laplace(size=n),
    "Student, 3": lambda rng, n: rng.standard_t(3, size=n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "AR(1), 0.7, Student, 3": lambda rng, n: coloured(
        rng, n, 0.7, shocks=lambda size: rng.standard_t(3, size)
    ),
    "one outlier": lambda rng, n: rng.normal(size=n) + spikes(rng, n, 1),
    "trend": lambda rng, n: rng.normal(size=n) + np.linspace(0, 10 ** rng.uniform(0, 2.5), n),
    "growth": lambda rng, n: np.exp(np.linspace(0, 4, n) + 0.03 * rng.normal(size=n)),
    "season": lambda rng, n: 3 * season(n) + rng.normal(size=n),
    "4 correlated outputs": lambda rng, n: rng.normal(size=(n, 1)) + rng.normal(size=(n, 4)) / 2,
}


def pieces(rng, n, count):
    """The changes, and the number of each row's segment. None is under half the mean length."""
    lengths = n / (count + 1) / 2 + rng.dirichlet(np.ones(count + 1)) * n / 2
    changes = lengths.cumsum()[:-1].astype(int)
    return changes.tolist(), changes.searchsorted(np.arange(n), side="right")


def levels(rng, which, low, high):
    count = which.max() + 1
    return (rng.choice([-1, 1], count) * rng.uniform(low, high, count)).cumsum()[which]


def _kind(n, count, draw):
    def series(rng):
        changes, which = pieces(rng, n, count)
        return draw(rng, n, which), changes

    return series


def _steps(low, high, noise=HEALTHY["white"]):
    return lambda rng, n, which: levels(rng, which, low, high) + noise(rng, n)


def _slopes(rng, n, which):
    return levels(rng, which, 0.15, 0.4).cumsum() + rng.normal(size=n)


def _spectra(rng, n, which):
    return np.where(which % 2, coloured(rng, n, 1.2, -0.7), coloured(rng, n, 0.2))


def _one_of_four(rng, n, which):
    return rng.normal(size=(n, 4)) + np.outer(levels(rng, which, 2, 4), [1, 0, 0, 0])


def _with_holes(rng, n):
    return np.where(rng.random(n) < 0.05, np.nan, rng.normal(size=n))


CHANGING = {
    "a step in 20 rows": _kind(20, 1, _steps(4, 8)),
    "a step in 50 rows": _kind(50, 1, _steps(2, 4)),
    "small steps": _kind(600, 3, _steps(1, 2)),
    "huge steps": _kind(200, 3, _steps(20, 2000)),
    "many steps": _kind(600, 14, _steps(2, 5)),
    "steps and outliers": _kind(
        300, 3, _steps(2, 5, lambda rng, n: rng.normal(size=n) + spikes(rng, n, 6))
    ),
    "steps in AR(1), 0.8": _kind(400, 2, _steps(3, 6, lambda rng, n: coloured(rng, n, 0.8))),
    "steps on a trend": _kind(
        300, 2, _steps(3, 6, lambda rng, n: rng.normal(size=n) + 0.1 * np.arange(n))
    ),
    "slopes": _kind(200, 2, _slopes),
    "variance": _kind(500, 2, lambda rng, n, which: rng.normal(size=n) * 3.0 ** (which % 2)),
    "spectrum": _kind(600, 2, _spectra),
    "steps in a season": _kind(300, 1, _steps(5, 10, HEALTHY["season"])),
    "one output of four": _kind(300, 3, _one_of_four),
    "a trend, no change": _kind(200, 0, lambda rng, n, _: HEALTHY["trend"](rng, n)),
    "growth, no change": _kind(200, 0, lambda rng, n, _: HEALTHY["growth"](rng, n)),
}
# No default was chosen with these in view.
KEPT_ASIDE = {
    "counts": _kind(300, 3, lambda rng, n, which: rng.poisson(np.where(which % 2, 9, 3)) * 1.0),
    "steps in Student, 2": _kind(400, 3, _steps(3, 6, lambda rng, n: rng.standard_t(2, n))),
    "steps with holes": _kind(300, 4, _steps(2, 5, _with_holes)),
    "rates of growth": _kind(
        120,
        1,
        lambda rng, n, which: np.exp(np.cumsum(0.04 - 0.05 * which + 0.015 * rng.normal(size=n))),
    ),
    "sawtooth": _kind(
        300, 3, lambda rng, n, w: 0.15 * (np.arange(n) - w.searchsorted(w)) + rng.normal(size=n)
    ),
    "steps in MA(3)": _kind(
        400, 3, _steps(3, 6, lambda rng, n: np.convolve(rng.normal(size=n + 3), [0.5] * 4, "valid"))
    ),
    "logistic, no change": _kind(
        150, 0, lambda rng, n, _: 50 / (1 + np.exp(np.linspace(5, -5, n))) + rng.normal(size=n)
    ),
    "a weekly cycle, no change": _kind(
        350, 0, lambda rng, n, _: 5.0 * (np.arange(n) % 7 > 4) + rng.normal(size=n)
    ),
}


def f1(truth, found):
    """As in van den Burg and Williams (2020): row 0 is a change, and each matches once."""
    truth, unused, hits = [0, *truth], {0, *found}, 0
    for row in truth:
        near = [each for each in unused if abs(each - row) <= MARGIN]
        if near:
            unused.remove(min(near, key=lambda each: abs(each - row)))
            hits += 1
    return 2 * hits / (len(truth) + len(found) + 1)


def covering(truth, found, length):
    """Each true segment's best overlap (Jaccard) with a found one, weighted by its length."""
    ours = list(pairwise([0, *found, length]))
    return sum(
        (b - a) / length * max((min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in ours)
        for a, b in pairwise([0, *truth, length])
    )
