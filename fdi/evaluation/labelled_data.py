"""Data with the truth beside them: labelled recordings, or runs of a simulated plant."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig
from fdi.errors import DataError, suggest
from fdi.io.values.cells import to_number
from fdi.observations.samples import Table, as_frame, times_of
from fdi.observations.timestamps import one_time
from fdi.registry import Registry
from fdi.simulation import Injection, simulate

HEALTHY, UNLABELLED = "(healthy)", "(unlabelled)"
HEALTHY_LABELS = ("0", "healthy", "normal", "nominal", "ok", "none")
_HEALTHY_RUNS, _LONGEST_RUN = 10, 200_000


class Case(NamedTuple):
    """One run from a fresh start. `truth` has a fault's name, HEALTHY or UNLABELLED for each row.

    Simulation measures false alarms and detection on separate runs; a recording serves both.
    """

    data: Table
    truth: NDArray[np.object_]
    for_false_alarms: bool = True
    for_detection: bool = True


def labelled(data: Table, label: str, healthy: Iterable[object]) -> Case:
    frame = as_frame(data)
    names = [str(column) for column in frame.columns]
    if label not in names:
        raise DataError(f"there is no label column {label!r}; {suggest(label, names)}")
    codes, values = pd.factorize(frame.iloc[:, names.index(label)])
    words = [*map(_spelling, values), ""]  # a missing cell has the code -1
    sound = {_spelling(value).casefold() for value in healthy}
    meanings = [HEALTHY if word.casefold() in sound else word or UNLABELLED for word in words]
    signals = frame.loc[:, [name != label for name in names]]
    return Case(signals, np.array(meanings, dtype=object)[codes])


def faulty_from(data: Table, onset: object) -> Case:
    """A recording with a fault from a row or a time to its end. With no onset it is healthy."""
    data = data if isinstance(data, np.ndarray) else as_frame(data)
    truth = np.full(len(data), HEALTHY, dtype=object)
    if onset is not None:
        row = int(onset) if isinstance(onset, Integral) else _row_at(as_frame(data), onset)
        if not 0 <= row < len(data):
            raise DataError(f"the onset {onset} is not within the {len(data)} rows")
        truth[row:] = "fault"
    return Case(data, truth)


def _row_at(frame: pd.DataFrame, onset: object) -> int:
    times, moment = times_of(frame), one_time(onset)
    if times is None or moment is None:
        raise DataError(f"the onset {onset} needs rows with times; give a whole row number")
    if (times.zone is None) != (moment.zone is None):
        raise DataError(f"the onset {onset} and the rows must both name a time zone, or neither")
    later = np.flatnonzero(times.nanoseconds >= moment.nanoseconds[0])
    if not len(later) or moment.nanoseconds[0] < times.nanoseconds[0]:
        raise DataError(f"the onset {onset} is not within the times of the rows")
    return int(later[0])


def _spelling(value: Any) -> str:
    """One spelling for 1, 1.0, "1,0" and True."""
    text = str(value).strip()
    number = to_number(text.replace(",", "."), ".")
    return text if number is None else f"{number + 0.0:.15g}"


@dataclass(frozen=True)
class Simulator:
    """Seeded runs of one plant. Every fault meets the same noises."""

    config: DetectorConfig
    registry: Registry
    inputs: FloatArray | None
    seed: int

    def healthy(self, samples: int) -> Iterator[Case]:
        runs = min(max(_HEALTHY_RUNS, math.ceil(samples / _LONGEST_RUN)), samples)
        for run in range(runs):
            length = (samples + run) // runs
            truth = np.full(length, HEALTHY, dtype=object)
            yield Case(self._draw(length, [], (0, run)), truth, for_detection=False)

    def faulty(self, fault: Injection, within: int, runs: int) -> Iterator[Case]:
        name = fault.fault if fault.size is None else f"{fault.fault}={fault.size:g}"
        truth = np.array([HEALTHY] * fault.start + [name] * within, dtype=object)
        for run in range(runs):
            yield Case(self._draw(len(truth), [fault], (1, run)), truth, for_false_alarms=False)

    def _draw(self, length: int, faults: Sequence[Injection], key: tuple[int, int]) -> Table:
        seed = int(np.random.SeedSequence([self.seed, *key]).generate_state(1, np.uint64)[0])
        inputs = None if self.inputs is None else self.inputs[np.arange(length) % len(self.inputs)]
        return simulate(
            self.config, length, faults=faults, inputs=inputs, seed=seed, registry=self.registry
        )
