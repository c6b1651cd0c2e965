"""Readings beside what a healthy plant would read, thinned so that no excursion is lost."""

from typing import NamedTuple, Protocol

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi.observations.timestamps import Times

NUMBER, TIME, MEASURED, EXPECTED, LOW, HIGH = range(6)
"""The first axis of points. The second has the columns, and the third the samples."""


class Forecast(Protocol):
    """What a healthy plant would have read, from the start of one result on."""

    sources: tuple[str, ...]
    """In words, each way that it has to tell."""

    def follow(self, values: FloatArray, times: Times | None, is_faulty: BoolArray) -> FloatArray:
        """Expected, low and high × each source's outputs × rows."""


class Curve(NamedTuple):
    """One column of points, on a plot's axis."""

    x: FloatArray
    measured: FloatArray
    expected: FloatArray
    low: FloatArray
    high: FloatArray


def excess(points: FloatArray) -> FloatArray:
    """Each reading's distance from the expected one, in half-widths of its band."""
    off = points[MEASURED] - points[EXPECTED]
    half = np.abs(np.where(off > 0, points[HIGH], points[LOW]) - points[EXPECTED])
    with np.errstate(all="ignore"):
        return np.asarray(np.clip(np.where(off == 0, 0, off / half), -1e6, 1e6))


class Window:
    """Each bin's two samples that are furthest below and above. Bins double as they run out."""

    def __init__(self, columns: int, bins: int) -> None:
        self._bins, self.width = bins, 2
        self._full = self._rest = np.zeros((HIGH + 1, columns, 0))

    def add(self, points: FloatArray) -> None:
        rest = np.concatenate([self._rest, points], axis=2)
        while self._full.shape[2] / 2 + rest.shape[2] / self.width > self._bins:
            self._full, self.width = _extremes(self._full, 4), 2 * self.width
        whole = rest.shape[2] - rest.shape[2] % self.width
        self._full = np.concatenate([self._full, _extremes(rest[..., :whole], self.width)], axis=2)
        self._rest = rest[..., whole:].copy()

    @property
    def points(self) -> FloatArray:
        """Two for each bin, in the order of time."""
        return np.concatenate([self._full, _extremes(self._rest, self.width)], axis=2)


def _extremes(points: FloatArray, group: int) -> FloatArray:
    count = points.shape[2]
    if group == 2 and count % 2 == 0:
        return points
    places = np.minimum(np.arange(count + -count % group), count - 1)
    found = excess(points)
    # With nothing expected, the readings' own peaks are kept.
    key = np.where(np.isnan(found), 1e-40 * points[MEASURED], found)[:, places]
    key = key.reshape(len(key), len(places) // group, group)
    low, high = np.nan_to_num(key, nan=np.inf).argmin(2), np.nan_to_num(key, nan=-np.inf).argmax(2)
    chosen = np.sort([low, high], axis=0).transpose(1, 2, 0) + np.arange(0, count, group)[:, None]
    return np.take_along_axis(points, places[chosen.reshape(1, len(key), -1)], axis=2)
