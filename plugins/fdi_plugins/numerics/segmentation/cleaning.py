"""Taking out of a signal what is no change: growth in proportion, a season, outliers."""

import numpy as np
from scipy.ndimage import median_filter

from fdi.contracts import BoolArray, FloatArray

MEDIAN_TO_DEVIATION = 1.4826
_SPIKE_WINDOW, _SPREAD_WINDOW = 7, 21
_OUTLYING, _IN_BETWEEN = 3.5, 2.5  # in standard deviations
_FEWEST_STEPS_FOR_RESOLUTION, _LONGEST_FLICKER = 10, 10
_LONGEST_SEASON, _FEWEST_SEASONS = 31, 4
_PURE_TONE = 1e-3


def resolution(readings: FloatArray) -> float:
    """The step to which they are rounded. It is 0 unless they both repeat and flicker."""
    steps = np.abs(np.diff(readings))
    moves = np.flatnonzero(steps)
    if not _FEWEST_STEPS_FOR_RESOLUTION <= len(moves) < len(steps):
        return 0.0
    return float(steps[moves].min()) if np.median(np.diff(moves)) <= _LONGEST_FLICKER else 0.0


def local_spread(readings: FloatArray) -> FloatArray:
    """The noise's deviation around each reading, from differences, which a step hardly moves."""
    steps = np.diff(readings, prepend=readings[1])
    sizes = np.abs(steps - _running_median(steps, _SPREAD_WINDOW))
    return _running_median(sizes, _SPREAD_WINDOW) * MEDIAN_TO_DEVIATION / 2**0.5


def grows_in_proportion(readings: FloatArray) -> bool:
    """Whether the noise is steadier on a logarithmic scale, as that of a growth curve is."""
    if readings.min() <= 0 or readings.max() < 2 * readings.min():
        return False
    plain, logged = (np.abs(np.diff(each, 2)) for each in (readings, np.log(readings)))
    kept = plain <= np.quantile(plain, 0.9)  # or the steps would decide
    # Box and Cox: the geometric mean brings the logarithms to the readings' own scale.
    scale = np.exp(np.log(readings[1:-1][kept]).mean())
    return bool(scale * logged[kept].sum() < 0.95 * plain[kept].sum())


def without_season(signal: FloatArray, stride: int) -> FloatArray:
    """Less the cycle that best explains its differences, if that is there from end to end.

    One that comes or goes is a change, and stays.
    """
    rows = np.flatnonzero(~np.isnan(signal[stride:] - signal[:-stride])) + stride
    steps, n = signal[rows] - signal[rows - stride], len(rows)
    if n < 2 * _FEWEST_SEASONS:
        return signal
    lags = np.column_stack([steps[1:-1], steps[:-2]])
    if np.var(steps[2:] - lags @ np.linalg.lstsq(lags, steps[2:])[0]) < _PURE_TONE * np.var(steps):
        return signal  # two lags predict it, whereas a period a little off would leave beats
    steps = np.clip(steps, *np.quantile(steps, [0.01, 0.99]))
    steps -= steps.mean()
    parts = np.arange(_FEWEST_SEASONS) * n // _FEWEST_SEASONS
    before, best, least = np.add.reduceat(steps**2, parts), signal, 0.0
    for period in range(2, min(_LONGEST_SEASON, n // _FEWEST_SEASONS) + 1):
        phases = np.arange(len(signal)) // stride % period
        counts = np.bincount(phases[rows], minlength=period)
        profile = np.bincount(phases[rows], steps, period) / np.maximum(counts, 1)
        after = np.add.reduceat((steps - profile[phases[rows]]) ** 2, parts)
        if np.all(after < 0.8 * before):
            # Twice Schwarz's price, since differencing colours the noise.
            criterion = n * np.log(after.sum() / before.sum() + 1e-20) + 2 * period * np.log(n)
            if criterion < least:
                best, least = signal - np.cumsum(profile - profile.mean())[phases], criterion
    return best


def without_outliers(readings: FloatArray, least_spread: float) -> FloatArray:
    """NaN for spikes of up to three readings, and for those on the way from one level to another.

    A spike is far from the running median (Hampel's filter), which follows steps and ramps. The
    spread is the largest nearby, so that the first readings of a louder stretch are kept.
    """
    spread = local_spread(readings)
    padded = np.pad(spread, _SPREAD_WINDOW // 2, mode="edge")
    nearby = np.max([padded[: len(spread)], spread, padded[-len(spread) :]], axis=0)
    limit = _OUTLYING * np.maximum(nearby, max(float(np.median(spread)), least_spread))
    slopes = _running_median(np.diff(readings, prepend=readings[1]), _SPREAD_WINDOW)
    # At either end the window is one-sided, so the slope there must not count as a deviation.
    ends = np.r_[: _SPIKE_WINDOW // 2, -(_SPIKE_WINDOW // 2) : 0] % len(readings)
    limit[ends] += _SPIKE_WINDOW // 2 * np.abs(slopes[ends])
    far = np.abs(readings - _running_median(readings, _SPIKE_WINDOW)) > limit
    return np.where(far | _in_between(readings, slopes, least_spread), np.nan, readings)


def _in_between(readings: FloatArray, slopes: FloatArray, least_spread: float) -> BoolArray:
    """Far above the five before and far below the five after, or the reverse.

    A step that takes a few rows would otherwise count twice.
    """
    medians = np.pad(_running_median(readings, 5), 3, mode="edge")
    before, after = readings - medians[:-6] - 3 * slopes, medians[6:] - readings - 3 * slopes
    spread = _running_median(np.abs(before), 3 * _SPREAD_WINDOW) * MEDIAN_TO_DEVIATION
    limit = _IN_BETWEEN * np.maximum(spread, least_spread)
    found = (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) > limit)
    found[:5] = found[-5:] = False
    return np.asarray(found)


def _running_median(values: FloatArray, window: int) -> FloatArray:
    """Near either end it is the median of the nearest whole window."""
    half = min(window, len(values) - 1) // 2
    medians = median_filter(values, 2 * half + 1)
    return np.pad(medians[half : len(values) - half], half, mode="edge")
