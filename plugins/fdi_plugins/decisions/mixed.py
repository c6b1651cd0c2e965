"""Hinkley's stopping time with Willsky's estimate of the size."""

import numpy as np
from pydantic import Field

from fdi.contracts import Change, FloatArray
from fdi_plugins.decisions.page_hinkley import PageHinkley
from fdi_plugins.numerics.glr.signatures import match, visible_signatures


class Mixed(PageHinkley):
    """Alarms as `page_hinkley` does, and then estimates the fault, onset and size as `glr` does.

        g = max(0, g + z − shift/2)
        size = Σ ρ′z / Σ ρ′ρ,  at the fault and onset with the largest (Σ ρ′z)² / Σ ρ′ρ

    ρ is the fault's signature, which the residual must know. The search runs only at an alarm, so
    the `window` costs little and has no bearing on the threshold: make it longer than the slowest
    detection that you expect. With `kalman` and `after_alarm = "adapt"`, the estimate corrects the
    filter.

    The "mixed" algorithm of Basseville and Benveniste (1983), in section 3.2 of Basseville (1988).

    >>> import fdi
    >>> rule = {"kind": "mixed", "threshold": 4}
    >>> detector = fdi.load({"signals": {"outputs": ["y"]}, "monitors": [{"decision": rule}]})
    >>> (alarm,) = detector.run([0, 0.6, 0.6, 2, 2, 2, 2]).alarms
    >>> alarm.index, alarm.onset_index
    (5, 3)
    """

    kind = "mixed"
    strict_state = True
    accepts = ("standard",)  # type: ignore[assignment]

    class Options(PageHinkley.Options):
        window: int = Field(200, ge=1, le=10_000)
        """How many of the samples up to an alarm are tried as the onset."""

    options: Options

    def setup(self) -> None:
        super().setup()
        self._faults, self._signatures = visible_signatures(
            self.residual, self.plant.faults, self.options.window
        )
        self.state.recent = np.full((self.options.window, self.residual.size), np.nan)

    def process(self, residuals: FloatArray) -> FloatArray:
        latest = residuals[-self.options.window :]
        self.state.recent = np.concatenate([self.state.recent[len(latest) :], latest])
        statistics = super().process(residuals)
        if np.isnan(residuals.sum()):
            statistics[np.isnan(residuals).all(axis=1)] = np.nan
        return statistics

    def change(self) -> Change:
        recent = self.state.recent
        matches, energies = match(self._signatures, recent)
        ratios = matches**2 / np.where(energies > 0, energies, np.inf)
        # Rows with no residual, such as those before the start, are no evidence of an onset.
        ratios[:, np.isnan(recent).all(axis=1)] = 0
        if not ratios.max() > 0:
            return super().change()
        fault, onset = np.unravel_index(ratios.argmax(), ratios.shape)
        size, energy = float(matches[fault, onset]), float(energies[fault, onset])
        return Change(len(recent) - 1 - int(onset), self._faults[fault], size / energy, 1 / energy)
