"""From columns of raw cells to floats, with the decimal mark settled from the file."""

import math
from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi.errors import DataError
from fdi.io.layout.grid import Grid
from fdi.io.notes import Notes, quote
from fdi.io.options import Rules, flag
from fdi.io.values.cells import STATES, possible_marks, to_number
from fdi.io.values.fast_path import plain_numbers

_OTHER_MARK = {".": ",", ",": "."}
_COMMON_SENTINELS = (-9999.0, -999.9, -999.25, -99999.0, -32768.0)


class Numbers:
    """Reads cells as numbers, and counts those that are not."""

    def __init__(self, decimal: str, options: Rules, notes: Notes) -> None:
        self.decimal = decimal
        self._is_declared = options.decimal is not None
        self._notes = notes
        self._words = {word.strip().casefold() for word in options.missing}
        self._sentinels = options.sentinels

    def read(self, cells: pd.Series, name: str, *, states: bool = False) -> NDArray[np.float64]:
        """With `states`, words such as ON and OFF are 1 and 0."""
        if cells.dtype.kind in "fiub":
            values = cells.to_numpy(np.float64, copy=True)
            unreadable = np.isinf(values)
        else:
            values = plain_numbers(cells, self.decimal)
            odd = np.isnan(values)
            codes, distinct = pd.factorize(cells[odd])
            words = [str(cell).strip() for cell in distinct]
            numbers = [self._number(word, name, states) for word in words]
            # A missing cell has the code -1, and so takes the last entry.
            values[odd] = np.array([*numbers, None], np.float64)[codes]
            unreadable = ~np.isfinite(values)
            unreadable[odd] &= np.array([*map(bool, words), False])[codes]
            self._refuse_other_mark(cells[unreadable & np.isnan(values)], name)
        self._count(f"Cells of {name!r} with no number, read as missing", cells, unreadable)
        declared = np.isin(values, self._sentinels)
        self._count(f"Cells of {name!r} declared missing", cells, declared)
        values[unreadable | declared] = np.nan
        suspect = f"Cells of {name!r} kept as numbers that may be meant for {flag('missing')}"
        if (values <= max(_COMMON_SENTINELS)).any():
            self._count(suspect, cells, np.isin(values, _COMMON_SENTINELS))
        return values

    def read_one(self, cell: object, name: str, *, states: bool) -> float:
        """A field of a message, whose text may have either mark if that leaves no doubt."""
        if isinstance(cell, str):
            number = self._number(word := cell.strip(), name, states)
            if number is None and not self._is_declared:
                number = to_number(word, _OTHER_MARK[self.decimal])
        else:
            number = float(cell) if isinstance(cell, int | float) and abs(cell) < 1e308 else None
        if number is None or number in self._sentinels or math.isinf(number):
            return math.nan
        return number

    def _number(self, word: str, name: str, states: bool) -> float | None:
        if states and (key := word.casefold()) in STATES and key not in self._words:
            self._notes.say(f"In {name!r}, {quote(word)} was read as {STATES[key]:g}.")
            return STATES[key]
        return to_number(word, self.decimal)

    def _count(self, what: str, cells: pd.Series, chosen: NDArray[np.bool_]) -> None:
        if chosen.any():
            self._notes.count_cells(what, cells[chosen])

    def _refuse_other_mark(self, cells: pd.Series, name: str) -> None:
        if self._is_declared:
            return
        for line, cell in cells.drop_duplicates().items():
            is_declared = str(cell).strip().casefold() in self._words
            if not is_declared and to_number(str(cell), _OTHER_MARK[self.decimal]) is not None:
                raise DataError(
                    f"line {line} has {quote(cell)} for {name!r}, but other numbers have the "
                    f"decimal mark {self.decimal!r}; set {flag('decimal')}"
                )


def find_decimal(
    grid: Grid, columns: Collection[int], kept: str | None, notes: Notes, *, sees_all: bool = True
) -> str | None:
    """The decimal mark, from the first number that can be read in one way only.

    None if no number has a mark. In doubt it is the `kept` one.
    """
    delimiter = grid.layout.delimiter
    if delimiter == "," and not any("," in row[i] for row in grid.layout.sample for i in columns):
        return "."
    doubtful: tuple[object, str] | None = None  # such as 1,234
    for block in grid.survey(columns):
        for line, *cells in block.astype(object).fillna("").itertuples():
            for cell in (cell for cell in cells if "." in cell or "," in cell):
                marks = possible_marks(cell)
                if len(marks) == 1:
                    return marks[0]
                if marks and (doubtful is None or ("," in cell and "," not in doubtful[1])):
                    doubtful = line, cell
    if doubtful is None:
        return None
    line, cell = doubtful
    if kept:
        notes.say(f"{quote(cell)} was read with the mark {kept!r}, as the detector's data were.")
        return kept
    if "," in cell or (delimiter == ";" and not sees_all):
        raise DataError(
            f"the {'comma' if ',' in cell else 'point'} in {quote(cell)} "
            f"{f'on line {line} ' if sees_all else ''}may mark decimals or thousands; "
            f"set {flag('decimal')}"
        )
    if delimiter == ";":  # the habit of countries that group thousands with points
        notes.say(f"The point in {quote(cell)} was read as decimal; if not, set {flag('decimal')}.")
    return "."
