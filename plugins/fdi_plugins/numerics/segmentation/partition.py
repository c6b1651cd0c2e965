"""The set of changes whose segments cost least in all."""

from collections.abc import Callable

import numpy as np

from fdi.contracts import BoolArray, FloatArray, IntArray, Segmenter

LONGEST_EXACT = 2000
"""Up to this many rows with readings, every set of changes is tried."""
SHORTLIST_PENALTY = 0.6
"""The share of the penalty that puts a row on a longer record's shortlist."""
_SPARE_PLACES = 4
_FIRM_CHANGES_SPANNED = 3

Costs = Callable[[int, int], FloatArray]


class Partitioner(Segmenter):
    """A segmenter whose evidence is a sum of the segments' costs. Write `costs`."""

    def costs(self, start: int, stop: int, backwards: bool) -> FloatArray:
        """The cost of the first 0, 1, 2 … of these rows as one segment, or of the last.

        It is −log likelihood, and infinite where they are too few.
        """
        raise NotImplementedError

    def curve(self, start: int, stop: int) -> FloatArray:
        before, after = self.costs(start, stop, False), self.costs(start, stop, True)
        split = (before + after[::-1])[:-1]
        is_possible = np.isfinite(split) & self._has_reading(start, stop)
        return np.where(is_possible, before[-1], np.nan) - split

    def locate(self, count: int | None, penalty: float) -> list[tuple[int, float]]:
        length = len(self.values)
        places = np.flatnonzero(self._has_reading(0, length))[1:]
        firm = places[:0]
        if count == 1:  # the top of the curve is exact at any length
            return self.greedy(count, penalty)
        if len(places) >= LONGEST_EXACT:
            places, firm = self._shortlist(count, penalty)
        edges = np.concatenate([[0], places, [length]])
        # Bounding how far back a segment may start keeps the work in proportion to the length.
        limits = np.concatenate([np.zeros(_FIRM_CHANGES_SPANNED + 1, dtype=int), firm])
        earliest = edges.searchsorted(limits[firm.searchsorted(edges)])
        rows = best_set(lambda a, b: self.costs(a, b, True), edges, earliest, count, penalty)
        return self._refined([0, *rows, length], penalty if count is None else -np.inf)

    def greedy(self, count: int | None, penalty: float) -> list[tuple[int, float]]:
        """As `locate`, by seeded binary segmentation."""
        return super().locate(count, penalty)

    def _shortlist(self, count: int | None, penalty: float) -> tuple[IntArray, IntArray]:
        """More rows than are wanted, and those among them that the greedy search would keep."""
        found = self.greedy(count and 2 * count + _SPARE_PLACES, SHORTLIST_PENALTY * penalty)
        rows, scores = np.reshape(found, (-1, 2)).T
        wanted = np.sum(scores > penalty) if count is None else count
        return rows.astype(int), np.sort(rows[np.argsort(-scores)[:wanted]]).astype(int)

    def _has_reading(self, start: int, stop: int) -> BoolArray:
        outputs = self.values[start:stop, len(self.plant.inputs) :]
        return np.asarray(~np.isnan(outputs).all(axis=1))


def best_set(
    costs: Costs, edges: IntArray, earliest: IntArray, count: int | None, penalty: float
) -> list[int]:
    """The `count` inner `edges`, or as many as fit, or else any number at `penalty` each.

    `costs(start, stop)[n]` is the cost of the n rows before `stop`, and a segment that ends at
    edge j starts at edge `earliest[j]` or later. With a penalty this is optimal partitioning
    (Jackson and others, 2005). With a count it keeps a total for each number of segments (Bellman).
    """
    step = int(count is not None)
    totals = np.full((1 if count is None else count + 2, len(edges)), np.inf)
    previous = np.zeros(totals.shape, dtype=int)
    totals[0, 0] = 0.0
    for j in range(1, len(edges)):
        starts = slice(earliest[j], j)
        last = costs(int(edges[earliest[j]]), int(edges[j]))[edges[j] - edges[starts]]
        options = totals[: len(totals) - step, starts] + last
        previous[step:, j] = earliest[j] + options.argmin(axis=1)
        totals[step:, j] = options.min(axis=1) + (0.0 if step else penalty)
    number = int(np.flatnonzero(np.isfinite(totals[:, -1])).max(initial=0))
    rows, j = list[int](), previous[number, -1]
    while j > 0:
        rows.append(int(edges[j]))
        number -= step
        j = previous[number, j]
    return rows[::-1]
