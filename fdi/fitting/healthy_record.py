"""Healthy data, laid on an even grid of time for learning."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fdi._util.arrays import FloatArray, IntArray
from fdi.config.detector import SignalsConfig
from fdi.contracts import ResidualGenerator
from fdi.errors import DataError, warn
from fdi.monitors.monitor import generate
from fdi.observations.clock import Clock
from fdi.observations.daily import DailyCycles, local_times
from fdi.observations.quality import LARGEST_READING
from fdi.observations.rounding import RoundingWatch
from fdi.observations.samples import Table, read_block, times_of
from fdi.observations.suspension import FOR_EVER, Suspension
from fdi.observations.tidying import Tidier
from fdi.observations.timestamps import NO_TIME

FEWEST_ROWS = 30
_STRETCHES = 20
# Long gaps share this many empty rows, though each may have enough to outlast a usual memory.
_EMPTY_ROWS, _EMPTY_ROWS_PER_GAP = 100_000, 200
_FEWEST_EMPTY_ROWS_PER_STOP = 30


class HealthyRecord(NamedTuple):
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


def read_periods(data: Table, signals: SignalsConfig) -> HealthyRecord:
    """One or more periods, with so long a step between them that nothing carries over."""
    return without_cycles(*read_with_cycles(data, signals), signals)


def read_record(data: Table, signals: SignalsConfig) -> HealthyRecord:
    """The rows that a detector would take, as its monitors would see them."""
    return without_cycles(*_read(data, signals), signals)


def without_cycles(record: HealthyRecord, local: IntArray, signals: SignalsConfig) -> HealthyRecord:
    if not signals.daily:
        return record
    values = record.values.copy()
    DailyCycles(signals).subtract(values, local)
    return record._replace(values=values)


def read_with_cycles(data: Table, signals: SignalsConfig) -> tuple[HealthyRecord, IntArray]:
    """The periods with their daily cycles still in, and each row's local time or NO_TIME."""
    periods = [_read(period, signals) for period in periods_of(data)]
    if len(periods) == 1:
        return periods[0]
    records = [record for record, _ in periods]
    empty = np.full((_EMPTY_ROWS_PER_GAP, records[0].values.shape[1]), np.nan)
    join, untimed = np.append(np.ones(len(empty) - 1), FOR_EVER), np.full(len(empty), NO_TIME)
    values = np.concatenate([part for record in records for part in (record.values, empty)])
    spacings = [np.ones(len(r.values)) if r.steps is None else r.steps for r in records]
    steps = np.concatenate([part for spacing in spacings for part in (spacing, join)])
    local = np.concatenate([part for _, times in periods for part in (times, untimed)])
    return HealthyRecord(values, steps, np.arange(len(values)), np.arange(len(values))), local


def _read(data: Table, signals: SignalsConfig) -> tuple[HealthyRecord, IntArray]:
    values, times, _ = read_block(data, signals.columns)
    values = np.array(values, order="C")
    values[(values >= LARGEST_READING) | (values <= -LARGEST_READING)] = np.nan
    steps, samples = Clock(signals).steps(times, len(values))[0], np.arange(len(values))
    if signals.daily:
        cycles = DailyCycles(signals)
        cycles.check(times)
        local = cycles.follow(times, len(values))
    else:
        local = np.full(len(values), NO_TIME) if times is None else local_times(times)
    if steps is not None and (late := int(np.sum(steps == 0))):
        warn(f"left out {late:,} rows whose times are late or repeated")
    if signals.suspend:
        steps = np.ones(len(values)) if steps is None else steps
        samples = samples[~Suspension(signals).mark(values, steps)[0]]
        if not len(samples):
            raise DataError(f"by {signals.suspend.signal!r}, the plant is never on and settled")
        values = np.ascontiguousarray(values[samples, : len(signals.inputs + signals.outputs)])
        steps, local = steps[samples], local[samples]
    if signals.rounding and (found := RoundingWatch(signals).inspect(values)):
        names = ", ".join(dict.fromkeys(name for _, name, _ in found))
        warn(f"taken as missing where rounded more coarsely than when fitted: {names}")
    if signals.spikes or signals.hold:
        Tidier(signals).tidy(values)
    if steps is None:
        return HealthyRecord(values, None, samples, samples), local
    kept = steps > 0
    record = _on_a_grid(values[kept], steps[kept], samples[kept])
    on_grid = np.full(len(record.values), NO_TIME)
    on_grid[record.rows] = local[kept]
    return record, on_grid


def _on_a_grid(values: FloatArray, steps: FloatArray, samples: IntArray) -> HealthyRecord:
    resumes = steps == FOR_EVER
    long_gaps = max(int(np.sum(steps > _EMPTY_ROWS_PER_GAP)), 1)
    share = _EMPTY_ROWS // long_gaps
    steps = np.minimum(steps, max(share, _EMPTY_ROWS_PER_GAP))
    steps[resumes] = np.clip(share, _FEWEST_EMPTY_ROWS_PER_STOP, _EMPTY_ROWS_PER_GAP)
    whole = np.maximum(np.round(steps), 1).astype(np.int64)
    rows = np.cumsum(whole) - 1
    grid, spacing = np.full((rows[-1] + 1, values.shape[1]), np.nan), np.ones(rows[-1] + 1)
    grid[rows], spacing[rows - whole + 1] = values, steps - whole + 1
    spacing[rows[resumes]] = FOR_EVER
    return HealthyRecord(grid, spacing, samples, rows)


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


def stretches(values: FloatArray, most_cells: int) -> list[slice]:
    """All the rows or, if they hold over twice `most_cells`, evenly spread stretches of so many."""
    if values.size <= 2 * most_cells:
        return [slice(0, len(values))]
    length = most_cells // values.shape[1] // _STRETCHES
    starts = np.arange(_STRETCHES) * (len(values) // _STRETCHES)
    return [slice(start, start + length) for start in starts.tolist()]
