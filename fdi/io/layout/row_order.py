"""Exports that list the newest row first."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fdi.errors import DataError
from fdi.io.notes import Notes
from fdi.io.time.alignment import nanoseconds

_ROWS_JUDGED = 300
_FEWEST_FALLS = 3


def oldest_first(
    blocks: Iterator[pd.DataFrame], notes: Notes, *, can_wait: bool
) -> Iterator[pd.DataFrame]:
    """The blocks as they come or, if their times plainly fall, all of them from the end."""
    head: list[pd.DataFrame] = []
    for block in blocks:
        head.append(block)
        if not can_wait or sum(map(len, head)) >= _ROWS_JUDGED:
            break
    if head and _falls(pd.concat(head).index[:_ROWS_JUDGED]):
        if not can_wait:
            raise DataError(
                "the newest row comes first, and a pipe cannot be read from its end; "
                "pass the file by name"
            )
        head += blocks
        if _falls(pd.concat(head).index):
            notes.say("The newest row comes first, so the rows were read from last to first.")
            head = [block.iloc[::-1] for block in reversed(head)]
    yield from head
    yield from blocks


def _falls(times: pd.Index) -> bool:
    steps = np.diff(nanoseconds(times))
    return int(np.sum(steps < 0)) >= max(_FEWEST_FALLS, 4 * int(np.sum(steps > 0)))


def is_sorted(blocks: Iterator[pd.Index]) -> bool:
    last = None
    for times in blocks:
        if not times.is_monotonic_increasing or (last is not None and times[0] < last):
            return False
        last = times[-1]
    return True
