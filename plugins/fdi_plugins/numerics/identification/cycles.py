"""Finding what the time of day adds to a tag."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np

from fdi.contracts import BoolArray, DailyCycle, FloatArray, IntArray

DAY = 24 * 3600 * 10**9
_MINUTES = 1440
_FEWEST_DAYS = 3
_FOLDS = 7
_CHANCE = 1e-3
_LEAST_SHARE = 0.01
_HARMONICS_TESTED = 6
_HARMONICS = (1, 2, 3, 4, 6, 8, 12)
_JUMPS = (2, 3, 4, 6)
_MINUTES_PER_POINT = 10

_Shape = Callable[[FloatArray, FloatArray], FloatArray]
"""From each minute's sum and count of readings to the profile at each minute."""


def find_cycle(column: FloatArray, local: IntArray) -> DailyCycle | None:
    """The profile that best predicts days it has not seen, if the days agree beyond chance."""
    rows = np.flatnonzero(~np.isnan(column))
    rows = rows[np.argsort(local[rows], kind="stable")]
    if not len(rows) or np.ptp(column[rows]) == 0:
        return None
    readings, elapsed = column[rows] - column[rows].mean(), (local[rows] - local[rows[0]]) / DAY
    minutes = local[rows] % DAY // (DAY // _MINUTES)
    _, days, sizes = np.unique(elapsed.astype(int), return_inverse=True, return_counts=True)
    is_whole = sizes >= 0.8 * np.median(sizes)
    if is_whole.sum() < _FEWEST_DAYS or np.median(sizes) < 4:
        return None
    swing = readings - trend(readings, elapsed)
    if not _days_agree(swing, minutes, days, is_whole):
        return None
    shape = _best_shape(swing, minutes, days, int(np.median(sizes)))
    if shape is None:
        return None
    counts = np.bincount(minutes, minlength=_MINUTES).astype(float)
    profile = shape(np.bincount(minutes, swing, _MINUTES).astype(float), counts)
    # Around a gap, the first trend has some of the cycle in it.
    swing = readings - trend(readings - profile[minutes], elapsed)
    profile = shape(np.bincount(minutes, swing, _MINUTES).astype(float), counts)
    # A minute's value is that of its readings, wherever in the minute they fall.
    lag = float(np.mean(local[rows] % (DAY // _MINUTES))) / (DAY // _MINUTES)
    return _as_points(profile - profile[minutes].mean(), lag)


def trend(readings: FloatArray, elapsed: FloatArray) -> FloatArray:
    """The mean of the unit of time around each reading, which holds a drift and none of a cycle."""
    opens = np.clip(elapsed - 0.5, 0, elapsed[-1] - 1) - 1e-9
    first, last = np.searchsorted(elapsed, opens), np.searchsorted(elapsed, opens + 1)
    totals = np.cumsum(np.pad([readings, elapsed], ((0, 0), (1, 0))), axis=1)
    level, centre = (totals[:, last] - totals[:, first]) / np.maximum(last - first, 1)
    slope = np.cov(level, centre, bias=True)[0, 1] / centre.var()
    return np.asarray(level + slope * (elapsed - centre))


def _days_agree(swing: FloatArray, minutes: IntArray, days: IntArray, is_whole: BoolArray) -> bool:
    """An F test of each harmonic against its scatter between days, so noise may have any colour."""
    n = int(is_whole.sum())
    for k in range(1, _HARMONICS_TESTED + 1):
        waves = _waves()[:, 2 * k - 1 : 2 * k + 1].T
        daily = np.array([np.bincount(days, swing * wave[minutes])[is_whole] for wave in waves])
        scatter, total = daily.var(axis=1).sum(), np.sum(daily**2) / n
        if scatter < total * (_CHANCE / _HARMONICS_TESTED) ** (1 / (n - 1)):
            return True
    return False


def _best_shape(swing: FloatArray, minutes: IntArray, days: IntArray, size: int) -> _Shape | None:
    folds = min(_FOLDS, days[-1] + 1)
    cells = days * folds // (days[-1] + 1) * _MINUTES + minutes
    sums = np.bincount(cells, swing, folds * _MINUTES).reshape(folds, -1)
    counts = np.bincount(cells, minlength=folds * _MINUTES).reshape(folds, -1).astype(float)

    def gain(shape: _Shape) -> float:
        fits = np.array(list(map(shape, sums.sum(axis=0) - sums, counts.sum(axis=0) - counts)))
        return float(np.sum(fits * (2 * sums - fits * counts)))

    shapes: list[_Shape] = [partial(_smooth, k) for k in _HARMONICS if 2 * k < size]
    shapes += [partial(_shifts, jumps) for jumps in _JUMPS]
    gains = list(map(gain, shapes))
    return shapes[int(np.argmax(gains))] if max(gains) > _LEAST_SHARE * (swing @ swing) else None


@cache
def _waves() -> FloatArray:
    angles = np.outer(np.arange(_MINUTES) * 2 * np.pi / _MINUTES, np.arange(1, max(_HARMONICS) + 1))
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(_MINUTES, -1)
    return np.column_stack([np.ones(_MINUTES), pairs])


def _smooth(harmonics: int, sums: FloatArray, counts: FloatArray) -> FloatArray:
    waves = _waves()[:, : 2 * harmonics + 1]
    # The ridge keeps the curve in bounds over hours that the data never show.
    gram = (waves.T * counts) @ waves + 1e-5 * counts.sum() * np.eye(waves.shape[1])
    return np.asarray(waves @ np.linalg.solve(gram, waves.T @ sums))


def _shifts(jumps: int, sums: FloatArray, counts: FloatArray) -> FloatArray:
    """Steady levels, by binary segmentation of the day."""
    total, count = np.append(0, np.cumsum(sums)), np.append(0, np.cumsum(counts))

    def level(start: int | IntArray, end: int | IntArray) -> FloatArray:
        return np.asarray((total[end] - total[start]) / np.maximum(count[end] - count[start], 1))

    edges = [0, _MINUTES]
    for _ in range(jumps):
        gains = np.zeros(_MINUTES)
        for start, end in pairwise(edges):
            cuts = start + 1 + np.flatnonzero(counts[start + 1 : end])
            before, after = count[cuts] - count[start], count[end] - count[cuts]
            jump = level(start, cuts) - level(cuts, end)
            gains[cuts] = jump**2 * before * after / (before + after)
        edges = sorted({*edges, int(gains.argmax())})
    return np.repeat(level(np.array(edges[:-1]), np.array(edges[1:])), np.diff(edges))


def _as_points(profile: FloatArray, lag: float) -> DailyCycle:
    jumps = np.flatnonzero(profile != np.roll(profile, 1))
    if 0 < len(jumps) <= max(_JUMPS) + 1:
        values = np.column_stack([profile[jumps - 1], profile[jumps]]).ravel()
        return DailyCycle(hours=(np.repeat(jumps, 2) / 60).tolist(), values=values.tolist())
    points = np.arange(0, _MINUTES, _MINUTES_PER_POINT)
    return DailyCycle(hours=((points + lag) / 60).tolist(), values=profile[points].tolist())
