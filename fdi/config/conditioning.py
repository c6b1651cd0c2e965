"""The parts of `[signals]` that say how samples are prepared for the monitors."""

from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from fdi._util import durations
from fdi.contracts import Options


def _duration_or_zero(value: Any) -> Any:
    return 0.0 if value == 0 and value is not False else durations.normalise(value)


class Suspend(Options):
    """No monitoring while a signal says that the plant is off, nor while it starts."""

    signal: str = Field(min_length=1)
    """The column to go by. It need not be an input or an output."""
    below: float | None = None
    """The plant is off while the signal is below this."""
    above: float | None = None
    """The plant is off while the signal is above this."""
    settle: Annotated[float | str, BeforeValidator(_duration_or_zero)] = 0.0
    """How long a start takes: a duration such as "10min", or a number of samples."""

    @model_validator(mode="after")
    def _leaves_room_to_run(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("needs below or above: the readings at which the plant is off")
        if self.limits[0] > self.limits[1]:
            raise ValueError("below is greater than above, so the plant would always be off")
        return self

    @property
    def limits(self) -> tuple[float, float]:
        """The plant runs from the first to the second."""
        return (
            -float("inf") if self.below is None else self.below,
            float("inf") if self.above is None else self.above,
        )


class Rounding(Options):
    """When an output's readings are too coarse for what was learned from it."""

    step: float = Field(gt=0)
    """The finest rounding that matters: a power of ten."""
    low: float
    """The bottom of the healthy range. Rounded readings outside it are used as they are."""
    high: float
    """The top of that range."""
    by_chance: int = Field(0, ge=0, le=10**9)
    """How many healthy readings in a row may be multiples of `step`."""


class DailyCycle(Options):
    """What the time of day adds to a signal: straight lines through points, round the clock."""

    hours: list[Annotated[float, Field(ge=0, le=24)]] = Field(min_length=1, max_length=10_000)
    """Local times, in order. One that is given twice is a jump."""
    values: list[float]
    """What is added at each of them."""

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.values) != len(self.hours):
            raise ValueError(f"has {len(self.hours)} hours, but {len(self.values)} values")
        if any(later < earlier for earlier, later in pairwise(self.hours)):
            raise ValueError("its hours must be in order")
        return self
