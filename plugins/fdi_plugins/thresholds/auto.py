"""The threshold that meets `false_alarm_every`."""

from typing import Literal

from pydantic import Field

from fdi.contracts import Calibration, ConfigError, Threshold, ThresholdRequest


class Auto(Threshold):
    """The threshold that meets `false_alarm_every`; the default.

    With healthy data it comes from resampling their residuals. Without, it comes from the rule's
    run-length theory where that holds, and else from simulating the model.
    """

    kind = "auto"

    class Options(Threshold.Options):
        method: Literal["best", "theory", "simulation"] = "best"
        """Insist on one way of finding it."""
        alarms: int = Field(2000, ge=100, le=10**6)
        """How many false alarms to simulate. The rate's relative error is about 1/√alarms."""
        samples: int = Field(2_000_000, ge=1000, le=10**8)
        """The most samples to simulate. Rarer alarms come from extrapolation or splitting."""
        seed: int = Field(0, ge=0)
        """The seed of the simulation."""

    options: Options

    def calibrate(self, request: ThresholdRequest) -> Calibration | None:
        options = self.options
        found = None if options.method == "simulation" else request.by_theory()
        if found is None and options.method == "theory":
            raise ConfigError("no run-length theory holds for this monitor", "method")
        return found or request.by_simulation(options.alarms, options.samples, options.seed)
