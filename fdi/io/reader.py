"""The public readers."""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from fdi.errors import ConfigError
from fdi.io.chunks import Reading
from fdi.io.formats.sniff import Source
from fdi.io.options import Rules


def read_table(
    source: Source | Sequence[Source], *, label: str | None = None, **options: object
) -> pd.DataFrame:
    """Read a data file as a table of floats, with a time index where the file has times.

    The content decides the format, not the file's name. Text that is not UTF-8, UTF-16 or UTF-32
    is read as Windows-1252. A workbook gives its first sheet with two rows or more, and the saved
    values of its formulas. Parquet columns of lists or structures are left out. In messages about
    Parquet or JSON Lines, the first record is line 2. A LabVIEW file is refused if its channels
    have different times, or if it has several headers and no time column.

    Numbers may be written like `1.234,5`, `1 234,5`, `(0.5)`, `0.5-` or `TRUE`. Columns with the
    same name are numbered, as in `power (1)`, and a file with no header has the columns "0", "1"
    and so on. If the only quality code is an unknown one, such as 0, it is taken as good.

    A date such as 03/04/2024 is read in the order that another date in the column proves, that the
    heading states, or that lets the times run on through midnight. Failing those, 03.04.2024 has
    the day first and other spellings are an error. Two-digit years run from 1969 to 2068. A zone
    such as CST, whose letters several zones share, needs `timezone`. A time that is a plain number
    has the unit in its heading, or else its size decides between seconds, fractions of a second
    since 1970 and a spreadsheet's serial date.

    With a `period`, the rows fall on its multiples since 1970. A reading that is only just late
    joins the row before: by 20 to 300 ms at a period of 1 s, and 0.24 to 3.6 s at a minute.

    Args:
        source: A path, "-" for standard input, an open file, or a list of those to read in a row.
            It may hold delimited text, a workbook, Parquet or JSON Lines.
        label: A column to keep as text, such as the truth for `evaluate`. It comes last.
        **options: The fields of `ReadOptions`, such as `decimal`, `timezone` or `period`. Whatever
            is left out is worked out from the data.

    Returns:
        The table. Its `attrs["notes"]` lists all that was skipped, dropped or assumed, and
            `attrs["has_header"]` says whether the file named its columns.

    Raises:
        DataError: The file cannot be read as a table.
        ConfigError: An option is unknown, or has a value that cannot work.

    Examples:
        >>> from io import StringIO
        >>> frame = read_table(StringIO("Zeit;flow\\n14.03.2024 06:00;1,5\\n14.03.2024 06:01;Bad"))
        >>> frame["flow"].tolist(), str(frame.index[0])
        ([1.5, nan], '2024-03-14 06:00:00')
        >>> frame.attrs["notes"]
        ["Cells of 'flow' with no number, read as missing: 1 (first at line 3, 'Bad')."]
    """
    return Reading(source, Rules.of(options), label=label).whole()


def read_chunks(
    source: Source | Sequence[Source], *, rows: int = 65_536, **options: object
) -> Iterator[pd.DataFrame]:
    """What `read_table` gives, piece by piece, in constant memory.

    The notes of each piece cover the file so far, so those of the last are complete.

    Args:
        source: A path, "-" for standard input, an open file, or a list of those to read in a row.
        rows: How many rows each piece has. The last has the rest.
        **options: The fields of `ReadOptions`, as for `read_table`.

    Raises:
        DataError: The file cannot be read as a table. It is raised as the pieces are taken.
        ConfigError: An option is unknown, or has a value that cannot work.
    """
    if rows < 1:
        raise ConfigError(f"must be at least 1, not {rows}", "rows")
    reading = Reading(source, Rules.of(options))
    return map(reading.labelled, _cut(reading.blocks(), rows))


def _cut(blocks: Iterable[pd.DataFrame], rows: int) -> Iterator[pd.DataFrame]:
    held: list[pd.DataFrame] = []
    for block in blocks:
        held.append(block)
        # Always hold a row back, for the last piece to carry the last notes.
        if sum(map(len, held)) > rows:
            rest = pd.concat(held)
            while len(rest) > rows:
                yield rest.iloc[:rows].copy()
                rest = rest.iloc[rows:]
            held = [rest]
    yield pd.concat(held)
