"""The threshold from a Brownian approximation."""

import math

from scipy.special import ndtr

from fdi.contracts import Calibration, ThresholdRequest
from fdi_plugins.thresholds.per_window import PerWindow


class CentralLimit(PerWindow):
    """A constant threshold b for `llr`, taking L for Brownian motion (Kuhn, Mandjes and Taimre).

        α = Φ(−b/s − s/2) + exp(−b) Φ(s/2 − b/s),    s² = n ρ′ρ

    n is the window's length, and Φ the normal distribution function. A random walk crosses b less
    often than Brownian motion, so the chance of a false alarm comes out well below α.
    """

    kind = "clt"

    def calibrate(self, request: ThresholdRequest) -> Calibration:
        from scipy.optimize import brentq

        rule, alpha = self.llr_of(request), self.options.alpha
        s = math.sqrt(rule.options.window * rule.information())

        def surplus(b: float) -> float:
            return float(ndtr(-b / s - s / 2) + math.exp(-b) * ndtr(s / 2 - b / s)) - alpha

        return Calibration(threshold=brentq(surplus, 0, 1 - math.log(alpha)), method=self.kind)
