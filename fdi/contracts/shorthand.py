"""What the keys `signals.rounding` and `signals.daily` hand to their preprocessors."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from fdi.contracts.options import Options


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
    widen: float = Field(0.0, ge=0)
    """The noise that a rounded reading gains, in steps. It is 1 unless a later preprocessor changes
    the units. With 0 such readings are taken as missing."""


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
