"""The contract of a segmenter, which locates changes in a finished record."""

import heapq
from bisect import bisect, insort
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts.model import Plant
from fdi.contracts.plugin import Plugin
from fdi.errors import ConfigError

_NARROWEST_WINDOW = 64
_MOST_SWEEPS = 10


class Segmenter(Plugin):
    """Scores each row of a record as the first after a change. Write `curve`.

    `values` is the whole record, one period to a row, with NaN for what is missing.
    """

    role = "segmenter"

    def __init__(self, options: Any, plant: Plant, values: FloatArray) -> None:
        super().__init__(options)
        self.plant, self.values = plant, values

    def setup(self) -> None:
        """Work out the constants. Raise ConfigError if the options do not suit the plant."""

    def curve(self, start: int, stop: int) -> FloatArray:
        """For each of these rows, the score of one change there; NaN where there can be none."""
        raise NotImplementedError(f"{type(self).__name__} must define curve")

    def penalty_for(self, alpha: float) -> float:
        """The penalty at which a healthy record shows a change with probability `alpha` at most."""
        raise ConfigError(f"{self.kind!r} has no false-alarm level; give `penalty` or `changes`")

    def locate(self, count: int | None, penalty: float) -> list[tuple[int, float]]:
        """The rows and scores, in order, of `count` changes or else of those worth `penalty`.

        By default it is binary segmentation, seeded with windows of every width so that a short
        episode is not lost in a long record. Each change is then placed between its neighbours.
        """
        least = penalty if count is None else -np.inf
        edges, queue = [0, len(self.values)], list[tuple[float, int, int, int]]()

        def consider(start: int, stop: int) -> None:
            row, score = self._best(start, stop)
            if score > least:
                heapq.heappush(queue, (-score, row, start, stop))

        for window in _windows(len(self.values)) if count != 1 else [(0, len(self.values))]:
            consider(*window)
        while queue and len(edges) - 2 != count:
            _, row, start, stop = heapq.heappop(queue)
            place = bisect(edges, start)
            if edges[place] >= stop:  # no change found so far lies within its window
                consider(edges[place - 1], row)
                consider(row, edges[place])
                insort(edges, row)
        return self._refined(edges, least)

    def _refined(self, edges: list[int], least: float) -> list[tuple[int, float]]:
        """Each inner edge at its best row between its neighbours, if it scores over `least`."""
        for _ in range(_MOST_SWEEPS):
            found: list[tuple[int, float]] = []
            for stop in edges[2:]:
                row, score = self._best(found[-1][0] if found else 0, stop)
                if score > least:
                    found.append((row, score))
            before, edges = edges, [0, *(row for row, _ in found), len(self.values)]
            if edges == before:
                break
        return found

    def _best(self, start: int, stop: int) -> tuple[int, float]:
        scores = np.fmax(self.curve(start, stop), -np.inf)
        scores[0] = -np.inf  # a change needs something before it
        return start + int(scores.argmax()), float(scores.max())


def _windows(length: int) -> Iterator[tuple[int, int]]:
    """The whole record, then half-overlapping windows, each level a quarter as wide."""
    yield 0, length
    width = length // 4
    while width >= _NARROWEST_WINDOW:
        for start in range(0, length - width // 2, width // 2):
            yield start, min(start + width, length)
        width //= 4
