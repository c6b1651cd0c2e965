"""The long layout: a row for each reading, with its tag, time, value and quality."""

import re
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
from fdi.io.options import ReadOptions, flag
from fdi.io.time.alignment import BAD, nanoseconds, times_like, usual_period
from fdi.io.values.cells import folded, to_number
from fdi.io.values.numbers import Numbers

GOOD = re.compile(r"good.*|ok|valid|true|gut|19[2-9]|2[01]\d|")  # OPC DA counts from 192
# Building controllers put a point's flags in braces.
_BAD = re.compile(r"^(bad|invalid|uncertain|stale)|^\{.*\b(down|fault|stale|disabled|null)\b")
_TIMES_SAMPLED = 1000
_CELLS_PER_TABLE = 1 << 20


class Pivot:
    """Turns readings into a column for each tag and a row for each time."""

    def __init__(
        self,
        rows: Iterable[tuple[pd.DataFrame, pd.Index]],
        names: list[str],
        columns: LongColumns,
        options: ReadOptions,
        notes: Notes,
    ) -> None:
        """Go through all the `rows` once, to learn the tags, the quality codes and the order."""
        self._columns, self._notes = columns, notes
        self._in_order = True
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
                codes.update(map(_code, _stripped(block[columns.quality]).unique()))
            if not times.is_monotonic_increasing or (last is not None and times[0] < last):
                self._in_order = False
                notes.say("The readings were sorted by time, to line the tags up.")
            last = times[-1]
        self._tags = [tag for tag in tags if tag]
        if not self._tags:
            raise DataError(
                f"column {names[columns.keys[0]]!r} has no tags; see {flag('tag_column')}"
            )
        self.usual_period = usual_period(tags[tag] for tag in self._tags)
        schedules = {(counts[tag], tags[tag].tobytes()) for tag in self._tags}
        self.is_complete = len(schedules) == 1  # whether all tags are read at the same times
        quality = "" if columns.quality is None else names[columns.quality]
        self._good = good_codes(codes, quality, options, notes)

    def readings(self, block: pd.DataFrame, numbers: Numbers) -> pd.DataFrame:
        """The tag and the value of each row."""
        tags = _tags(block, self._columns)
        values = numbers.read(block[self._columns.value], "value", states=True)
        if self._columns.quality is not None:
            codes = _stripped(block[self._columns.quality])
            bad = codes.isin([c for c in codes.unique() if _code(c) not in self._good]).to_numpy()
            self._notes.count_cells("Values of bad quality, read as missing", codes[bad])
            values[bad] = np.nan
        self._notes.count_cells("Readings left out for want of a tag", tags[tags == ""])
        return pd.DataFrame({"tag": tags.to_numpy(), "value": values})

    def tables(
        self, readings: Iterable[pd.DataFrame], period: int | None
    ) -> Iterator[pd.DataFrame]:
        """With a `period`, only the last reading of a tag in each counts, and BAD marks the bad."""
        for batch in self._in_time_order(readings):
            batch = batch[batch["tag"] != ""]
            if period:
                ends = -(-nanoseconds(batch.index) // period) * period
                batch = batch.set_axis(times_like(batch.index, ends)).fillna({"value": BAD})
                batch = batch[~batch.reset_index().duplicated(["time", "tag"], "last").to_numpy()]
            # Readings at times of their own each become a whole row, so take few times at once.
            _, starts = np.unique(nanoseconds(batch.index), return_index=True)
            cuts = [*starts[:: _CELLS_PER_TABLE // len(self._tags)], len(batch)]
            for start, end in pairwise(cuts):
                yield self._pivoted(batch.iloc[start:end])

    def _in_time_order(self, readings: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Readings in time order stream. Any others must all be in memory to be lined up."""
        held: list[pd.DataFrame] = []
        for block in readings:
            held.append(block)
            if self._in_order:
                joined = pd.concat(held)
                unfinished = joined.index == joined.index[-1]
                held = [joined[unfinished]]
                yield joined[~unfinished]
        if held:
            yield pd.concat(held).sort_index(kind="stable")

    def _pivoted(self, readings: pd.DataFrame) -> pd.DataFrame:
        long = readings.reset_index()
        long["repeat"] = long.groupby(["time", "tag"]).cumcount()
        wide = long.pivot(index=["time", "repeat"], columns="tag", values="value").sort_index()
        wide = wide.droplevel("repeat").reindex(columns=self._tags).astype(np.float64)
        return wide.rename_axis(columns=None)


def good_codes(codes: set[str], name: str, options: ReadOptions, notes: Notes) -> set[str]:
    if options.good_quality:
        return {_code(code) for code in options.good_quality}
    good = {code for code in codes if GOOD.fullmatch(code)}
    if folded(name).startswith("valid"):
        return good | {"1"}
    unknown = sorted(code for code in codes if code and not re.match("bad|invalid|uncertain", code))
    if good - {""} or not unknown:
        return good
    if len(unknown) > 1:  # 0 is good in OPC UA, and bad in OPC DA
        raise DataError(
            f"column {name!r} has the codes {', '.join(map(repr, unknown[:8]))}; "
            f"say which are good with {flag('good_quality')}"
        )
    notes.say(f"The only {name!r}, {unknown[0]!r}, was taken as good; see {flag('good_quality')}.")
    return good | set(unknown)


def is_bad(status: str, options: ReadOptions) -> bool:
    """Whether a wide table's status disowns its row. "Alarm" or "Fault" may be the plant's."""
    if options.good_quality and status.strip():
        return _code(status) not in map(_code, options.good_quality)
    return bool(_BAD.search(status.strip().casefold()))


def _tags(block: pd.DataFrame, columns: LongColumns) -> pd.Series:
    first, *others = (_stripped(block[key]) for key in columns.keys)
    return first.str.cat(pd.concat(others, axis=1), sep=".").str.strip(".") if others else first


def _code(cell: str) -> str:
    """One spelling for each quality code: 1.0 is 1."""
    number = to_number(cell.replace(",", "."), ".")
    return cell.strip("{} ").casefold() if number is None or cell.isalpha() else f"{number:.15g}"


def _stripped(cells: pd.Series) -> pd.Series:
    cells = cells.fillna("").str.strip()
    is_plain = all(cell.isascii() for cell in cells.unique())
    return cells if is_plain else cells.str.normalize("NFC")
