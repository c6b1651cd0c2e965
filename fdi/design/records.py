"""Healthy data, laid on an even grid of time for learning."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fdi.arrays import FloatArray, IntArray
from fdi.config.detector import SignalsConfig
from fdi.contracts import ResidualGenerator
from fdi.engine.clock import Clock
from fdi.engine.monitor import generate
from fdi.engine.observations import Table, read_block, times_of
from fdi.engine.quality import LARGEST_READING
from fdi.engine.times import NO_TIME
from fdi.errors import warn

FEWEST_ROWS = 30
_FOR_EVER = 1e9
# Long gaps share this many empty rows, though each may have enough to outlast a usual memory.
_EMPTY_ROWS, _EMPTY_ROWS_PER_GAP = 100_000, 200


class Record(NamedTuple):
    """Rows about one period apart, with empty ones for the gaps. `steps` has the exact spacing.

    The table's rows `samples` were taken, and went to `rows`.
    """

    values: FloatArray
    steps: FloatArray | None
    samples: IntArray
    rows: IntArray

    def residuals(self, generator: ResidualGenerator, rows: slice = slice(None)) -> FloatArray:
        steps = None if self.steps is None else self.steps[rows]
        return generate(generator, self.values[rows], steps)


def periods_of(data: Table) -> list[Table]:
    """A list of tables is several separate periods; anything else is one."""
    is_list = isinstance(data, list | tuple) and len(data) > 0
    return list(data) if is_list and all(np.ndim(part) == 2 for part in data) else [data]


def read_periods(data: Table, signals: SignalsConfig) -> Record:
    """One or more periods, with so long a step between them that nothing carries over."""
    records = [read_record(period, signals) for period in periods_of(data)]
    if len(records) == 1:
        return records[0]
    empty = np.full((_EMPTY_ROWS_PER_GAP, records[0].values.shape[1]), np.nan)
    join = np.append(np.ones(len(empty) - 1), _FOR_EVER)
    values = np.concatenate([part for record in records for part in (record.values, empty)])
    spacings = [np.ones(len(r.values)) if r.steps is None else r.steps for r in records]
    steps = np.concatenate([part for spacing in spacings for part in (spacing, join)])
    return Record(values, steps, np.arange(len(values)), np.arange(len(values)))


def read_record(data: Table, signals: SignalsConfig) -> Record:
    """The rows that a detector would take."""
    values, times, _ = read_block(data, signals.inputs + signals.outputs)
    values = np.where(np.abs(values) < LARGEST_READING, values, np.nan)
    steps, samples = Clock(signals).steps(times, len(values))[0], np.arange(len(values))
    if steps is None:
        return Record(np.ascontiguousarray(values), None, samples, samples)
    samples = samples[steps > 0]
    if len(samples) < len(values):
        warn(f"left out {len(values) - len(samples):,} rows whose times are late or repeated")
    long_gaps = max(int(np.sum(steps > _EMPTY_ROWS_PER_GAP)), 1)
    steps = np.minimum(steps[samples], max(_EMPTY_ROWS // long_gaps, _EMPTY_ROWS_PER_GAP))
    whole = np.maximum(np.round(steps), 1).astype(np.int64)
    rows = np.cumsum(whole) - 1
    grid, spacing = np.full((rows[-1] + 1, values.shape[1]), np.nan), np.ones(rows[-1] + 1)
    grid[rows], spacing[rows - whole + 1] = values[samples], steps - whole + 1
    return Record(grid, spacing, samples, rows)


def timing_of(frame: pd.DataFrame) -> dict[str, object]:
    """The period of a table's times, and whether they are too coarse to order its rows."""
    times = times_of(frame)
    if times is None:
        return {}
    steps = np.diff(times.nanoseconds[times.nanoseconds != NO_TIME]) / 1e9
    if not np.any(steps > 0):
        return {"out_of_order": "keep"} if len(steps) else {}
    if np.mean(steps == 0) > 0.25:
        return {"out_of_order": "keep"}
    return {"period": float(np.quantile(steps[steps > 0], 0.5, method="lower"))}


def longest_repeats(values: FloatArray) -> list[int]:
    """For each column, the most equal readings in a row."""
    longest = []
    for column in values.T:
        readings = column[~np.isnan(column)]
        ends = np.flatnonzero(np.diff(readings, prepend=np.nan, append=np.nan) != 0)
        longest.append(int(np.diff(ends).max(initial=0)))
    return longest
