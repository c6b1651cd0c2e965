"""Which columns are signals."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import combinations

import numpy as np

from fdi._util.names import folded
from fdi.errors import DataError
from fdi.io.layout.grid import Grid
from fdi.io.layout.header import Layout
from fdi.io.notes import Notes
from fdi.io.options import Rules, flag
from fdi.io.values.cells import STATES, Kind, kind_of
from fdi.io.values.fast_path import NO_VALUE
from fdi.io.values.quality import QUALITY

_MOST_PATTERNS, _FEWEST_TURNS = 100, 6


def find_signals(
    grid: Grid, columns: Sequence[int], options: Rules, notes: Notes, *, can_wait: bool
) -> tuple[dict[int, str], set[int]]:
    """The position and name of each column that has a number, or might have had one.

    Second come those with no number, where words such as ON and OFF are the readings.
    """
    layout, names = grid.layout, grid.layout.names
    if can_wait or not layout.header:
        kinds = _kinds_until_a_number(grid, columns, options.missing)
        worded = {i for i in columns if Kind.NUMBER not in kinds[i]}
    else:  # a column of text then counts as a signal with no readings, which misreads nothing
        kinds = {i: {Kind.NUMBER} if layout.header[i] else set() for i in columns}
        worded = {
            i for i in columns if all(kind_of(row[i]) is not Kind.NUMBER for row in layout.sample)
        }
    signals = {}
    for i in columns:
        is_named = bool(layout.header and layout.header[i])
        if Kind.NUMBER not in kinds[i] and kinds[i] & {Kind.TEXT, Kind.STAMP}:
            notes.say(f"Left out column {names[i]!r}, which holds text.")
        elif not kinds[i] and not is_named and (layout.header or i == layout.width - 1):
            notes.say(f"Left out column {i + 1}, which has no name and no values.")
        elif i == 0 and layout.header and not is_named and _numbers_the_rows(layout):
            notes.say("Left out the first column, which has no name and numbers the rows.")
        else:
            signals[i] = names[i]
    if not signals:
        raise DataError(f"no column holds a signal; check {flag('delimiter')}")
    if twins := [
        name for i, name in signals.items() if layout.header and layout.header[i] not in ("", name)
    ]:
        notes.say(
            f"Columns of one name were numbered: {', '.join(map(repr, twins[:6]))}; if their names "
            f"are on another line, set {flag('header')}."
        )
    if (
        len(signals) == 1
        and any(kinds[i] == {Kind.TEXT} and _varies(layout, i) for i in columns)
        and not grid.keeps_gaps
    ):
        notes.say(f"If a column of text names each row's signal, set {flag('tag_column')}.")
    name, uses = Counter(signals.values()).most_common(1)[0]
    if uses > 1:
        raise DataError(
            f"{uses} columns are named {name!r}; rename them, or choose another line of names "
            f"with {flag('header')}"
        )
    return signals, worded


def _kinds_until_a_number(
    grid: Grid, columns: Sequence[int], missing: Collection[str]
) -> dict[int, set[Kind]]:
    """What each column holds. A sensor may be off for most of a file, so look to its end."""
    kinds: dict[int, set[Kind]] = {i: set() for i in columns}

    def look(column: int, cells: Collection[str]) -> None:
        for cell in cells:
            kind = kind_of(cell)
            word = cell.strip()
            is_known = kind is Kind.TEXT and (word in missing or word.casefold() in STATES)
            if kind is not Kind.EMPTY:
                kinds[column].add(Kind.NO_READING if is_known else kind)
            if kind is Kind.NUMBER:
                return

    for i in columns:
        look(i, [row[i] for row in grid.layout.sample])
    if undecided := [i for i in columns if Kind.NUMBER not in kinds[i]]:
        for block in grid.survey(undecided):
            for i in undecided:
                look(i, block[i].dropna().unique().tolist())
            if all(Kind.NUMBER in kinds[i] for i in undecided):
                break
    return kinds


def _varies(layout: Layout, column: int) -> bool:
    is_quality = QUALITY.fullmatch(folded(layout.names[column]))
    return not is_quality and len({row[column] for row in layout.sample}) > 1


def _numbers_the_rows(layout: Layout) -> bool:
    cells = [row[0] for row in layout.sample]
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    return len({int(cell) - i for i, cell in enumerate(cells)}) == 1


def find_status(
    layout: Layout,
    columns: Sequence[int],
    signals: Collection[int],
    worded: Collection[int],
    options: Rules,
) -> list[int]:
    """The column, if any, that says whether a whole row's readings are good."""

    def is_status(column: int) -> bool:
        name, cells = layout.names[column], [row[column] for row in layout.sample]
        if not QUALITY.fullmatch(folded(name)) or options.matcher.match(name):
            return False
        has_words = any(cell not in NO_VALUE and cell.casefold() not in STATES for cell in cells)
        is_worded = (has_words or not set(cells) - set(NO_VALUE)) and Kind.NUMBER not in map(
            kind_of, cells
        )
        is_worded &= column in worded
        return column not in signals or is_worded or bool(options.good_quality and len(signals) > 1)

    return list(filter(is_status, columns))[:1]


def take_turns(layout: Layout, signals: Collection[int], times: Sequence[int]) -> bool:
    """Whether two signals never share a row, but alternate or share times, as two devices' do."""
    stamps = np.array([" ".join(row[i] for i in times) for row in layout.sample])
    cells = [[row[i] not in NO_VALUE for i in signals] for row in layout.sample]
    patterns = np.unique(np.array(cells, bool).reshape(-1, len(signals)), axis=1).T
    patterns = patterns[patterns.any(axis=1) & ~patterns.all(axis=1)][:_MOST_PATTERNS]
    return any(
        np.count_nonzero(np.diff(one[one | other])) >= _FEWEST_TURNS
        or len(np.intersect1d(stamps[one], stamps[other])) > 0
        for one, other in combinations(patterns, 2)
        if not np.any(one & other)
    )
