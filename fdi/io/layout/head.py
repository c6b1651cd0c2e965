"""The first lines of a source, from which its layout is judged."""

from fdi.io.formats.sniff import Opened
from fdi.io.layout.delimiter import find_delimiter, split_rows
from fdi.io.layout.header import HEAD_LINES
from fdi.io.values.cells import VALUES, kind_of

_FEWEST_LIVE_LINES = 5


def head_of(opened: Opened) -> list[str]:
    """The first lines. Fewer will do from a pipe that has paused, if they are plainly a table."""
    wanted = HEAD_LINES + (opened.header or 0)
    head: list[str] = []
    for batch in opened.text.batches():
        head += batch
        if len(head) >= wanted:
            break
        if opened.pipe and opened.pipe.is_waiting and _is_plain(head, opened):
            break
    return head[:wanted]


def _is_plain(lines: list[str], opened: Opened) -> bool:
    if len(lines) < _FEWEST_LIVE_LINES or (opened.header or 0) > 1:
        return False
    rows = [row.cells for row in split_rows(lines, opened.delimiter or find_delimiter(lines))]
    kinds = [[kind_of(cell) in VALUES for cell in row] for row in rows]
    # Lines of "key, number" may be the settings above a table, so most cells must be values.
    return len(set(map(len, rows))) == 1 and all(2 * sum(row) > len(row) for row in kinds[1:])
