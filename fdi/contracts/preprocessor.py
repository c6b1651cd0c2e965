"""The contract of a preprocessor."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray
from fdi.contracts.model import Plant
from fdi.contracts.plugin import Stage

Problem = tuple[int, str | None, str]
"""A row of a block, a signal (or None, for the time) and what is wrong with it, in one word."""


@dataclass(slots=True, eq=False)
class Rows:
    """A block of samples on its way to the monitors.

    `values` holds the inputs, then the outputs, with NaN for what is missing. `times` are local
    times, and None unless a preprocessor `needs_times`. In `learn` they are always there, with NaT
    where unknown. Each of `problems` becomes a `data_quality` event. A guard's `learn` gets the
    `values` that the monitors will see, and the `readings` that come to the guard itself.
    """

    values: FloatArray
    times: NDArray[np.datetime64] | None = None
    problems: list[Problem] = field(default_factory=list)
    readings: FloatArray | None = None
    uncertainty: FloatArray | None = None
    """What `widen` has gathered: samples × (in all, within one sample) × outputs."""
    unfamiliar: NDArray[np.bool_] | None = None
    """The rows in which the plant is unlike the healthy record, for a report to shade."""

    def widen(self, uncertainty: FloatArray, pace: FloatArray | float = 1.0) -> None:
        """Say how far off each output may be on a healthy plant, beyond its usual noise.

        It has a row for each sample and a standard deviation for each output, in the units that the
        monitors see. They give the readings less weight by as much. `pace` is the share of it that
        may arise within one sample, and is all that a one-step prediction need allow for.
        """
        if uncertainty.any():
            known = 0.0 if self.uncertainty is None else self.uncertainty
            self.uncertainty = np.hypot(known, np.stack([uncertainty, pace * uncertainty], axis=1))


class Preprocessor(Stage):
    """Prepares the readings, in the same way for `run`, `update`, `fit` and `calibrate`.

    Write `step`, or `process` for speed. The rest is optional. `plant` has the signals and the
    period, but no model, since the model is learned from what the preprocessors give.
    """

    role = "preprocessor"

    needs_times: bool = False
    """Whether it reads `rows.times`. The stream must then begin with a time, and have a period."""

    is_idle: bool = False
    """Set it in `setup` if the options leave nothing to do, and the pipeline will skip the step."""

    is_guard: ClassVar[bool] = False
    """Whether it only sets aside readings that are unlike the healthy ones.

    A guard changes nothing for the steps after it to learn, so it learns last, from their result.
    """

    hides_outliers: ClassVar[bool] = False
    """Whether it keeps extremes from the rules, which a user's own threshold would not expect."""

    needs_long_record: ClassVar[bool] = False
    """Whether short stretches may hide what it learns by name, under its option `signals`.

    `accept` has only such stretches of the old data, so it keeps any entry that is not found again.
    """

    is_for_learned_models: ClassVar[bool] = False
    """Whether it makes up for a model that knows only the data, and not the plant's equations."""

    def __init__(self, options: Any, plant: Plant) -> None:
        super().__init__(options)
        self.plant = plant

    def start(self) -> None:
        if type(self).process is Preprocessor.process:
            self.state.last_known = np.zeros(len(self.plant.signals))
        super().start()

    def learn(self, healthy: Rows) -> dict[str, Any]:
        """Values for the options that were left open, from what the steps before it give.

        The rows are one period apart, with empty ones for the gaps. It must not change them.
        """
        return {}

    def step(self, values: FloatArray) -> FloatArray:
        """One sample, prepared. It never sees NaN: a missing cell holds its last value.

        That cell is missing again in the result.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step or process")

    def process(self, rows: Rows) -> None:
        """Change `rows.values` in place. NaN sets a reading aside."""
        for row in rows.values:
            missing = np.isnan(row)
            if not missing.all():
                known = self.state.last_known = np.where(missing, self.state.last_known, row)
                row[:] = np.where(missing, np.nan, self.step(known.copy()))

    def undo(self, rows: Rows) -> None:
        """Turn prepared values back into readings, in place, as `simulate` must.

        A step that only drops or repeats readings has nothing to undo.
        """

    def remarks(self) -> dict[str, str]:
        """What it does to each signal that it treats, for the report of a fit."""
        return {}


def has_undo(preprocessor: type[Preprocessor]) -> bool:
    return preprocessor.undo is not Preprocessor.undo
