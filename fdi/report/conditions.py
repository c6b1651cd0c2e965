"""The stretches in which silence did not mean health."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray

_MOST_STRETCHES = 1000


class Condition(IntEnum):
    """Of two that hold at once, the higher is recorded."""

    JUDGED = 0
    UNFAMILIAR = 1
    UNJUDGED = 2
    BLIND = 3
    SUSPENDED = 4
    SET_ASIDE = 5


LABELS = {
    Condition.UNFAMILIAR: "unfamiliar inputs",
    Condition.UNJUDGED: "no readings, or warming up",
    Condition.BLIND: "a monitor was blind",
    Condition.SUSPENDED: "suspended",
    Condition.SET_ASIDE: "set aside",
}
COLOURS = {
    Condition.UNFAMILIAR: "#8b5cf6",
    Condition.UNJUDGED: "#94a3b8",
    Condition.BLIND: "#111827",
    Condition.SUSPENDED: "#0e9384",
    Condition.SET_ASIDE: "#b4690e",
}


class Stretches:
    """Each condition's runs, as first and last sample number and time. Close ones merge if many."""

    def __init__(self) -> None:
        self.runs: dict[Condition, FloatArray] = {}

    def add(self, codes: NDArray[np.uint8], numbers: FloatArray, times: FloatArray) -> None:
        for kind in map(Condition, np.unique(codes[codes > 0]).tolist()):
            edges = np.flatnonzero(np.diff(codes == kind, prepend=False, append=False))
            first, last = edges[::2], edges[1::2] - 1
            new = np.column_stack([numbers[first], numbers[last], times[first], times[last]])
            runs = np.vstack([self.runs.get(kind, new[:0]), new])
            gaps = runs[1:, 0] - runs[:-1, 1]
            widest = np.argsort(-gaps, kind="stable")[: _MOST_STRETCHES - 1]
            starts = np.append(0, np.sort(widest[gaps[widest] > 1]) + 1)
            merged = runs[starts]
            merged[:, 1::2] = runs[np.append(starts[1:], len(runs)) - 1, 1::2]
            self.runs[kind] = merged
