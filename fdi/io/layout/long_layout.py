"""The long layout: a row for each reading, with its tag, time, value and quality."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi.errors import DataError
from fdi.io.layout.header import MOST_COLUMNS
from fdi.io.layout.tags import LongColumns
from fdi.io.notes import Notes
from fdi.io.options import flag
from fdi.io.time.alignment import BAD, nanoseconds, usual_period
from fdi.io.values.numbers import Numbers
from fdi.io.values.quality import Quality

_TIMES_SAMPLED = 1000
_CELLS_PER_TABLE = 1 << 20


class Pivot:
    """Turns readings into a column for each tag and a row for each time."""

    def __init__(
        self,
        rows: Iterable[tuple[pd.DataFrame, pd.Index]],
        names: list[str],
        columns: LongColumns,
        quality: Quality,
        notes: Notes,
    ) -> None:
        """Go through all the `rows` once, to learn the tags, the quality codes and the order."""
        self.is_sorted = True
        tags: dict[str, NDArray[np.int64]] = {}  # the first times of each
        counts: Counter[str] = Counter()
        codes: set[str] = set()
        last = None
        for block, times in rows:
            stamps = pd.Series(nanoseconds(times))
            for key, own in stamps.groupby(_tags(block, columns).to_numpy(), sort=False):
                tag = str(key)
                tags[tag] = np.append(tags.get(tag, own.to_numpy()[:0]), own)[
                    :_TIMES_SAMPLED
                ].copy()
                counts[tag] += len(own)
            if len(tags) > MOST_COLUMNS:
                raise DataError(f"there are more than {MOST_COLUMNS:,} tags")
            if columns.quality is not None:
                codes.update(_stripped(block[columns.quality]).unique())
            if not times.is_monotonic_increasing or (last is not None and times[0] < last):
                self.is_sorted = False
                notes.say("The readings were sorted by time, to line the tags up.")
            last = times[-1]
        self.tags = [tag for tag in tags if tag]
        if not self.tags:
            raise DataError(
                f"column {names[columns.keys[0]]!r} has no tags; see {flag('tag_column')}"
            )
        self.usual_period = usual_period(tags[tag] for tag in self.tags)
        schedules = {(counts[tag], tags[tag].tobytes()) for tag in self.tags}
        self.is_complete = len(schedules) == 1  # whether all tags are read at the same times
        quality.survey(codes, is_all=True)

    def tables(self, readings: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in in_time_order(readings, is_sorted=self.is_sorted):
            # Readings at times of their own each become a whole row, so take few times at once.
            _, starts = np.unique(nanoseconds(batch.index), return_index=True)
            cuts = [*starts[:: _CELLS_PER_TABLE // len(self.tags)], len(batch)]
            for start, end in pairwise(cuts):
                yield self._pivoted(batch.iloc[start:end])

    def _pivoted(self, readings: pd.DataFrame) -> pd.DataFrame:
        long = readings.reset_index()
        long["repeat"] = long.groupby(["time", "tag"]).cumcount()
        wide = long.pivot(index=["time", "repeat"], columns="tag", values="value").sort_index()
        wide = wide.droplevel("repeat").reindex(columns=self.tags).astype(np.float64)
        return wide.rename_axis(columns=None)


def in_time_order(readings: Iterable[pd.DataFrame], *, is_sorted: bool) -> Iterator[pd.DataFrame]:
    """Readings in time order stream. Any others must all be in memory to be lined up."""
    held: list[pd.DataFrame] = []
    for block in (block for block in readings if len(block)):
        held.append(block)
        if is_sorted:
            joined = pd.concat(held)
            unfinished = joined.index == joined.index[-1]
            held = [joined[unfinished]]
            yield joined[~unfinished]
    if held:
        yield pd.concat(held).sort_index(kind="stable")


def readings_in(
    block: pd.DataFrame, columns: LongColumns, numbers: Numbers, quality: Quality, notes: Notes
) -> pd.DataFrame:
    """The `tag` and `value` of each row, and whether its quality `is_bad`."""
    tags, bad = _tags(block, columns), np.zeros(len(block), bool)
    values = numbers.read(block[columns.value], "value", states=True)
    if columns.quality is not None:
        codes = _stripped(block[columns.quality])
        bad = codes.isin([code for code in codes.unique() if not quality.is_good(code)]).to_numpy()
        notes.count_cells("Values of bad quality, read as missing", codes[bad])
        values[bad] = np.nan
    notes.count_cells("Readings left out for want of a tag", tags[tags == ""])
    return pd.DataFrame({"tag": tags.to_numpy(), "value": values, "is_bad": bad})


def _tags(block: pd.DataFrame, columns: LongColumns) -> pd.Series:
    first, *others = (_stripped(block[key]) for key in columns.keys)
    return first.str.cat(pd.concat(others, axis=1), sep=".").str.strip(".") if others else first


def _stripped(cells: pd.Series) -> pd.Series:
    cells = cells.fillna("").str.strip()
    is_plain = all(cell.isascii() for cell in cells.unique())
    return cells if is_plain else cells.str.normalize("NFC")


def stacked(block: pd.DataFrame) -> pd.DataFrame:
    """A wide block as `readings_in` would give it. NaN is no reading, and BAD a bad one."""
    values = block.to_numpy()
    rows, columns = np.nonzero(~np.isnan(values))
    found = np.where(values == BAD, np.nan, values)[rows, columns]
    tags = pd.Categorical.from_codes(columns, block.columns)
    return pd.DataFrame({"tag": tags, "value": found, "is_bad": False}, block.index[rows])
