"""For each episode, the tags that were most off, around its own time."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.report.bands import EXPECTED, HIGH, MEASURED, NUMBER, Window, excess
from fdi.report.episodes import AlarmEpisode

MOST_EPISODES, MOST_TAGS = 200, 4
_BINS, _FEWEST_AROUND, _MOST_BEFORE, _MOST_AFTER, _MOST_CELLS_KEPT = 160, 30, 2000, 300, 2**17
# A tag is shown if it is out of its band for this share of the episode, or if no other is.
_OFTEN = 0.1
_VISIBLE, _SMOOTHING = 0.06, 9


class Exhibit(NamedTuple):
    column: int
    points: FloatArray
    severity: float
    share_outside: float
    measured: float
    expected: float
    distance: float
    """The means while it was off."""

    @property
    def is_lost_in_its_range(self) -> bool:
        """Whether the signal moves so much more than it is off that only a difference shows it."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            off = np.nanquantile(np.abs(self.points[MEASURED] - self.points[EXPECTED]), 0.75)
            whole = np.nanmax(self.points[MEASURED]) - np.nanmin(self.points[MEASURED])
            most = np.nanmax(np.abs(self.points[MEASURED] - self.points[EXPECTED]))
        return bool(off < _VISIBLE * whole and most < whole / 2)

    def as_drawn(self) -> FloatArray:
        points = self.points.copy()
        if self.is_lost_in_its_range:
            points[MEASURED:] -= self.points[EXPECTED]
        return points


@dataclass
class _Gathering:
    episode: AlarmEpisode
    window: Window
    until: int
    """The number of the first sample that the window lacks."""
    summed_until: int
    sums: FloatArray


class Evidence:
    """It is kept for the worst episodes and the latest. A column is one view of an output."""

    def __init__(self, outputs: tuple[str, ...], columns: int) -> None:
        self._outputs = outputs
        self._recent = np.zeros((HIGH + 1, columns, 0))
        self._kept = min(_MOST_BEFORE, max(_MOST_CELLS_KEPT // columns, 2 * _FEWEST_AROUND))
        self._open: dict[int, _Gathering] = {}
        self._done: dict[int, list[Exhibit]] = {}
        self._last_begun = 0

    def add(self, points: FloatArray, episodes: list[AlarmEpisode], last: int) -> None:
        """`episodes` are as they stand at sample `last`, which may lie beyond these points."""
        points = np.concatenate([self._recent, points], axis=2)
        first, end = int(points[NUMBER, 0, 0]), int(points[NUMBER, 0, -1]) + 1
        for episode in (e for e in episodes if e.number > self._last_begun):
            begin, stop = episode.samples(first, last)
            start = max(
                begin - int(np.clip((stop - begin) // 3, _FEWEST_AROUND, _MOST_BEFORE)), first
            )
            if start >= end:
                break
            self._last_begun = episode.number
            window, sums = Window(points.shape[1], _BINS), np.zeros((7, points.shape[1]))
            self._open[episode.number] = _Gathering(episode, window, start, begin, sums)
        for number, own in list(self._open.items()):
            begin, stop = own.episode.samples(first, last)
            wanted = stop + int(np.clip((stop - begin) // 4, _FEWEST_AROUND, _MOST_AFTER))
            own.window.add(points[..., max(own.until - first, 0) : max(wanted - first, 0)])
            _sum_up(points[..., max(own.summed_until - first, 0) : max(stop - first, 0)], own.sums)
            own.until = max(own.until, min(wanted, end))
            own.summed_until = max(own.summed_until, min(stop, end))
            if wanted <= end and own.episode is not episodes[-1]:
                self._done[number] = self._exhibits(self._open.pop(number))
        self._recent = points[..., -self._kept :].copy()
        self._done = {n: self._done[n] for n in _worst_first(self._done)[:MOST_EPISODES]}

    def exhibits(self, latest: AlarmEpisode | None) -> dict[int, list[Exhibit]]:
        """By episode, the worst first. `latest` may have a verdict that was still open."""
        found = dict(self._done)
        for number, own in self._open.items():
            found[number] = self._exhibits(
                own, latest if latest and latest.number == number else None
            )
        return {number: found[number] for number in _worst_first(found)}

    def _exhibits(self, own: _Gathering, final: AlarmEpisode | None = None) -> list[Exhibit]:
        with np.errstate(invalid="ignore"):
            severity, share = own.sums[1:3] / own.sums[0]
            measured, expected, distance = own.sums[4:] / own.sums[3]
        points, episode = own.window.points, final or own.episode
        if not points.shape[2]:
            return []
        best: dict[str, int] = {}
        for column in np.argsort(-np.nan_to_num(severity), kind="stable").tolist():
            best.setdefault(self._outputs[column % len(self._outputs)], column)
        off = [name for name, column in best.items() if share[column] >= _OFTEN]
        off = off or [name for name, column in best.items() if share[column] > 0][:2]
        own.episode.off = episode.off = off[:MOST_TAGS]
        shown = dict.fromkeys([*(name for name in episode.suspects if name in best), *off]) or best
        return [
            Exhibit(
                c,
                points[:, c].copy(),
                np.nan_to_num(severity[c]) * own.sums[0, c],
                share[c],
                measured[c],
                expected[c],
                distance[c],
            )
            for c in map(best.__getitem__, list(shown)[: MOST_TAGS if off else 2])
        ]


def _sum_up(points: FloatArray, sums: FloatArray) -> None:
    from scipy.ndimage import uniform_filter1d

    signed = excess(points)
    size = np.abs(signed)
    is_known = ~np.isnan(size)
    # The logarithm lets a lasting offset outweigh one wild reading.
    sums[:3] += [np.sum(t, axis=1, where=is_known) for t in (is_known, np.log1p(size**2), size > 1)]
    # Only the readings beyond the band would overstate an offset, so those among them count too.
    lately = uniform_filter1d(np.clip(np.nan_to_num(signed), -1, 1), _SMOOTHING, axis=1)
    is_off = (size > 1) | (is_known & (lately * np.sign(signed) > 0.5))
    terms = is_off, points[MEASURED], points[EXPECTED], np.abs(points[MEASURED] - points[EXPECTED])
    sums[3:] += [np.sum(term, axis=1, where=is_off) for term in terms]


def _worst_first(exhibits: dict[int, list[Exhibit]]) -> list[int]:
    return sorted(exhibits, key=lambda n: -max((e.severity for e in exhibits[n]), default=0))
