"""Where the table is in a file: its header, its first row and its width."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from fdi.errors import DataError
from fdi.io.layout.delimiter import Row, find_delimiter, split_rows
from fdi.io.layout.names import is_time_name, stated_order
from fdi.io.notes import Notes, quote
from fdi.io.options import Rules, flag
from fdi.io.values.cells import VALUES, Kind, kind_of

HEAD_LINES = 300
MOST_COLUMNS = 20_000
_ROWS_JUDGED = 40


@dataclass
class Layout:
    delimiter: str
    header: list[str] | None  # as written; a column may have no name
    width: int
    least_width: int  # rows may stop here, and leave the last columns out
    first_line: int
    above: list[Row]  # everything before the first row of data
    units: list[str]
    sample: list[list[str]]  # the first rows, each `width` cells long

    @cached_property
    def names(self) -> list[str]:
        """Columns of one name are all numbered, so that none passes for the only one."""
        names = [name or str(i) for i, name in enumerate(self.header or [""] * self.width)]
        uses, seen = Counter(names), Counter[str]()
        for i, name in enumerate(names):
            if uses[name] > 1 and not is_time_name(name):
                seen[name] += 1
                names[i] = f"{name} ({seen[name]})"
        return names


def find_layout(
    head: list[str], delimiter: str | None, header_line: int | None, notes: Notes
) -> Layout:
    """The layout, from the first lines. A delimiter or a header line that is None is sought."""
    if not "".join(head).strip():
        raise DataError("the file is empty")
    delimiter = delimiter or find_delimiter(head[max((header_line or 0) - 1, 0) :] or head)
    rows = [Row(line, [c.strip() for c in cells]) for line, cells in split_rows(head, delimiter)]
    if max(len(row.cells) for row in rows) > MOST_COLUMNS:
        raise DataError(f"there are more than {MOST_COLUMNS:,} columns")
    body = _Body([row for row in rows if row.line > (header_line or 0)], delimiter)

    if header_line is None:
        header = _find_header(rows, body, notes)
    else:
        header = next((row for row in rows if row.line == header_line), None)
    below = [row for row in rows if header is None or row.line > header.line]
    first = next((row for row in below if body.could_hold(row)), None)
    if first is None:
        raise DataError(f"there are no rows of data below the header; check {flag('header')}")
    above = [row for row in rows if row.line < first.line]
    for row in above:
        if row is not header and any(row.cells):
            notes.count("Skipped title, comment or unit rows", row.line, delimiter.join(row.cells))
        elif row is not header:
            notes.count("Skipped empty rows", row.line)

    names = _column_names(header, body) if header else None
    width = len(names) if names else body.width
    least_width = min(width, body.width)
    return Layout(
        delimiter=delimiter,
        header=names,
        width=width,
        least_width=least_width,
        first_line=first.line,
        above=above,
        units=_padded(below[0].cells if header and below[0] is not first else [], width),
        sample=[
            _padded(row.cells, width)
            for row in rows
            if row.line >= first.line and len(row.cells) >= least_width and any(row.cells)
        ],
    )


def layout_by(
    options: Rules, head: list[str], delimiter: str | None, header_line: int | None, notes: Notes
) -> Layout:
    """The same, with the delimiter and header line of the detector's own data if those fit."""
    own = delimiter, header_line
    kept = (
        delimiter or options.kept.delimiter,
        options.kept.header if header_line is None else header_line,
    )

    def merit(choice: tuple[str | None, int | None]) -> tuple[int, int]:
        try:
            names = find_layout(head, *choice, Notes()).names
        except DataError:
            return -1, 0
        words = sum(kind_of(name) is Kind.TEXT for name in names)
        return sum(options.matcher.match(name) is not None for name in names), words

    is_kept = kept != own and merit(kept) >= max(merit(own), (0, 0))
    return find_layout(head, *(kept if is_kept else own), notes)


