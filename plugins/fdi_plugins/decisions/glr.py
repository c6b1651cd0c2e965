"""The generalised likelihood ratio test for an additive change of unknown size."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Change, DecisionRule, FloatArray, compiled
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

    class Options(DecisionRule.Options):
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
            self._templates = np.ascontiguousarray(signatures.transpose(2, 1, 0)).reshape(
                residual.size, -1
            )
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
    earlier_match, earlier_energy = np.zeros(cells + faults), np.zeros(cells + faults)
    shifted_match, shifted_energy = earlier_match[faults:], earlier_energy[faults:]
    was_complete = False
    for t in range(len(residuals)):
        is_complete = _project(residuals[t], templates, new_match[:settled])
        _repeat_last(new_match, settled, faults)
        if not (is_complete and was_complete):
            _energies(residuals[t], templates, new_energy[:settled])
            _repeat_last(new_energy, settled, faults)
        was_complete = is_complete
        for cell in range(cells):
            shifted_match[cell], shifted_energy[cell] = match[cell], energy[cell]
        for cell in range(cells):
            match[cell] = earlier_match[cell] + new_match[cell]
            energy[cell] = earlier_energy[cell] + new_energy[cell]
            new_match[cell] = match[cell] * match[cell] / (energy[cell] + 1e-300)
        statistics[t] = _largest(new_match) / 2


@compiled
def _project(residual: FloatArray, templates: FloatArray, projections: FloatArray) -> bool:
    is_complete = True
    for cell in range(len(projections)):
        projections[cell] = 0.0
    for i in range(len(residual)):
        z = residual[i]
        if np.isnan(z):
            is_complete = False
        else:
            for cell in range(len(projections)):
                projections[cell] += templates[i, cell] * z
    return is_complete


@compiled
def _energies(residual: FloatArray, templates: FloatArray, energies: FloatArray) -> None:
    for cell in range(len(energies)):
        energies[cell] = 0.0
    for i in range(len(residual)):
        if not np.isnan(residual[i]):
            for cell in range(len(energies)):
                energies[cell] += templates[i, cell] * templates[i, cell]


@compiled
def _repeat_last(cells: FloatArray, filled: int, period: int) -> None:
    """Fill the rest with the last `period` filled cells, doubling the copy each time."""
    pattern = cells[filled - period :]
    while period < len(pattern):
        copy = pattern[period : 2 * period]
        for cell in range(len(copy)):
            copy[cell] = pattern[cell]
        period *= 2


@compiled
def _largest(values: FloatArray) -> float:
    """Floats ≥ 0 order as their bits do, and a maximum of integers vectorises."""
    bits, most = values.view(np.int64), 0
    for cell in range(len(bits)):
        most = max(most, bits[cell])
    bits[0] = most
    return float(values[0])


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
