"""The large-deviations threshold function."""

import math

import numpy as np

from fdi.contracts import Calibration, ThresholdRequest
from fdi_plugins.thresholds.per_window import PerWindow


class LargeDeviations(PerWindow):
    """The large-deviations threshold for `llr` (Kuhn, Mandjes and Taimre).

        b(k) = −k d/2 + √(−2 k d log α)    for an onset k samples back,  d = ρ′ρ

    The boundary b makes each onset in the window as likely to raise a false alarm. It is the
    paper's (11) times the window's length. The statistic becomes max (L − b), and the threshold 0.
    The chance of a false alarm comes out a little above α.
    """

    kind = "ld"

    def calibrate(self, request: ThresholdRequest) -> Calibration:
        rule = self.llr_of(request)
        variances = rule.information() * np.arange(1, rule.options.window + 1)
        rule.boundary = np.sqrt(-2 * variances * math.log(self.options.alpha)) - variances / 2
        return Calibration(threshold=0.0, method=self.kind)
