"""Angles that wrap."""

from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import FloatArray, Options, Preprocessor, Rows

_CIRCLES = ((0.0, 360.0), (-180.0, 360.0), (0.0, 2 * np.pi), (-np.pi, 2 * np.pi))
_NEAR_THE_END, _BINS, _FEWEST_VALUES = 0.03, 36, 20


class Circle(Options):
    """How one angle is logged, and where it is better cut."""

    start: float = 0.0
    """The least reading, such as 0 or −180."""
    turn: float = Field(360.0, gt=0)
    """A full turn."""
    cut: float
    """A direction that the angle seldom takes. Readings below it gain a turn."""


class Angle(Preprocessor):
    """Moves the jump in a wrapping angle to the direction that it takes least often.

        y = y + turn    if y < cut

    A heading that hovers about north then reads 355, 365 and not 355, 5. `fit` takes a signal for
    an angle if it comes close to both ends of a circle in degrees or radians, never passes them,
    and either jumps between them or clusters about them. One that turns right round still jumps
    once a turn, which widens its limits.
    """

    kind = "angle"
    strict_state = True
    same_in_blocks = True

    class Options(Preprocessor.Options):
        signals: dict[str, Circle] | None = None
        """By signal: its `cut`, its least reading `start` (0) and a full `turn` (360). Left out,
        `fit` finds them."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None:
            return {}
        pairs = zip(self.plant.signals, healthy.values.T, strict=True)
        return {"signals": {name: own for name, column in pairs if (own := _circle_of(column))}}

    def setup(self) -> None:
        signals = self.options.signals or {}
        self._circles = list(zip(self.plant.columns(signals), signals.values(), strict=True))
        self.is_idle = not signals

    def process(self, rows: Rows) -> None:
        for column, circle in self._circles:
            readings = rows.values[:, column]
            readings[readings < circle.cut] += circle.turn

    def undo(self, rows: Rows) -> None:
        for column, circle in self._circles:
            values = rows.values[:, column]
            values[values >= circle.start + circle.turn] -= circle.turn

    def remarks(self) -> dict[str, str]:
        return dict.fromkeys(self.options.signals or (), "is an angle that wraps")


def _circle_of(column: FloatArray) -> Circle | None:
    readings = column[~np.isnan(column)]
    if len(readings) < _FEWEST_VALUES:
        return None
    for start, turn in _CIRCLES:
        turns = (readings - start) / turn
        if not (-1e-4 <= turns.min() < _NEAR_THE_END and 1 - _NEAR_THE_END < turns.max() <= 1.0001):
            continue
        counts = np.histogram(turns.clip(0, 1), _BINS, (0, 1))[0]
        # A wide kernel finds the middle of the emptiest arc, and not merely an empty bin.
        apart = np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) * 2 * np.pi / _BINS
        cut = (int(np.argmin(np.exp(6 * np.cos(apart)) @ counts)) + 0.5) / _BINS
        moved = turns + (turns < cut)
        is_smoother = np.sum(np.diff(moved) ** 2) < 0.7 * np.sum(np.diff(turns) ** 2)
        if len(np.unique(readings)) >= _FEWEST_VALUES and (
            is_smoother or moved.var() < turns.var() / 4
        ):
            return Circle(start=start, turn=turn, cut=start + cut * turn)
    return None
