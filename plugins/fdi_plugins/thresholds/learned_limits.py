"""The threshold of a rule that has learned its own limits from healthy data."""

import math

from pydantic import Field

from fdi.contracts import Calibration, Threshold, ThresholdRequest


class LearnedLimits(Threshold):
    """The rule's own limits, widened if `false_alarm_every` is longer than the healthy record.

        h = margin · (1 + 0.06 ln(run length / rows)),    and at least margin

    Those limits lie beyond the healthy extremes, so on a plant that stays as it was the monitor
    raises next to no false alarms, and it takes no share of the false-alarm budget.
    """

    kind = "learned_limits"

    class Options(Threshold.Options):
        margin: float = Field(1.0, gt=0)
        """Above 1 the monitor is quieter, and below 1 more sensitive."""

    options: Options

    def calibrate(self, request: ThresholdRequest) -> Calibration | None:
        rows = getattr(request.rule.options, "rows", None)
        if rows is None:
            return None
        beyond = math.log(max(request.run_length / rows, 1))
        return Calibration(threshold=self.options.margin * (1 + 0.06 * beyond), method=self.kind)
