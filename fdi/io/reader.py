"""The public readers."""

from collections.abc import Iterator

import pandas as pd

from fdi.errors import ConfigError, DataError
from fdi.io.notes import Notes
from fdi.io.options import ReadOptions
from fdi.io.source import Source, open_text
from fdi.io.table import TextTable


def read_table(source: Source, *, label: str | None = None, **options: object) -> pd.DataFrame:
    """Read delimited text as float columns, with a time index where the file has times.

    `source` is a path, "-" for standard input, or an open file. The options are the fields of
    `ReadOptions`. `attrs["notes"]` of the result lists all that was skipped, dropped or assumed,
    and `attrs["has_header"]` says whether the file named its columns. The column that `label`
    names is kept as text, and comes last.

    >>> from io import StringIO
    >>> frame = read_table(StringIO("Zeit;flow\\n14.03.2024 06:00;1,5\\n14.03.2024 06:01;Bad"))
    >>> frame["flow"].tolist(), str(frame.index[0])
    ([1.5, nan], '2024-03-14 06:00:00')
    >>> frame.attrs["notes"]
    ["Cells of 'flow' with no number, read as missing: 1 (first at line 3, 'Bad')."]
    """
    (frame,) = _chunks(source, None, ReadOptions.checked(options), label)
    return frame


def read_chunks(source: Source, *, rows: int = 65_536, **options: object) -> Iterator[pd.DataFrame]:
    """What `read_table` gives, in constant memory: pieces of `rows` rows, and then the rest.

    The notes of each piece cover the file so far, so those of the last are complete.
    """
    if rows < 1:
        raise ConfigError(f"must be at least 1, not {rows}", "rows")
    return _chunks(source, rows, ReadOptions.checked(options))


def _chunks(
    source: Source, rows: int | None, options: ReadOptions, label: str | None = None
) -> Iterator[pd.DataFrame]:
    notes = Notes()
    with open_text(source, options.encoding, notes) as text:
        table = TextTable(text, options, notes, label)

        def labelled(frame: pd.DataFrame) -> pd.DataFrame:
            frame.attrs = {"has_header": table.has_header, "notes": notes.sentences()}
            return frame

        held: list[pd.DataFrame] = []
        for block in table.blocks():
            held.append(block)
            # Always hold a row back, for the last piece to carry the last notes.
            if rows and sum(map(len, held)) > rows:
                rest = pd.concat(held)
                while len(rest) > rows:
                    yield labelled(rest.iloc[:rows].copy())
                    rest = rest.iloc[rows:]
                held = [rest]
        if not held:
            raise DataError(" ".join(["no row could be read.", *notes.sentences()]))
        yield labelled(pd.concat(held))
