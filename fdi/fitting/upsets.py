"""Finding the brief stretches of a healthy record that are far unlike all the rest."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fdi._util.arrays import FloatArray, IntArray
from fdi.fitting.healthy_record import HealthyRecord
from fdi.models.signal_traits import independent_levels

_MOST_SHARE, _FEWEST_ROWS, _FEW_LEVELS = 0.03, 200, 60
# In a longer record, an upset is too small a part to move the limits.
_MOST_CELLS = 6_000_000
_STEPS, _RIDGE = 4, 1e-3
_MEMORIES, _ROWS_PER_FEATURE, _MOST_FEATURES = (3.0, 12.0), 20, 200
_SMOOTHING, _TIMES_THE_REST, _LEAST_DEVIATIONS = 5, 3.0, 6.0


class Upset(NamedTuple):
    rows: slice
    signal: str


def drop_upsets(record: HealthyRecord, outputs: tuple[str, ...]) -> dict[str, tuple[int, int]]:
    """Blank them in the record. Gives each in words, with its first and last row in the tables."""
    taken = np.flatnonzero(~np.isnan(record.values).all(axis=1))
    if len(taken) < _FEWEST_ROWS or record.values.size > _MOST_CELLS:
        return {}
    values, said = pd.DataFrame(record.values[taken]), dict[str, tuple[int, int]]()
    scaled = ((values - values.mean()) / (values.std() + 1e-300)).ffill().bfill().fillna(0)
    views = [_static_residuals(scaled.to_numpy())]
    n_features = (1 + len(_MEMORIES)) * values.shape[1]
    if n_features <= min(len(taken) / _ROWS_PER_FEATURE, _MOST_FEATURES):
        views.append(_lagged_residuals(scaled))
    residuals = np.hstack([np.where(values.isna(), 0, own)[:, -len(outputs) :] for own in views])
    for upset in _find(residuals, outputs * len(views)):
        rows = taken[upset.rows]
        said.update([_described(rows, upset.signal, record)])
        record.values[rows] = np.nan
    return said


def _static_residuals(values: FloatArray) -> FloatArray:
    """Each signal given the others, by a fit to all but the oddest rows (Rousseeuw's C-steps)."""
    kept = values
    for _ in range(_STEPS):
        centred = values - kept.mean(axis=0)
        pulls = centred @ _precision(kept)
        oddness = np.sum(pulls * centred, axis=1)
        kept = values[oddness <= np.quantile(oddness, 1 - 1.5 * _MOST_SHARE)]
    return np.asarray(pulls)


def _lagged_residuals(values: pd.DataFrame) -> FloatArray:
    """Each signal given the others and their recent means, or it could hide among transients."""
    features = np.hstack([values, *(values.ewm(alpha=1 / memory).mean() for memory in _MEMORIES)])
    precision = _precision(features)
    # Each signal's own columns, which are all left out of its prediction.
    own = np.arange(features.shape[1]).reshape(-1, values.shape[1]).T
    first = np.linalg.inv(precision[own[:, :, None], own[:, None, :]])[:, 0]
    weights = np.einsum("fib,ib->fi", precision[:, own], first)
    return np.asarray((features - features.mean(axis=0)) @ weights)


def _precision(values: FloatArray) -> FloatArray:
    covariance = np.atleast_2d(np.cov(values.T))
    return np.asarray(np.linalg.inv(covariance + _RIDGE * np.eye(len(covariance))))


def _find(residuals: FloatArray, names: tuple[str, ...]) -> list[Upset]:
    """Each signal's worst stretch, if it is several times all else in that signal.

    What comes twice is a habit of the plant, and the limits must allow for it.
    """
    from scipy.ndimage import median_filter

    longest, found = int(_MOST_SHARE * len(residuals)), []
    for name, column in zip(names, residuals.T, strict=True):
        sizes = median_filter(np.abs(column), _SMOOTHING)
        peak = int(sizes.argmax())
        first = max(peak - longest, 0)
        rest = np.delete(sizes, slice(first, peak + longest))
        usual = max(rest.max(), _LEAST_DEVIATIONS / _TIMES_THE_REST * np.sqrt(np.mean(rest**2)))
        if not sizes[peak] > _TIMES_THE_REST * usual > 0:
            continue
        # The extremes of what wanders slowly differ more by chance.
        slowness = min(_FEW_LEVELS / independent_levels(rest), 1) if np.ptp(rest) else 0
        if sizes[peak] < _TIMES_THE_REST * usual * (1 + slowness):
            continue
        start, end = first + np.flatnonzero(sizes[first : peak + longest] > usual)[[0, -1]]
        if end - start < longest:
            rows = slice(max(start - _SMOOTHING, 0), end + _SMOOTHING + 1)
            found.append((sizes[peak] / usual, Upset(rows, name)))

    upsets, is_upset = [], np.zeros(len(residuals), dtype=bool)
    for _, upset in sorted(found, key=lambda pair: -pair[0]):
        with_it = is_upset.copy()
        with_it[upset.rows] = True
        if not is_upset[upset.rows].any() and with_it.sum() <= 1.5 * longest:
            upsets.append(upset)
            is_upset = with_it
    return sorted(upsets, key=lambda upset: upset.rows.start)


def _described(rows: IntArray, signal: str, record: HealthyRecord) -> tuple[str, tuple[int, int]]:
    """With the rows' numbers in the user's tables, and their times if they have any."""
    inside = np.flatnonzero((record.rows >= rows[0]) & (record.rows <= rows[-1]))
    first, last = record.samples[inside[[0, -1]]]
    times = record.times[record.rows[inside[[0, -1]]]].astype("datetime64[s]")
    when = "" if np.isnat(times).any() else f" ({times[0]} to {times[1]})".replace("T", " ")
    return f"rows {first:,} to {last:,}{when}, an upset that shows most in {signal}", (
        int(first),
        int(last),
    )
