"""The contract of a residual generator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi.contracts.model import Plant
from fdi.contracts.plugin import Stage
from fdi.errors import PluginError
from fdi.models.faults import Fault

Scale = Literal["standard", "llr", "log_odds", "raw"]

# Any generator with a bounded memory has forgotten the past after a gap this long.
_LONGEST_GAP_FED = 10_000


class Signatures(Protocol):
    def __call__(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        """The residual's mean after each fault of size 1 begins: faults × length × size.

        `present` (length × size) says which components had a value, for the generators whose
        response depends on it.
        """


class Responses(Protocol):
    def __call__(self, faults: Sequence[Fault], values: FloatArray) -> FloatArray | None:
        """What a unit impulse of each fault, at each of these rows, adds to their residuals.

        It is faults × the impulse's row × rows × size, or None if it cannot be worked out.
        """


@dataclass(frozen=True, eq=False)
class Residual:
    """What a generator says of its output on a healthy plant.

    `scale` is "standard" for zero mean and unit covariance, "llr" for increments of a
    log-likelihood ratio, "log_odds" for evidence that is already summed over time, and "raw" for
    anything else. `white` samples are independent. `signatures` is None where faults leave no
    known trace. `responses` follows faults through given readings, with their gaps, and `varies`
    says that it is needed, because signatures change with the operating point. Without that, it
    must depend on the gaps alone.
    """

    names: tuple[str, ...]
    scale: Scale = "standard"
    white: bool = False
    gaussian: bool = False
    signatures: Signatures | None = None
    responses: Responses | None = field(default=None, kw_only=True)
    varies: bool = field(default=False, kw_only=True)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def is_ideal(self) -> bool:
        """Whether it is independent N(0, I), as the textbook thresholds assume."""
        return self.scale == "standard" and self.white and self.gaussian


@dataclass(frozen=True, eq=False)
class Change:
    """A rule's estimate at an alarm: `age` samples came after the first faulty one.

    A rule that tests for known faults adds the best one, its size and that size's variance. One
    that tests each component of the residual apart adds the number of the worst.
    """

    age: int = 0
    fault: Fault | None = None
    size: float = 0.0
    variance: float = 0.0
    component: int | None = None


class ResidualGenerator(Stage):
    """Turns observations into residuals, which stay near zero while the plant is healthy.

    Write `step`, or `process` for speed.
    """

    role = "residual"

    timing_tolerance: float = 0.5
    """How far, in periods, a step between samples may be off before `elapse` is called."""

    warm_up: int = 0
    """How many readings it needs before its first residual, if that is more than a few dozen."""

    assumes_white_readings: ClassVar[bool] = False
    """Whether, with no model, its residual is white only if the readings are. `run` checks them."""

    reacts_only_to_adapt: ClassVar[bool] = False
    """Whether `on_alarm` does nothing unless `adapt` is true. Subclasses do not inherit it.

    A generator that no alarm changes is never rewound, and monitors with its options share it.
    """

    def __init__(self, options: Any, plant: Plant) -> None:
        super().__init__(options)
        self.plant = plant

    @classmethod
    def states_equations(cls, options: Any) -> bool:
        """Whether its options are the user's equations, which hold for readings as they come."""
        return False

    def start(self) -> None:
        if type(self).process is ResidualGenerator.process:
            self.state.last_known = np.zeros(len(self.plant.signals))
        super().start()
        described: object = self.describe()
        if not isinstance(described, Residual):
            raise PluginError(
                f"{type(self).__name__}.describe returned {described!r}, but must return a "
                "Residual, such as Residual(self.plant.outputs)"
            )
        self.residual = described

    def describe(self) -> Residual:
        """By default: one standardised residual for each output, and no other promise."""
        return Residual(self.plant.outputs)

    def step(self, inputs: FloatArray, outputs: FloatArray) -> FloatArray:
        """One sample's residual. It never sees NaN: a missing cell holds its last value."""
        raise NotImplementedError(f"{type(self).__name__} must define step or process")

    def process(self, values: FloatArray) -> FloatArray:
        """A new array with a residual for each row of `values`, which it must not change.

        NaN marks what is missing, in both. Give NaN too for what it cannot judge. If that
        lasts, the engine reports the monitor as `blind`.
        """
        split = len(self.plant.inputs)
        one_for_each_output = self.residual.names == self.plant.outputs
        residuals = np.full((len(values), self.residual.size), np.nan)
        for residual, row in zip(residuals, values, strict=True):
            missing = np.isnan(row)
            known = self.state.last_known = np.where(missing, self.state.last_known, row)
            if not missing[split:].all():
                residual[:] = self.step(known[:split].copy(), known[split:].copy())
                if one_for_each_output:
                    residual[missing[split:]] = np.nan
        return residuals

    def elapse(self, periods: float) -> None:
        """The next sample comes `periods` after the last. By default, predict across the gap."""
        absent = min(round(periods) - 1, _LONGEST_GAP_FED)
        if absent > 0:
            self.process(np.full((absent, len(self.plant.signals)), np.nan))

    def expect(self, values: FloatArray) -> FloatArray:
        """What a healthy plant would read, then the bottoms and the tops of the healthy band.

        Each row has three times the outputs. Write it only if a lasting fault does not drag them
        along. The engine puts the state back afterwards.
        """
        raise NotImplementedError

    def remarks(self) -> dict[str, str]:
        """What it has learned to do with each signal, for the report of a fit."""
        return {}

    def healthy_blocks(self, rng: np.random.Generator) -> Iterator[FloatArray] | None:
        """Endless blocks of healthy values, if its own options say what those are like.

        They let a threshold be simulated where the config has no model.
        """
        return None

    def on_alarm(self, change: Change, *, adapt: bool) -> None:
        """Feedback, between the sample that raised an alarm and the next.

        `adapt` asks the generator to accept the change as the new normal. The engine then also
        learns a standardised residual's new mean, so a generator need not do anything.
        """


def has_feedback(generator: ResidualGenerator) -> bool:
    return type(generator).on_alarm is not ResidualGenerator.on_alarm


def can_expect(generator: type[ResidualGenerator]) -> bool:
    return generator.expect is not ResidualGenerator.expect
