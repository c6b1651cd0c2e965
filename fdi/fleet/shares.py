"""Which rows of the data belong to which asset."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fdi._util.arrays import IntArray
from fdi.errors import DataError, suggest
from fdi.observations.samples import Observations, Table, read_block
from fdi.observations.timestamps import Times

if TYPE_CHECKING:
    import pandas as pd


class Share(NamedTuple):
    """One asset's part of a run: its rows' places in the whole, and how to read them."""

    name: str
    rows: IntArray | range
    read: Callable[[tuple[str, ...]], Observations]


def shares_of(tables: Table) -> list[Share]:
    if not isinstance(tables, Mapping):
        raise DataError("say which column names the assets with `by`, or map each asset to a table")
    shares, start = [], 0
    for key, table in tables.items():
        rows = range(start, start + max(len(table) if hasattr(table, "__len__") else 0, 1))
        shares.append(Share(name_of(key), rows, partial(read_block, table)))
        start = rows.stop
    return shares


class Mixed:
    """A table whose column `by` names each row's asset. `owners` are places in `names`."""

    def __init__(self, frame: "pd.DataFrame", by: str) -> None:
        if by not in frame.columns and by in frame.index.names:
            frame = frame.reset_index(by)
        if (count := list(frame.columns).count(by)) != 1:
            hint = "" if count else f"; {suggest(by, map(str, frame.columns))}"
            raise DataError(f"the data have {count or 'no'} columns named {by!r}{hint}")
        codes, distinct = frame[by].factorize(use_na_sentinel=False)
        # Keys such as 7 and "7" are one asset.
        numbers: dict[str, int] = {}
        merged = [numbers.setdefault(name_of(key), len(numbers)) for key in distinct.tolist()]
        # NumPy sorts narrow integers in linear time.
        self.owners = np.array(merged, dtype=np.min_scalar_type(len(numbers)))[codes]
        self.names, self.frame = list(numbers), frame.drop(columns=by)
        self.whole: Observations | None = None

    def read_whole(self, signals: tuple[str, ...]) -> None:
        with suppress(DataError):  # then read asset by asset, to learn whose cell it is
            self.whole = read_block(self.frame, signals)

    def shares(self, rows: IntArray) -> list[Share]:
        owners = self.owners[rows]
        counts = np.bincount(owners)
        present = np.flatnonzero(counts)
        groups = np.split(rows[owners.argsort(kind="stable")], counts[present].cumsum())
        pairs = zip(present.tolist(), groups, strict=False)
        return [Share(self.names[number], own, partial(self._read, own)) for number, own in pairs]

    def _read(self, rows: IntArray, signals: tuple[str, ...]) -> Observations:
        if (whole := self.whole) is None:
            return read_block(self.frame.iloc[rows], signals)
        times = whole.times and Times(whole.times.nanoseconds[rows], whole.times.zone)
        return Observations(whole.values[rows], times, None)


def name_of(key: object) -> str:
    """Empty for no key. A column of whole numbers with a gap holds floats: 7.0 is "7"."""
    if isinstance(key, str | int):
        return str(key)
    if isinstance(key, float | np.floating) and key.is_integer():
        return str(int(key))
    import pandas as pd

    is_missing: Any = pd.isna
    return "" if is_missing(key) is True else str(key)
