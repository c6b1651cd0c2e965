"""Every tag against time: how far it was out of its healthy band."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray
from fdi.report.bands import excess
from fdi.report.plot_data import PlotData

LEVELS = (1, 2, 4, 8)
"""In half-widths of the band."""
REDS = ("#f6c9c0", "#ec8f7f", "#d6483a", "#8f1313")
BLUES = ("#c3daf2", "#84b1e0", "#3a78c2", "#123f85")
_BINS_PER_SPECK = 1000


class Overview(NamedTuple):
    tags: list[str]
    """Those that were ever out, worst first."""
    levels: NDArray[np.int8]
    """Tags × bins: how many of LEVELS it passed, negative if it was low."""
    left: FloatArray
    right: FloatArray
    uncompared: int
    """How many tags never had both a reading and an expected value."""


def overview(data: PlotData, spans: list[tuple[float, float, float]]) -> Overview:
    outputs, points = data.outputs, data.whole.points
    x = data.axis(points).reshape(points.shape[1], -1, 2)
    left, last = x.min(axis=(0, 2), initial=np.inf), x.max(axis=(0, 2), initial=-np.inf)
    pace = float(np.median(np.diff(left))) if len(left) > 1 else data.step
    right = np.minimum(np.append(left[1:], np.inf), np.maximum(last + data.step, left + 1.5 * pace))
    found = excess(points).reshape(len(data.sources), len(outputs), len(left), 2)
    is_unknown, found = np.isnan(found).all(axis=(0, 2, 3)), np.nan_to_num(found)
    high, low = found.max(axis=(0, 3)), found.min(axis=(0, 3))
    signed = np.where(high >= -low, high, low)
    is_in_episode = np.zeros(len(left), bool)
    for onset, _, end in spans:
        is_in_episode |= (right >= onset) & (left <= end)
    # The furthest of many healthy samples is often a little outside a band of three deviations.
    by_chance = np.sqrt(2 * np.log(_BINS_PER_SPECK * data.whole.width)) / 3
    signed[np.abs(signed) < np.where(is_in_episode & (data.whole.width <= 8), 1, by_chance)] = 0
    levels = (np.sign(signed) * np.searchsorted(LEVELS, np.abs(signed))).astype(np.int8)
    badness = (np.log1p(np.abs(signed)) * (levels != 0)) @ np.where(is_in_episode, 1, 0.1)
    order = [i for i in np.argsort(-badness, kind="stable") if badness[i] > 0]
    return Overview([outputs[i] for i in order], levels[order], left, right, int(is_unknown.sum()))
