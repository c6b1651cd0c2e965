"""Taking daily cycles out of the signals.

The time of day is that of the detector's zone, or else of the sample's own. A sample with no time
comes one period after the last, so only the first needs one.
"""

from typing import Any

import numpy as np

from fdi.contracts import DailyCycle, Preprocessor, Rows
from fdi_plugins.numerics.identification.cycles import DAY, find_cycle


class DailyCycles(Preprocessor):
    """Subtracts what the local time of day adds to each signal.

        y = y − c(time of day)

    c is straight lines through the given points, round the clock, and an hour given twice is a
    jump. `simulate` adds it. Given three days or more, `fit` learns a smooth cycle or a shift
    pattern for each signal whose days agree beyond chance; three days show only a strong cycle.
    """

    kind = "daily_cycle"
    strict_state = True
    same_in_blocks = True
    needs_long_record = True

    class Options(Preprocessor.Options):
        signals: dict[str, DailyCycle] | None = None
        """By signal, the `hours` and `values` of its points. Left out, `fit` looks for them."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        if self.options.signals is not None or self.plant.period is None or healthy.times is None:
            return {}
        timed = ~np.isnat(healthy.times)
        local = healthy.times[timed].view(np.int64)
        cycles = (find_cycle(column[timed], local) for column in healthy.values.T)
        return {"signals": {n: c for n, c in zip(self.plant.signals, cycles, strict=True) if c}}

    def setup(self) -> None:
        cycles, self._curves = self.options.signals or {}, []
        for column, cycle in zip(self.plant.columns(cycles), cycles.values(), strict=True):
            hours = np.array([cycle.hours[-1] - 24, *cycle.hours, cycle.hours[0] + 24])
            values = np.array([cycle.values[-1], *cycle.values, cycle.values[0]])
            self._curves.append((column, hours, values))
        self.needs_times = bool(cycles)

    def process(self, rows: Rows) -> None:
        if rows.times is not None:
            now = rows.times.view(np.int64) % DAY / (DAY // 24)
            for column, hours, curve in self._curves:
                cells = rows.values[:, column]
                cells -= np.interp(now, hours, curve)

    def undo(self, rows: Rows) -> None:
        removed = Rows(np.zeros(rows.values.shape), rows.times)
        self.process(removed)
        rows.values -= removed.values

    def remarks(self) -> dict[str, str]:
        remarks = {}
        for name, cycle in (self.options.signals or {}).items():
            shape = "shift pattern" if len(set(cycle.hours)) < len(cycle.hours) else "cycle"
            remarks[name] = f"a daily {shape} spanning {np.ptp(cycle.values):.3g} is subtracted"
        return remarks
