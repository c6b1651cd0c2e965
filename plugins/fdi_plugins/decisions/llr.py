"""The windowed log-likelihood-ratio test for one fault of known size."""

from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Change, ConfigError, DecisionRule, Fault, FloatArray, compiled
from fdi_plugins.numerics.glr.signatures import steady_signatures, visible_signatures


class Llr(DecisionRule):
    """The log-likelihood ratio of one fault of known size (Kuhn, Mandjes and Taimre).

        g = max over onsets of  L = Σ (ρ′z − ρ′ρ/2)

    ρ is the fault's signature at its stated size, and the sum runs from the onset. The threshold
    plugins `ld` and `clt` set the chance of a false alarm in one window.
    """

    kind = "llr"
    strict_state = True
    same_in_blocks = True
    recovers = True

    class Options(DecisionRule.Options):
        fault: str | None = None
        """The fault's name. It may be left out if there is only one."""
        window: int = Field(50, ge=1, le=100_000)
        """How many of the latest samples are tried as the onset."""
        signature: Literal["steady", "exact"] = "steady"
        """`exact` follows the transient, and `steady` uses the level at which it settles."""

    options: Options

    def setup(self) -> None:
        window = self.options.window
        self._fault, self._size = self._chosen_fault()
        if self.options.signature == "steady":
            self._signature = self._size * steady_signatures(self.residual, [self._fault])[1]
        else:
            signatures = visible_signatures(self.residual, [self._fault], window)[1]
            self._signature = self._size * signatures[0]
        self.boundary = np.zeros(window)
        """Subtracted from L for an onset 0, 1, … samples ago. A threshold plugin may bend it."""
        self.state.ratios = np.full(window, -np.inf)

    def information(self) -> float:
        """ρ′ρ in the steady state: the variance of each term of L, and twice its healthy fall."""
        steady = steady_signatures(self.residual, [self._fault])[1]
        return float(self._size**2 * np.sum(steady**2))

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics = np.empty(len(residuals))
        _slide(residuals, self._signature, self.boundary, self.state.ratios, statistics)
        return statistics

    def change(self) -> Change:
        return Change(int(np.argmax(self.state.ratios)), self._fault, self._size)

    def clear_below(self, threshold: float) -> float:
        return min(threshold / 2, threshold)

    def _chosen_fault(self) -> tuple[Fault, float]:
        faults = self.plant.faults
        if self.options.fault is None and len(faults) > 1:
            raise ConfigError(f"is required: one of {', '.join(f.name for f in faults)}", "fault")
        fault = faults[0] if self.options.fault is None else self.plant.fault(self.options.fault)
        if fault.size is None or not fault.has_known_course:
            raise ConfigError(
                f"needs {fault.name!r} listed in faults with a size and a shape; "
                "glr needs no size, and chi2 sees noise",
                "fault",
            )
        return fault, fault.size


@compiled
def _slide(
    residuals: FloatArray,
    signature: FloatArray,
    boundary: FloatArray,
    ratios: FloatArray,
    statistics: FloatArray,
) -> None:
    """`ratios[k]` is L for an onset k samples ago. The signature's last row stands for the rest."""
    terms = np.empty(len(signature))
    for t in range(len(residuals)):
        for lag in range(len(signature)):
            terms[lag] = 0.0
            for i in range(residuals.shape[1]):
                if not np.isnan(residuals[t, i]):
                    terms[lag] += signature[lag, i] * (residuals[t, i] - signature[lag, i] / 2)
        best, earlier = -np.inf, 0.0
        for age in range(len(ratios)):
            earlier, ratios[age] = ratios[age], earlier + terms[min(age, len(terms) - 1)]
            best = max(best, ratios[age] - boundary[age])
        statistics[t] = best
