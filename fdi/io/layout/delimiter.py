"""Cutting lines into cells, and finding the character that separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fdi.errors import DataError
from fdi.io.values.cells import VALUES, kind_of

_CANDIDATES = "\t;|, "  # in order of preference; " " is any run of white space
_LINES_JUDGED = 30
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows in `lines`. A quoted cell may run over several."""
    if delimiter == " ":
        for number, line in enumerate(lines, first_line):
            words = [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
            yield Row(number, words)
        return
    # A line of just "" is how a table of one column spells a missing value.
    ended = ("nan\n" if line == '""' else f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            yield Row(number, cells)
            number = first_line + reader.line_num
    except csv.Error:
        raise DataError(f"line {number} has an endless cell; is a quote left open?") from None


def find_delimiter(head: Sequence[str]) -> str:
    """The delimiter that turns most of the text into numbers and times."""
    if declared := re.fullmatch(r'"?sep=([^"])"?\W*', head[0], re.ASCII):  # Excel's hint
        return declared[1]
    lines = [line for line in head if re.search(r"\w", line)]
    if len(lines) > _LINES_JUDGED:
        lines = lines[: _LINES_JUDGED // 2] + lines[-_LINES_JUDGED // 2 :]
    ranked = sorted(_CANDIDATES, key=lambda delimiter: _merit(lines, delimiter), reverse=True)
    if ranked[0] != " ":
        return ranked[0]
    # The numbers in a text such as "Fri Jan 05 10:00:00 CST 2024" speak falsely for white space.
    return next((other for other in ranked[1:] if _makes_a_table(lines, other)), " ")


def _makes_a_table(lines: Sequence[str], delimiter: str) -> bool:
    """Whether a header and all the rows below it have one width, above 1."""
    try:
        rows = [row.cells for row in split_rows(lines, delimiter)]
    except DataError:
        return False
    valued = (i for i, row in enumerate(rows) if any(kind_of(cell) in VALUES for cell in row))
    first = next(valued, 0)
    widths = {len(row) for row in rows[first - 1 :]}
    return first > 0 and len(widths) == 1 and widths != {1}


def _merit(lines: Sequence[str], delimiter: str) -> tuple[int, bool, bool]:
    digits = header_width = 0
    widths: Counter[int] = Counter()
    for line in lines:
        try:
            cells = next(split_rows([line], delimiter)).cells
        except DataError:
            continue
        values = [cell for cell in cells if kind_of(cell) in VALUES]
        if values:
            # A title such as "Unit 3" must not speak for white space, so weigh by width.
            widths[len(cells)] += len(re.findall(r"\d", "".join(values))) or 1
        elif not widths:
            header_width = len(cells)
    if not widths:
        return 0, False, False
    width, digits = widths.most_common(1)[0]
    if width == 1 or delimiter != " ":
        digits = widths.total()
    # "1,5" is one number or two: the header decides, and without one it is two.
    return digits, width == 1 == header_width or min(width, header_width) > 1, width > 1
