"""What faults leave on a residual: whether it lasts, and which faults leave the same."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import Fault, Residual
from fdi.detectability.results import FaultPair, Persistence

_LENGTHS = (256, 2048, 16_384)
_MOST_CELLS = 2**23
_NEGLIGIBLE = 1e-6
_SAME_DEGREES = 1e-3
_CLOSE_DEGREES = 5.0
_NOISE_LAGS = 16


@dataclass(frozen=True, eq=False)
class Trace:
    """The mean residual after a fault of size 1 begins, as samples × components."""

    fault: Fault
    rows: FloatArray

    @cached_property
    def _norms(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.rows, axis=1))

    @cached_property
    def persistence(self) -> Persistence:
        peak = self._norms.max()
        if peak == 0:
            return "none"
        if self.fault.profile in ("noise", "oscillation"):
            return "lasting"
        earlier, last = (part.max() for part in np.array_split(self._norms, 4)[2:])
        if last <= _NEGLIGIBLE * peak:
            return "transient"
        return "lasting" if last >= 0.99 * earlier else "unknown"

    @cached_property
    def slope(self) -> FloatArray:
        """By how much it grows with each sample in the end; zero if it levels off."""
        grows = self._norms[-1] > 1.5 * self._norms[: len(self.rows) // 2].max()
        return np.asarray((self.rows[-1] - self.rows[-2]) * grows)

    @property
    def duration(self) -> int:
        """How many samples hold nearly all of a transient's energy."""
        energy = np.cumsum(self._norms**2)
        return int(np.searchsorted(energy, 0.9999 * energy[-1])) + 1

    def between(self, start: int, stop: int) -> FloatArray:
        """These rows, continued along a straight line past the last one known."""
        if stop <= len(self.rows):
            return self.rows[start:stop]
        lags, last = np.arange(start, stop), len(self.rows) - 1
        return self.rows[np.minimum(lags, last)] + np.outer(np.maximum(lags - last, 0), self.slope)


def traces_on(residual: Residual, faults: Sequence[Fault]) -> list[Trace] | None:
    """Each fault's signature, followed until it settles or grows too long to hold."""
    if residual.signatures is None:
        return None
    longest = max(_MOST_CELLS // (len(faults) * residual.size), _LENGTHS[0])
    traces: list[Trace] = []
    for length in sorted({min(length, longest) for length in _LENGTHS}):
        with np.errstate(over="ignore", invalid="ignore"):
            rows = residual.signatures(faults, length)
        if not np.all(np.abs(rows) < 1e100):  # an unstable plant, seen directly
            break
        traces = [Trace(*pair) for pair in zip(faults, np.ascontiguousarray(rows), strict=True)]
        peaks = np.abs(rows).max(axis=(1, 2))
        movement = np.ptp(rows[:, length // 2 :], axis=1).max(axis=1)
        # A blank signature may only be waiting out a dead time.
        if np.all(movement < 0.1 * _NEGLIGIBLE * peaks):
            break
    return traces or None


def is_comparable(fault: Fault) -> bool:
    return fault.has_known_course or fault.profile == "noise"


def inseparable_pairs(by_monitor: Sequence[Sequence[Trace]]) -> tuple[FaultPair, ...]:
    """The faults that look alike on all these residuals at once, whatever their onset and size."""
    shapes = [
        _Shape(traces)
        for traces in zip(*by_monitor, strict=True)
        if is_comparable(traces[0].fault) and any(trace.persistence != "none" for trace in traces)
    ]
    pairs = (_compare(first, second) for first, second in combinations(shapes, 2))
    return tuple(pair for pair in pairs if pair is not None)


class _Shape:
    """One fault's traces side by side: their `course` from the first sign, and how they `end`."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        self.name, self.is_noise = traces[0].fault.name, traces[0].fault.profile == "noise"
        length = min(len(trace.rows) for trace in traces)
        rows = np.hstack([trace.rows[:length] for trace in traces])
        norms = np.linalg.norm(rows, axis=1)
        self.course = rows[np.argmax(norms > 1e-12 * norms.max()) :][: _LENGTHS[0]]
        slope = np.concatenate([trace.slope for trace in traces])
        level = np.concatenate([t.rows[-1] * (t.persistence != "transient") for t in traces])
        self.grows = bool(slope.any())
        self.end = slope if self.grows else level
        if self.is_noise:  # it shows only in the residual's autocovariance
            lags = range(_NOISE_LAGS)
            self.course = self.end = np.array([rows[k:].T @ rows[: length - k] for k in lags])


def _compare(first: _Shape, second: _Shape) -> FaultPair | None:
    if first.is_noise != second.is_noise:
        return None
    names, length = (first.name, second.name), min(len(first.course), len(second.course))
    if first.grows != second.grows or first.end.any() != second.end.any():
        return None
    angle = _degrees(first.end, second.end) if first.end.any() else 0.0
    if angle > _SAME_DEGREES:
        return FaultPair(names, "barely", angle) if angle < _CLOSE_DEGREES else None
    is_same = _degrees(first.course[:length], second.course[:length]) <= _SAME_DEGREES
    return FaultPair(names, "never" if is_same else "transient", 0.0)


def _degrees(first: FloatArray, second: FloatArray) -> float:
    """The angle between two lines, since a size may have either sign."""
    lengths = np.linalg.norm(first) * np.linalg.norm(second)
    cosine = abs(np.vdot(first, second)) / lengths if lengths else 0.0
    return float(np.degrees(np.arccos(min(cosine, 1.0))))