class _Body:
    """What the rows of data look like, judged from the end of the head, below any titles."""

    def __init__(self, rows: list[Row], delimiter: str) -> None:
        valued = (row.cells for row in reversed(rows) if any(map(_is_value, row.cells)))
        judged = list(islice(valued, _ROWS_JUDGED))
        if not judged:
            raise DataError(f"there are no rows of numbers; if there are, set {flag('delimiter')}")
        widths: Counter[int] = Counter()
        for cells in reversed(judged):
            widths[len(cells)] += sum(map(_is_value, cells))
        self.delimiter = delimiter
        self.width = widths.most_common(1)[0][0]
        judged = [cells for cells in judged if len(cells) == self.width]
        self.filled_width = max(len(_trimmed(cells)) for cells in judged)
        kinds = [Counter(map(kind_of, column)) for column in zip(*judged, strict=True)]
        self.stamps = [i for i, n in enumerate(kinds) if 2 * n[Kind.STAMP] > len(judged)]
        self.numbers = [i for i, n in enumerate(kinds) if n[Kind.NUMBER] >= max(n[Kind.TEXT], 1)]

    def aligned(self, names: list[str]) -> list[str]:
        """White space parts a date from its time of day, though they share one name."""
        if self.delimiter == " " and len(names) == self.width - 1 and len(self.stamps) == 2:
            return [*names[: self.stamps[1]], "", *names[self.stamps[1] :]]
        return names

    def surely_holds(self, row: Row) -> bool:
        if len(row.cells) < self.filled_width or _is_comment(row):
            return False
        kinds = {kind_of(row.cells[i]) for i in self.numbers}
        if self.stamps:
            timed = kind_of(row.cells[self.stamps[0]]) is Kind.STAMP
            return timed and (Kind.NUMBER in kinds or not self.numbers)
        return Kind.NUMBER in kinds and not kinds & {Kind.TEXT, Kind.STAMP}

    def could_hold(self, row: Row) -> bool:
        if len(row.cells) < self.filled_width or _is_comment(row):
            return False
        kinds = {kind_of(row.cells[i]) for i in self.stamps + self.numbers}
        if kinds.intersection(VALUES):
            return True
        is_blank = not "".join(row.cells).strip("-")  # dashes here stand for no unit
        return kinds <= {Kind.NO_READING, Kind.EMPTY} and not self.stamps and not is_blank


def _find_header(rows: list[Row], body: _Body, notes: Notes) -> Row | None:
    if rows[0].cells[:1] == ["TOA5"] and len(rows) > 1:
        return rows[1]
    counting = [str(i) for i in range(body.width)]
    if body.width > 2 and rows[0].cells in (counting, ["", *counting[:-1]]):
        # pandas names columns so; among whole numbers it could as well be data
        if not any("." in "".join(row.cells) for row in rows):
            return None
        notes.say(f"Line 1 counts from 0 and was read as names; if not, set {flag('header', 0)}.")
        return rows[0]
    start = next((i for i, row in enumerate(rows) if body.surely_holds(row)), len(rows))
    worded = [row for row in rows[:start] if _has_names(row)]
    plain = [row for row in worded if not _is_comment(row)]
    if fitting := [row for row in plain if _fits(row, body)]:
        empty_lines = [row.line for row in rows[:start] if not any(row.cells)]
        return max(fitting, key=lambda row: _header_merit(row, empty_lines))
    if plain and sum(map(bool, plain[-1].cells)) > 1:
        return plain[-1]  # of the wrong width, which is then reported
    if worded and _is_comment(last := worded[-1]):  # as numpy.savetxt writes it
        cells = [last.cells[0].lstrip("#% "), *last.cells[1:]]
        cells = cells[1:] if body.delimiter == " " and not cells[0] else cells
        if len(cells) == body.width and (body.width > 1 or " " not in cells[0]):
            last.cells[:] = cells
            return last
    return None


def _has_names(row: Row) -> bool:
    kinds = {kind_of(cell) for cell in row.cells if not cell.isdigit()}
    has_values = bool(kinds.intersection(VALUES))
    return Kind.TEXT in kinds and (not has_values or any(map(is_time_name, row.cells)))


def _fits(row: Row, body: _Body) -> bool:
    cells = body.aligned(row.cells)
    if len(cells) < body.filled_width:
        return False
    return 2 * sum(bool(cells[i]) for i in body.numbers) >= len(body.numbers)


def _header_merit(row: Row, empty_lines: list[int]) -> tuple[bool, int, int]:
    """Names are distinct, unlike units and groups, and no empty row parts them from the data."""
    words = {cell for cell in row.cells if kind_of(cell) is Kind.TEXT and not cell.endswith(":")}
    names_time = any(map(is_time_name, words)) and len(words) > 1
    # The pattern of the dates stands among the units, as in "dd/MM/yyyy;kWh;kW".
    are_units = stated_order(row.cells[0]) and max(map(len, row.cells[1:]), default=9) <= 4
    return names_time, 1 if are_units else len(words), sum(line < row.line for line in empty_lines)


def _column_names(header: Row, body: _Body) -> list[str]:
    names = [unicodedata.normalize("NFC", cell.replace("\n", " ")) for cell in header.cells]
    names = body.aligned(names)
    too_many = body.delimiter == " " and len(names) > body.width
    if too_many or len(names) < body.filled_width:
        raise DataError(
            f"line {header.line}, {quote(body.delimiter.join(names))}, has {len(names)} names "
            f"but the rows have {body.filled_width} cells; set {flag('header')} or "
            f"{flag('delimiter')}"
        )
    return _padded(names, max(len(_trimmed(names)), body.filled_width))


def _is_value(cell: str) -> bool:
    return kind_of(cell) in VALUES


def _is_comment(row: Row) -> bool:
    first = row.cells[0] if row.cells else ""
    return bool(re.match("[#%]", first)) and (first == "#" or kind_of(first) is Kind.TEXT)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]
