"""A constant taken from a signal's readings."""

import numpy as np
from pydantic import Field

from fdi.contracts import Preprocessor, Rows


class Offset(Preprocessor):
    """Subtracts a constant from each named signal, as after a sensor was zeroed anew.

        y = y − offset

    `fdi accept --state` adds it for a sensor that has come to read differently.
    """

    kind = "offset"
    strict_state = True
    same_in_blocks = True

    class Options(Preprocessor.Options):
        signals: dict[str, float] = Field(default_factory=dict)
        """By signal, what it reads too high, in its own units."""

    options: Options

    def setup(self) -> None:
        self._offsets = np.zeros(len(self.plant.signals))
        self._offsets[self.plant.columns(self.options.signals, "signals")] = [
            *self.options.signals.values()
        ]
        self.is_idle = not self.options.signals

    def process(self, rows: Rows) -> None:
        rows.values -= self._offsets

    def undo(self, rows: Rows) -> None:
        rows.values += self._offsets
