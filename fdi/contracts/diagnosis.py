"""The contract of a diagnosis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

from fdi._util.arrays import FloatArray
from fdi.contracts.model import Plant
from fdi.contracts.plugin import Stage
from fdi.contracts.residual import Residual
from fdi.events import Candidate, Deviation


@dataclass(frozen=True, eq=False)
class PastVerdict:
    """The fault that a monitor named, and how many samples ago that began."""

    candidate: Candidate
    age: int


@dataclass(frozen=True, eq=False)
class Episode:
    """The evidence on an alarm so far.

    `residuals` are the monitor's latest, ending at the current sample. That sample comes
    `waited` samples after the alarm, and `age` after the rule's estimate of the onset.
    `last_look` is true if the episode ends here. `alarms` says which monitors are in alarm.
    `component` is the part of the residual that raised the alarm, if the rule says.
    `values` are the latest inputs and outputs, if asked for. `earlier` has the last few verdicts
    of the other monitors, and of this one on its earlier alarms. Under `model_uncertainty`,
    `trust` is a column of the weights that the rule gave the residuals.
    """

    residuals: FloatArray
    age: int
    waited: int
    last_look: bool
    alarms: Mapping[str, bool]
    component: int | None = None
    values: FloatArray | None = None
    earlier: Sequence[PastVerdict] = ()
    trust: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """Candidates in any order, and the age of the fault if it is known better than the rule's.

    `deviations` lists the signals that are off, where no single fault explains the alarm.
    """

    candidates: Sequence[Candidate]
    age: int | None = None
    deviations: Sequence[Deviation] = ()


@runtime_checkable
class LearnsFaults(Protocol):
    """A diagnosis or a generator that `learn_faults` can teach. It need not inherit from this."""

    @staticmethod
    def learn_faults(
        options: Any, plant: Plant, recordings: Mapping[str, FloatArray]
    ) -> dict[str, Any]:
        """New values for its options, from each fault's rows of inputs and outputs."""


class Diagnosis(Stage):
    """Explains alarms. Write `diagnose`; the rest is optional."""

    role = "diagnosis"

    learns_from_values: ClassVar[bool] = False
    """Whether `learn` gets the healthy inputs and outputs, in place of the monitor's residuals."""

    history: int = 100
    """How many of the latest residuals an episode shows."""

    history_step: float = 0.0
    """If not 0, those residuals are rounded to about this step, which makes snapshots smaller."""

    value_history: int = 0
    """How many of the latest rows of inputs and outputs it shows."""

    needs_readings: bool = True
    """False if all that matters in those rows is which cells are missing or repeat the reading
    before. A large fleet then keeps only that, and shows stand-ins for the numbers."""

    columns: tuple[str, ...] = ()
    """The names in the trace of what `observe` returns."""

    watches: tuple[str, ...] = ()
    """Other monitors whose alarms and clears also wake it, whatever `next_look` said.

    An episode then lasts from the first alarm among them and its own, until none is held.
    """

    def __init__(
        self, options: Any, plant: Plant, residual: Residual, monitors: tuple[str, ...] = ()
    ) -> None:
        super().__init__(options)
        self.plant = plant
        self.residual = residual
        self.monitors = monitors
        self.healthy_residuals: Callable[[int], FloatArray | None] = lambda length: None
        """Simulates this many of the monitor's healthy residuals, if there is a model to do it."""

    def observe(self, values: FloatArray, residuals: FloatArray) -> FloatArray | None:
        """Sees every sample, healthy or not, before any look at it. Returns rows × `columns`."""
        return None

    def diagnose(self, episode: Episode) -> Verdict | None:
        """Called at the alarm, then as `next_look` asks. Each verdict becomes an event."""
        raise NotImplementedError(f"{type(self).__name__} must define diagnose")

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        """In how many samples to look again, or None for not at all. By default: until sure."""
        return 1 if verdict is None else None
