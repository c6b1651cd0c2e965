"""Which columns of a table are tags, values and quality, if it has a row for each reading."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import pandas as pd

from fdi._util.names import folded
from fdi.errors import DataError
from fdi.io.layout.header import Layout
from fdi.io.layout.names import TAG, VALUE, find_column, kept_column
from fdi.io.options import NO_COLUMN, Rules, flag
from fdi.io.values.cells import STATES, Kind, kind_of
from fdi.io.values.quality import QUALITY

Survey = Callable[[Collection[int]], Iterable[pd.DataFrame]]
"""Gives the cells of these columns as text, in blocks."""

_FRACTION = r"(?<=:\d\d)[.,]\d+|(?<=^\d{10})[.,]?\d+$"
_MOST_ROWS_SURVEYED = 500_000
# Tags must tell apart nearly all the rows that share a time, and those must be many.
_MANY, _NEARLY_NONE = 0.2, 0.02


@dataclass
class LongColumns:
    """Several `keys` together name a row's signal, as a field and a unit do."""

    keys: list[int]
    value: int
    quality: int | None

    @property
    def labels(self) -> list[int]:
        return self.keys if self.quality is None else [*self.keys, self.quality]


def find_long_columns(
    layout: Layout, times: list[int], options: Rules, survey: Survey | None = None
) -> LongColumns | None:
    """The columns of a long table, or None for a table with a column to a signal.

    With no `survey`, only the first rows are judged.
    """
    named = options.tag_column or kept_column(options.kept.tag_column, layout.names)
    options = options.model_copy(update={"tag_column": named})
    if options.tag_column == NO_COLUMN or not (times or options.tag_column):
        return None
    names = {i: folded(name) for i, name in enumerate(layout.names) if i not in times}
    quality = next((i for i, name in names.items() if QUALITY.fullmatch(name)), None)
    kinds = {i: _usual_kind(layout, i) for i in names if i != quality}
    words = [i for i, kind in kinds.items() if kind is Kind.TEXT]
    value = next((i for i, name in names.items() if VALUE.fullmatch(name)), None)
    keys = _named_tag(layout, names, options, has_value=value is not None)
    if value is None:
        others = [i for i in kinds if i not in keys]
        numbers = [i for i in others if kinds[i] is Kind.NUMBER] if len(others) > 1 else others
        value = numbers[0] if len(numbers) == 1 else None
    if options.tag_column is not None and (not times or keys[0] in times or value is None):
        raise DataError(f"{flag('tag_column')} needs a time column and a column named 'value'")
    if value is None:
        return None
    if options.tag_column is None and (spare := [i for i in words if i not in (*keys, value)]):
        columns = [*times, *keys, *spare]
        blocks = survey(columns) if survey else [pd.DataFrame(layout.sample)[columns]]
        keys = _by_structure(blocks, times, keys, spare) or _naming_signals(layout, spare, options)
    return LongColumns(keys, value, quality) if keys else None


def _usual_kind(layout: Layout, column: int) -> Kind:
    cells = [row[column] for row in layout.sample if row[column]]
    kinds = [Kind.NUMBER if cell.casefold() in STATES else kind_of(cell) for cell in cells]
    return max(Kind, key=kinds.count) if kinds else Kind.EMPTY


def _named_tag(
    layout: Layout, names: dict[int, str], options: Rules, *, has_value: bool
) -> list[int]:
    """The column that the user names, or whose name says so. Words are preferred to numbers."""
    if options.tag_column is not None:
        return [find_column(options.tag_column, layout.names)]
    named = [i for i, name in names.items() if has_value and TAG.fullmatch(name)]
    worded = [i for i in named if any(kind_of(row[i]) is Kind.TEXT for row in layout.sample)]
    # A column "sensor" that holds numbers is a signal itself.
    numbered = [i for i in named if names[i].startswith("tag") or names[i].endswith("id")]
    return (worded or numbered)[:1]


def _naming_signals(layout: Layout, columns: list[int], options: Rules) -> list[int]:
    """The column whose words are the detector's signals, if the header has none of them."""
    match = options.matcher.match
    if any(map(match, layout.names)):
        return []
    return [i for i in columns if any(match(row[i]) for row in layout.sample)][:1]


def _by_structure(
    blocks: Iterable[pd.DataFrame], times: list[int], keys: list[int], spare: list[int]
) -> list[int]:
    """`keys`, and the `spare` columns of words that are needed to tell the rows apart."""
    taken: list[pd.DataFrame] = []
    for block in blocks:
        taken.append(block.astype("category"))
        if sum(map(len, taken)) >= _MOST_ROWS_SURVEYED:
            break
    rows = pd.concat(taken).astype(object).fillna("") if taken else pd.DataFrame()
    spare = [i for i in spare if len(rows) and 1 < rows[i].nunique() <= len(rows) / 2]
    if not spare:
        return keys

    if found := _telling_apart(rows, times, keys, spare) or keys:
        return found
    # The stamps of one scan may differ in their milliseconds.
    seconds = rows[times].astype(str).replace(_FRACTION, "", regex=True)
    found = _telling_apart(pd.concat([seconds, rows[spare]], axis=1), times, keys, spare)
    return found or [i for i in spare if _is_sorted_by(rows, times, i)][:1]


def _telling_apart(
    rows: pd.DataFrame, times: list[int], keys: list[int], spare: list[int]
) -> list[int]:
    """None of them, unless many times repeat and they tell nearly all those rows apart."""

    def repeats(columns: list[int]) -> int:
        return int(rows.duplicated([*times, *columns]).sum())

    found, spare, at_first = list(keys), list(spare), repeats(keys)
    if at_first < _MANY * len(rows):
        return []
    while spare and repeats(found) > _NEARLY_NONE * at_first:
        best = min(spare, key=lambda i: repeats([*found, i]))
        found.append(best)
        spare.remove(best)
    return sorted(found) if repeats(found) <= _NEARLY_NONE * at_first else []


def _is_sorted_by(rows: pd.DataFrame, times: list[int], column: int) -> bool:
    """Whether each word has one run of rows, and the time goes back as most of those begin."""
    starts = (rows[column] != rows[column].shift()).to_numpy().nonzero()[0][1:]
    if len(starts) != rows[column].nunique() - 1:
        return False
    # Only stamps that lead with the year sort as text.
    stamps = rows[times].astype(str).agg(" ".join, axis=1) if len(times) > 1 else rows[times[0]]
    before, after = stamps.iloc[starts - 1], stamps.iloc[starts]
    is_sortable = after.str.match(r"\d{4}\D|\d{10}").all()
    return bool(is_sortable and (after.to_numpy() < before.to_numpy()).mean() > 0.5)
