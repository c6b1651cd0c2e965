"""What kind of signal a healthy record shows a tag to be."""

from dataclasses import dataclass

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray

_MOST_ROWS = 200_000
_IMPOSSIBLE, _LONGEST_GLITCH = 30.0, 10
_SHORTEST_SWITCH_RUN = 20
_STRAIGHT, _STRAIGHT_SHARE = 0.05, 0.4
# A random walk of any length shows about 4 independent levels, and over 10 one time in twenty.
_LEVELS_OF_A_STEADY_TAG = 10.0


@dataclass(frozen=True)
class Traits:
    """`resolution` is the smallest step between readings, and `noise` their usual change.

    `real_points` counts the corners of a tag that a historian drew as straight lines.
    `levels` is how many independent looks at its level the record gives.
    """

    count: int
    resolution: float = 0.0
    noise: float = 0.0
    is_switch: bool = False
    real_points: int | None = None
    levels: float = np.inf

    @property
    def is_constant(self) -> bool:
        return self.resolution == 0

    @property
    def is_rounded(self) -> bool:
        return self.resolution > self.noise / 2 and self.real_points is None

    @property
    def drifts(self) -> bool:
        return self.levels < _LEVELS_OF_A_STEADY_TAG


def survey(column: FloatArray) -> Traits:
    column = np.ascontiguousarray(column)
    readings = column[~np.isnan(column)]
    distinct = np.unique(readings[:_MOST_ROWS])
    if len(distinct) < 3:
        distinct = np.unique(readings)
    if len(distinct) < 2:
        return Traits(len(readings))
    steps = np.diff(readings)
    moves = int(np.count_nonzero(steps))
    longest_away = _longest_run(readings != np.median(readings))
    is_switch = len(distinct) == 2 and len(readings) >= _SHORTEST_SWITCH_RUN * moves
    return Traits(
        count=len(readings),
        resolution=float(np.diff(distinct).min()),
        noise=float(np.sqrt(np.mean(steps**2) / 2)),
        is_switch=is_switch and longest_away >= _SHORTEST_SWITCH_RUN,
        real_points=_real_points(readings),
        levels=independent_levels(readings),
    )


def independent_levels(readings: FloatArray) -> float:
    """The record's length over its correlation time, summed until the correlation first ends."""
    from statsmodels.tsa.stattools import acovf

    group = -(-len(readings) // 4096)
    means = readings[: len(readings) // group * group].reshape(-1, group).mean(axis=1)
    covariances = acovf(means, fft=True)
    lasting = covariances[: np.argmax(covariances <= 0)].sum()
    return float(len(means) * readings.var() / max(2 * lasting - means.var(), 1e-300))


def impossible_readings(column: FloatArray) -> BoolArray:
    """Brief runs absurdly far outside the tag's range: the sentinels of a logger."""
    column = np.ascontiguousarray(column)
    sample = column[:: len(column) // _MOST_ROWS + 1]
    if np.sum(~np.isnan(sample)) < 100:
        return np.zeros(len(column), dtype=bool)
    low, high = np.nanquantile(sample, [0.02, 0.98])
    reach = _IMPOSSIBLE * (high - low) if high > low else np.inf
    is_far = (column < low - reach) | (column > high + reach)
    return np.asarray(is_far & (_longest_run(is_far) <= _LONGEST_GLITCH))


def _real_points(readings: FloatArray) -> int | None:
    signs = np.sign(np.diff(readings))
    signs = signs[signs != 0]
    # An export's rounding bends a gentle line, which then looks straight only in longer strides.
    is_smooth = len(signs) > 10 and np.mean(signs[1:] != signs[:-1]) < 0.02
    for stride in (1, 8, 64) if is_smooth else (1,):
        steps = np.diff(readings[::stride])
        size = np.maximum(np.abs(steps[1:]), np.abs(steps[:-1]))
        bends = np.abs(np.diff(steps)) > _STRAIGHT * size
        # A smooth curve bends a little everywhere; a drawn line only at corners, or by rounding.
        turns = np.abs(np.diff(readings, 2))
        has_corners = (
            np.median(turns) <= turns.mean() / 3 or len(np.unique(turns.round(9))) < len(turns) / 10
        )
        if has_corners and np.sum(size > 0) >= 10 and np.mean(~bends[size > 0]) >= _STRAIGHT_SHARE:
            return int(bends.sum()) + 2
    return None


def _longest_run(flags: BoolArray) -> int:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
