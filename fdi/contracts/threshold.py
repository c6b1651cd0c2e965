"""The contract of a threshold plugin."""

from typing import Protocol

from fdi.contracts.decision import DecisionRule
from fdi.contracts.options import Options
from fdi.contracts.plugin import Plugin


class Calibration(Options):
    """A threshold, and how it was found."""

    threshold: float
    """The rule fires where its statistic exceeds this."""
    method: str
    """Where the threshold came from: given, theory, simulation, extrapolation, splitting,
    resampling, or a plugin."""
    clear_below: float | None = None
    """The level that counts fully towards clearing an alarm, if not the rule's own."""
    run_length: float | None = None
    """The mean number of healthy samples per alarm of this monitor that was asked for."""
    interval: tuple[float, float] | None = None
    """A 95% interval for the mean run length achieved, in samples, where that was estimated."""
    notes: tuple[str, ...] = ()
    """What a user should know before trusting it."""
    basis: str | None = None
    """A digest of the settings it was found for, so that a later edit is noticed."""


class ThresholdRequest(Protocol):
    """What the engine offers a threshold plugin."""

    @property
    def rule(self) -> DecisionRule:
        """The monitor's own rule, set up and not yet run."""

    @property
    def run_length(self) -> float:
        """This monitor's share of `false_alarm_every`, in samples."""

    def by_theory(self) -> Calibration | None:
        """The rule's own formula, if it has one and its assumptions hold."""

    def by_simulation(self, alarms: int, samples: int, seed: int) -> Calibration | None:
        """Found by running the monitor until it has seen about `alarms` false alarms.

        The healthy stream is resampled from the user's data if there are any, else drawn from
        the model, and is at most `samples` long. None if there is nothing to draw it from.
        """


class Threshold(Plugin):
    """Chooses a rule's threshold."""

    role = "threshold"

    def calibrate(self, request: ThresholdRequest) -> Calibration | None:
        """The threshold, or None if it cannot be found without healthy data."""
        raise NotImplementedError(f"{type(self).__name__} must define calibrate")
