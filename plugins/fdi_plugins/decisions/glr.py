"""The generalised likelihood ratio test for an additive change of unknown size.

Like `llr`, it keeps the settled filter's signatures across gaps. The false-alarm rate is unharmed,
but the statistic falls short of the exact ratio: by about 1% for a few missing cells, and by up to
35% for a fault on a sensor that is read in one row of ten. `glr_bank` uses the exact signatures.
"""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from fdi.contracts import (
    Call,
    Change,
    ConfigError,
    DecisionRule,
    Fault,
    FloatArray,
    Matrix,
    matrix,
    warn,
)
from fdi_plugins.numerics.glr.focus import FocusScan
from fdi_plugins.numerics.glr.signatures import (
    dead_times,
    dispersions,
    steady_signatures,
    visible_signatures,
)
from fdi_plugins.numerics.glr.window_scan import FreeWindowScan, WindowScan
from fdi_plugins.numerics.run_length.cusum_chi2 import overshoot

_NO_SIZES = np.empty(0)
_MOST_PERIODS = 30


class Glr(DecisionRule):
    """The generalised likelihood ratio test, for a fault of unknown size (Willsky and Jones, 1976).

        g = max over faults and onsets of  (Σ ρ′z)² / (2 Σ ρ′ρ)

    ρ is the fault's signature: its trace on the residual, transient included. The sums run from the
    onset, and g is the log-likelihood ratio at the best size, Σ ρ′z / Σ ρ′ρ. With
    `direction = "any"` the change is a step of the mean in any direction instead, and
    g = max ‖Σ z‖² / 2n.

    `window = "all"` tries every past onset (FOCuS), for a shift too small to show within any
    window. It is exact for a step in a scalar mean; for faults it uses the level at which each
    signature settles.
    """

    kind = "glr"
    strict_state = True
    same_in_blocks = True

    class Options(DecisionRule.Options):
        window: Annotated[int, Field(ge=1, le=100_000)] | Literal["all"] = 50
        """How many of the latest samples are tried as the onset, or "all"."""
        direction: Literal["faults", "any"] | None = None
        """What to look for. Left out: the faults, if the residual knows their signatures."""
        decide_on: Literal["likelihood", "size"] = "likelihood"
        """With "size" in place of "likelihood", the statistic is the estimated size: in multiples
        of the fault's `size`, or in the signal's units if it has none."""
        persistence: int = Field(10, ge=1, le=1000)
        """With "size", the least estimate of this many samples counts, or 0 if its sign changed."""
        dispersion: Matrix | None = None
        """Faults × lags: the healthy variance of each sum, relative to that of white noise. `fit`
        learns it, so that a signal that wanders does not raise the threshold for the others."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        """On a real plant some signals wander more than others, and would set all's threshold."""
        options = self.options
        is_directed = self.residual.signatures is not None and options.direction != "any"
        if not is_directed or options.window == "all" or options.dispersion is not None:
            return {}
        signatures = visible_signatures(
            self.residual, self._sought(options.window), options.window
        )[1]
        return {"dispersion": dispersions(signatures, healthy, options.window).round(3)}

    def setup(self) -> None:
        self.recovers = self.options.window != "all"
        self._on_size = self.options.decide_on == "size"
        self.grows_with_variance = not self._on_size
        self._faults: list[Fault] = []
        self._scan = self._choose_scan()
        if self._on_size and (odd := [f.name for f in self._faults if f.is_multiplicative]):
            raise ConfigError(f"cannot be size, since {odd[0]!r} adds no fixed amount", "decide_on")
        if self._on_size:
            self.state.sizes = np.zeros(self.options.persistence - 1)

    def process(self, residuals: FloatArray) -> FloatArray:
        if not self._on_size:
            return self._scan.run(residuals, _NO_SIZES)
        sizes = np.empty(len(residuals))
        self._scan.run(residuals, sizes)
        sizes = np.concatenate([self.state.sizes, sizes])
        self.state.sizes = sizes[len(residuals) :].copy()
        recent = sliding_window_view(sizes, self.options.persistence)
        return np.asarray(np.maximum(np.maximum(recent.min(axis=1), -recent.max(axis=1)), 0))

    def compiled_step(
        self, given: FloatArray, result: FloatArray, *, in_fleet: bool
    ) -> list[Call] | None:
        if self._on_size or not isinstance(self._scan, WindowScan):
            return None
        return self._scan.compiled_step(given, result)

    def change(self) -> Change:
        number, age, match, energy = self._scan.best()
        if not self._faults:
            return Change(age)
        unit = self._unit(self._faults[number])
        return Change(age, self._faults[number], unit * match / energy, unit**2 / energy)

    def clear_below(self, threshold: float) -> float:
        return threshold / 2

    def rarity(self, statistic: float) -> float | None:
        if self._on_size:
            return None
        # Siegmund and Venkatraman's approximation, summed over the lengths in the window.
        freedom = 1 if self._faults else self.residual.size
        radius = math.sqrt(2 * statistic)
        pace = max(radius - (freedom - 1) / radius, 0.1)
        lengths = np.arange(
            1, (10_000 if self.options.window == "all" else self.options.window) + 1
        )
        crossings = pace**3 * np.sum((overshoot(pace / np.sqrt(lengths)) / lengths) ** 2)
        return statistic - (freedom - 1) * math.log(radius) - math.log(crossings)

    def _choose_scan(self) -> WindowScan | FreeWindowScan | FocusScan:
        window, residual = self.options.window, self.residual
        known = "faults" if residual.signatures is not None else "any"
        if (self.options.direction or known) == "any":
            if window != "all":
                return FreeWindowScan(self.state, residual.size, window)
            if residual.size > 1:
                raise ConfigError(
                    f'"all" needs a scalar residual or faults to look along, but there are '
                    f"{residual.size} components and no direction; give a length",
                    "window",
                )
            return FocusScan(self.state, np.ones((1, 1)))
        if window == "all":
            self._faults, steady = steady_signatures(residual, self.plant.faults)
            return FocusScan(self.state, steady * self._units()[:, None])
        self._faults, signatures = visible_signatures(residual, self._sought(window), window)
        if self.plant.faults_are_listed:
            self._warn_of_late_faults(window)
        dispersion = np.ones((len(self._faults), window))
        if self.options.dispersion is not None:
            dispersion = matrix(
                "dispersion", self.options.dispersion, dispersion.shape, "faults × window"
            )
            if dispersion.min() <= 0:
                raise ConfigError("must be greater than 0", "dispersion")
        return WindowScan(self.state, signatures * self._units()[:, None, None], dispersion)

    def _warn_of_late_faults(self, window: int) -> None:
        soonest = np.fmin.reduce(dead_times(self.plant), axis=1)
        for fault, lag in zip(self.plant.faults, soonest.tolist(), strict=True):
            if lag >= window > 1:
                warn(
                    f"`glr` does not look for {fault.name!r}, which takes {lag:.0f} samples to "
                    f"reach an output; raise its window, now {window}, well above that"
                )

    def _sought(self, window: int) -> list[Fault]:
        """An oscillation of unknown period stands for as many as the window can tell apart."""
        count = min(window, _MOST_PERIODS)
        periods = 2 * (count + 1) / np.arange(1, count + 1)
        sought = []
        for fault in self.plant.faults:
            is_open = fault.lacks_period
            sought += [replace(fault, period=p) for p in periods.tolist()] if is_open else [fault]
        return sought

    def _units(self) -> FloatArray:
        return np.array([self._unit(fault) for fault in self._faults])

    def _unit(self, fault: Fault) -> float:
        return 1.0 if fault.is_multiplicative else abs(fault.size or 1.0)
