"""Healthy data, laid on an even grid of time for learning."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray, IntArray
from fdi.config.detector import DetectorConfig
from fdi.config.preprocessors import Step
from fdi.contracts import ResidualGenerator
from fdi.errors import DataError, warn
from fdi.monitors.gaps import generate
from fdi.monitors.uncertainty import without_uncertain
from fdi.observations.pipeline import Pipeline
from fdi.observations.samples import Table, read_block, times_of
from fdi.observations.suspension import FOR_EVER
from fdi.observations.timestamps import NO_TIME
from fdi.registry import Registry

FEWEST_ROWS = 30
_STRETCHES = 20
_NO_TIME = np.datetime64("NaT", "ns")
# Long gaps share this many empty rows, though each may have enough to outlast a usual memory.
_EMPTY_ROWS, _EMPTY_ROWS_PER_GAP = 100_000, 200
_FEWEST_EMPTY_ROWS_PER_STOP = 30


class HealthyRecord(NamedTuple):
    """Rows about one period apart, with empty ones for the gaps. `steps` has the exact spacing.

    The tables' rows `samples`, counted right through, were taken, and went to `rows`. `times`
    are local times.
    """

    values: FloatArray
    steps: FloatArray | None
    samples: IntArray
    rows: IntArray
    times: NDArray[np.datetime64]
    notes: tuple[str, ...] = ()

    @property
    def rows_with_data(self) -> int:
        return int(np.sum(~np.isnan(self.values).all(axis=1)))

    def residuals(self, generator: ResidualGenerator, rows: slice = slice(None)) -> FloatArray:
        """As in a run, the generator is told of each gap, and is not fed its empty rows."""
        values, feed = self.values[rows], (generator.process, generator.residual.size)
        if self.steps is None:
            return generate(generator, values, None, *feed)
        taken = np.flatnonzero(~np.isnan(values).all(axis=1))
        residuals = np.full((len(values), generator.residual.size), np.nan)
        if len(taken):
            steps = np.add.reduceat(self.steps[rows][: taken[-1] + 1], np.append(0, taken[:-1] + 1))
            steps[0] = 1
            residuals[taken] = generate(generator, values[taken], steps, *feed)
        return residuals


def periods_of(data: Table) -> list[Table]:
    """A list of tables is several separate periods; anything else is one."""
    is_list = isinstance(data, list | tuple) and len(data) > 0
    return list(data) if is_list and all(np.ndim(part) == 2 for part in data) else [data]


def read_record(
    data: Table, config: DetectorConfig, registry: Registry, steps: Sequence[Step] | None = None
) -> HealthyRecord:
    """The rows that a detector would take, as its monitors would see them."""
    record = read_quietly(data, Pipeline(config, registry, steps=steps, for_learning=True))
    for note in record.notes:
        warn(note)
    return record


def read_quietly(
    data: Table, pipeline: Pipeline, left_out: Mapping[int, FloatArray] | None = None
) -> HealthyRecord:
    """One or more periods, with so long a step between them that no generator remembers.

    `left_out` has, by column, readings to take as missing.
    """
    periods = periods_of(data)
    if len(periods) == 1:
        return _read(periods[0], pipeline, left_out or {})
    records = []
    for number, period in enumerate(periods, 1):
        try:
            records.append(_read(period, pipeline, left_out or {}))
        except DataError as error:
            raise DataError(f"healthy period {number}: {error}") from None
    empty = np.full((_EMPTY_ROWS_PER_GAP, records[0].values.shape[1]), np.nan)
    join, untimed = np.append(np.ones(len(empty) - 1), FOR_EVER), np.full(len(empty), _NO_TIME)
    values = np.concatenate([part for record in records for part in (record.values, empty)])
    spacings = [np.ones(len(r.values)) if r.steps is None else r.steps for r in records]
    steps = np.concatenate([part for spacing in spacings for part in (spacing, join)])
    times = np.concatenate([part for record in records for part in (record.times, untimed)])
    notes = tuple(dict.fromkeys(note for record in records for note in record.notes))
    firsts = np.cumsum([0, *map(len, periods)])
    starts = np.cumsum([0, *(len(record.values) + len(empty) for record in records)])
    samples = np.concatenate([r.samples + first for r, first in zip(records, firsts, strict=False)])
    rows = np.concatenate([r.rows + start for r, start in zip(records, starts, strict=False)])
    return HealthyRecord(values, steps, samples, rows, times, notes)


def _read(data: Table, pipeline: Pipeline, left_out: Mapping[int, FloatArray]) -> HealthyRecord:
    signals = pipeline.signals
    values, times, _ = read_block(data, signals.columns)
    values, skipped = np.array(values, order="C"), pipeline.skipped
    for column, readings in left_out.items():
        values[np.isin(values[:, column], readings), column] = np.nan
    pipeline.restart_time()
    pipeline.check(times)
    parts = [part for part in pipeline.prepare(values, times) if not part.is_suspended]
    if not parts:
        assert signals.suspend is not None
        raise DataError(f"by {signals.suspend.signal!r}, the plant is never on and settled")

    in_doubt = 0
    for part in parts:  # nothing is to be learned from a reading that is in doubt
        if part.uncertainty is not None:
            in_doubt += int(part.uncertainty.any(axis=(1, 2)).sum())
            part.values = without_uncertain(part.values, part.uncertainty)
    notes = []
    if late := pipeline.skipped - skipped:
        notes.append(f"left out {late:,} rows whose times are late or repeated")
    problems = dict.fromkeys((name, what) for part in parts for _, name, what in part.problems)
    # Any new record has a few inputs beyond the old one's.
    worth_saying = ("rounded", "unfamiliar") if in_doubt > len(values) / 10 else ("rounded",)
    if unusual := [f"{name} is {what}" for name, what in problems if what in worth_saying]:
        notes.append(
            f"some readings are unlike those fitted, and are left out: {', '.join(unusual)}"
        )

    samples = np.concatenate([part.first + np.arange(len(part.values)) for part in parts])
    local = np.concatenate([part.local_times for part in parts if part.local_times is not None])
    if len(parts) == 1 and parts[0].steps is None:
        return HealthyRecord(
            parts[0].values, None, samples, samples - samples[:1], local, tuple(notes)
        )
    steps = np.concatenate([np.ones(1) if part.steps is None else part.steps for part in parts])
    kept, values = steps > 0, np.concatenate([part.values for part in parts])
    record = _on_a_grid(values[kept], steps[kept], samples[kept], local[kept])
    return record._replace(notes=tuple(notes))


def _on_a_grid(
    values: FloatArray, steps: FloatArray, samples: IntArray, local: NDArray[np.datetime64]
) -> HealthyRecord:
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
    times = np.full(len(grid), _NO_TIME)
    times[rows] = local
    return HealthyRecord(grid, spacing, samples, rows, times)


def timing_of(frames: Sequence[pd.DataFrame]) -> dict[str, object]:
    """The period of the tables' times, and whether they are too coarse to order the rows."""
    times = [own.nanoseconds for own in map(times_of, frames) if own is not None]
    if not times:
        return {}
    steps = np.concatenate([np.diff(own[own != NO_TIME]) for own in times]) / 1e9
    if not np.any(steps > 0):
        return {"out_of_order": "keep"} if len(steps) else {}
    if np.mean(steps == 0) > 0.25:
        return {"out_of_order": "keep"}
    return {"period": float(np.quantile(steps[steps > 0], 0.5, method="lower"))}


def stretches(values: FloatArray, most_cells: int) -> list[slice]:
    """All the rows or, if they hold over twice `most_cells`, evenly spread stretches of so many."""
    if values.size <= 2 * most_cells:
        return [slice(0, len(values))]
    length = most_cells // values.shape[1] // _STRETCHES
    starts = np.arange(_STRETCHES) * (len(values) // _STRETCHES)
    return [slice(start, start + length) for start in starts.tolist()]
