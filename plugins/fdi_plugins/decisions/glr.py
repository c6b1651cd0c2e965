"""The generalised likelihood ratio test for an additive change of unknown size."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Change, DecisionRule, FloatArray, Options, compiled
from fdi_plugins.numerics.run_length import overshoot
from fdi_plugins.numerics.signatures import visible_signatures


class Glr(DecisionRule):
    """The likeliest fault, onset and size within a window (Willsky and Jones, 1976).

        g = max over faults and onsets of  (Σ ρ′z)² / (2 Σ ρ′ρ)

    ρ is the fault's signature: its trace on the residual, transient included. g is the
    log-likelihood ratio at the best size, Σ ρ′z / Σ ρ′ρ. With `direction = "any"` the change is
    a step of the mean in any direction instead, and g = max ‖Σ z‖² / 2n.
    """

    kind = "glr"
    recovers = True

    class Options(Options):
        window: int = Field(50, ge=1, le=100_000)
        """How many of the latest samples are tried as the onset."""
        direction: Literal["faults", "any"] | None = None
        """What to look for. Left out: the faults, if the residual knows their signatures."""

    options: Options

    def setup(self) -> None:
        window, residual = self.options.window, self.residual
        known = "faults" if residual.signatures is not None else "any"
        self._is_directed = (self.options.direction or known) == "faults"
        if self._is_directed:
            self._faults, signatures = visible_signatures(residual, self.plant.faults, window)
            self._templates = np.ascontiguousarray(signatures.transpose(2, 1, 0)).reshape(residual.size, -1)
        shape = (window, len(self._faults) if self._is_directed else residual.size)
        self.state.matches, self.state.energies = np.zeros(shape), np.zeros(shape)

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, state = np.empty(len(residuals)), self.state
        if self._is_directed:
            _along_faults(residuals, self._templates, state.matches, state.energies, statistics)
        else:
            _along_any(residuals, state.matches, state.energies, statistics)
        return statistics

    def change(self) -> Change:
        matches, energies = self.state.matches, np.maximum(self.state.energies, 1e-300)
        evidence = matches**2 / energies
        if not self._is_directed:
            return Change(age=int(evidence.sum(axis=1).argmax()))
        best = np.unravel_index(evidence.argmax(), evidence.shape)
        size, variance = float(matches[best] / energies[best]), float(1 / energies[best])
        return Change(int(best[0]), self._faults[best[1]], size, variance)

    def clear_below(self, threshold: float) -> float:
        return threshold / 2

    def rarity(self, statistic: float) -> float | None:
        # Siegmund and Venkatraman's approximation, summed over the lengths in the window.
        freedom = 1 if self._is_directed else self.residual.size
        radius = math.sqrt(2 * statistic)
        pace = max(radius - (freedom - 1) / radius, 0.1)
        lengths = np.arange(1, self.options.window + 1)
        crossings = pace**3 * np.sum((overshoot(pace / np.sqrt(lengths)) / lengths) ** 2)
        return statistic - (freedom - 1) * math.log(radius) - math.log(crossings)


@compiled
def _along_faults(
    residuals: FloatArray,
    templates: FloatArray,
    matches: FloatArray,
    energies: FloatArray,
    statistics: FloatArray,
) -> None:
    """Row k of the sums is for an onset k samples ago. `templates` is component × (lag, fault)."""
    window, faults = matches.shape
    cells, settled = window * faults, templates.shape[1]
    match, energy = matches.reshape(cells), energies.reshape(cells)
    new_match, new_energy = np.empty(cells), np.empty(cells)
    for t in range(len(residuals)):
        for cell in range(settled):
            new_match[cell] = new_energy[cell] = 0.0
        for i in range(residuals.shape[1]):
            z = residuals[t, i]
            if not np.isnan(z):
                for cell in range(settled):
                    new_match[cell] += templates[i, cell] * z
                    new_energy[cell] += templates[i, cell] * templates[i, cell]
        for cell in range(settled, cells):
            new_match[cell], new_energy[cell] = new_match[cell - faults], new_energy[cell - faults]
        older_match, older_energy = new_match[faults:], new_energy[faults:]
        for cell in range(cells - faults):
            older_match[cell] += match[cell]
            older_energy[cell] += energy[cell]
        best = 0.0
        for cell in range(cells):
            match[cell], energy[cell] = new_match[cell], new_energy[cell]
            if match[cell] * match[cell] > best * energy[cell] and energy[cell] > 1e-300:
                best = match[cell] * match[cell] / energy[cell]
        statistics[t] = best / 2


@compiled
def _along_any(
    residuals: FloatArray, sums: FloatArray, counts: FloatArray, statistics: FloatArray
) -> None:
    for t in range(len(residuals)):
        best = 0.0
        for age in range(len(sums) - 1, -1, -1):
            evidence = 0.0
            for i in range(residuals.shape[1]):
                total, count = (sums[age - 1, i], counts[age - 1, i]) if age else (0.0, 0.0)
                if not np.isnan(residuals[t, i]):
                    total, count = total + residuals[t, i], count + 1
                sums[age, i], counts[age, i] = total, count
                evidence += total * total / max(count, 1.0)
            best = max(best, evidence)
        statistics[t] = best / 2
