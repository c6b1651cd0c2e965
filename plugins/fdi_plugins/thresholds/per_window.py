"""What the thresholds for one window of `llr` have in common."""

from pydantic import Field

from fdi.contracts import ConfigError, Threshold, ThresholdRequest
from fdi_plugins.decisions.llr import Llr


class PerWindow(Threshold):
    class Options(Threshold.Options):
        alpha: float = Field(0.01, gt=0, lt=1)
        """The chance of a false alarm in one window. Windows overlap: each sample ends one."""

    options: Options

    def llr_of(self, request: ThresholdRequest) -> Llr:
        rule = request.rule
        if not isinstance(rule, Llr):
            raise ConfigError(
                f"{self.kind!r} is a threshold for 'llr', not for {rule.kind!r}", "kind"
            )
        if not rule.residual.is_ideal:
            raise ConfigError(
                f"{self.kind!r} holds only for white Gaussian residuals, such as kalman's; "
                "leave the threshold out to have it calibrated",
                "kind",
            )
        return rule
