"""The part of `[signals]` that says when the plant is off."""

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
