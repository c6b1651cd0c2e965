"""Models for the tags that a plain regression gets wrong: drifting, sparse and interpolated."""

import numpy as np

from fdi.contracts import DataError, FloatArray, survey
from fdi_plugins.numerics.identification.arx import held

_SMOOTHINGS = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
_LONGEST_BRIDGED_GAP = 10
_INPUT_MEMORIES = (0.0, 0.9, 0.97, 0.99)


def off_level(column: FloatArray, smoothing: float) -> FloatArray:
    """Each reading less the tag's level: its exponentially smoothed past."""
    from scipy.signal import lfilter

    steps, rows = np.diff(held(column), prepend=held(column)[0]), np.flatnonzero(~np.isnan(column))
    steps[rows[1:][np.diff(rows) > _LONGEST_BRIDGED_GAP]] = 0
    return np.where(np.isnan(column), np.nan, lfilter([1.0], [1.0, -smoothing], steps))


def best_smoothing(column: FloatArray) -> float:
    return min(_SMOOTHINGS, key=lambda weight: float(np.nanmean(off_level(column, weight) ** 2)))


def follows_inputs(column: FloatArray, inputs: FloatArray) -> bool:
    """Whether lagged inputs account for nearly all of a tag's wandering."""
    from scipy.signal import lfilter

    moving = [held(u) - held(u)[0] for u in inputs.T if np.nanmax(u) > np.nanmin(u)]
    if not moving:
        return False
    lagged = [lfilter([1 - pole], [1, -pole], u) for u in moving for pole in _INPUT_MEMORIES]
    starts = [pole ** np.arange(len(column)) for pole in (1.0, *_INPUT_MEMORIES[1:])]
    present = ~np.isnan(column)
    regressors, target = np.column_stack(lagged + starts)[present], column[present]
    target = target - target.mean()
    return bool(
        np.var(target - regressors @ np.linalg.lstsq(regressors, target)[0]) < 0.05 * np.var(target)
    )


def is_sparse(column: FloatArray, rows_with_data: int) -> bool:
    rows = np.flatnonzero(~np.isnan(column))
    return len(rows) < rows_with_data / 2 or float(np.mean(np.diff(rows) == 1)) < 0.5


def lone_model(column: FloatArray, name: str, *, drifts: bool) -> tuple[float, float]:
    """The pole and the noise variance, for one period, of a centred tag on its own."""
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) < 3:
        raise DataError(f"{name!r} has too few healthy values to learn from")
    readings, gaps = column[rows], np.diff(rows)
    spacing = float(np.median(gaps))
    near = gaps <= 2 * spacing
    if drifts:
        return 0.0, float(np.mean(np.diff(readings)[near] ** 2 / gaps[near]))
    variance = float(np.mean(readings**2))
    # Straight lines between real points are no dynamics, so such a tag is judged by its level.
    if variance == 0 or survey(column).real_points is not None:
        return 0.0, variance
    correlation = np.clip(np.mean((readings[1:] * readings[:-1])[near]) / variance, 0, 0.999)
    pole = float(correlation ** (1 / spacing)) if correlation > 3 / np.sqrt(len(rows)) else 0.0
    return pole, variance * (1 - pole**2)
