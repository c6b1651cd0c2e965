"""From a path or a stream, in any format, to delimited text."""

import gzip
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from fdi.errors import DataError
from fdi.io.formats.json_lines import JsonLines
from fdi.io.formats.pipe import Pipe
from fdi.io.formats.text import BATCH, Text
from fdi.io.formats.typed_tables import Copy
from fdi.io.notes import Notes
from fdi.io.options import Rules, flag

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

TEXT = "delimited text"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN = {
    b"TDSm": "a TDMS file",
    b"TDSh": "the index of a TDMS file",
    b"\x89HDF": "an HDF5 file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"MDF     ": "an MDF file",
    b"MATLAB 5": "a MAT-file",
    b"MATLAB 7": "a MAT-file",
    b"SQLite f": "an SQLite database",
    b"%PDF-": "a PDF",
    b"ARROW1": "an Arrow file",
}
_JSON_LINES = re.compile(r'\s*+(?:(?:#|//|```)[^\r\n]*+\s++)*+\{\s*"')  # below any comments
_REFUSED = {r'\s*\[\s*\{\s*"': "a JSON array", r"\s*<(\?xml|!doctype|html)": "XML or HTML"}


@dataclass
class Opened:
    """A source as text, and what its format has settled about that text."""

    text: Text
    stream: IO[bytes]  # whose position tells how far the reading has come
    format: str = TEXT
    delimiter: str | None = None
    header: int | None = None
    decimal: str | None = None

    @property
    def pipe(self) -> Pipe | None:
        binary: object = self.text.binary
        return binary if isinstance(binary, Pipe) else None

    def share_read(self) -> float:
        if isinstance(self.stream, Pipe):
            return 0.0
        return self.stream.tell() / max(os.fstat(self.stream.fileno()).st_size, 1)


@contextmanager
def open_source(
    source: Source, options: Rules, notes: Notes, *, live: bool = False
) -> Iterator[Opened]:
    """Whatever goes wrong inside is a DataError that names the file.

    With `live`, standard input is read as it arrives.
    """
    try:
        with ExitStack() as stack:
            stream: Any = _stream(source, stack)
            encoding = "utf-8" if isinstance(stream.read(0), str) else options.encoding
            # The caller's stream is not ours to rewind or close, and a pipe cannot be rewound.
            if stream is source or source == "-" or not stream.seekable():
                spool = stack.enter_context(tempfile.TemporaryFile())
                is_live = live and hasattr(stream, "read1") and not stream.seekable()
                stream = Pipe(stream, spool) if is_live else _copied(stream, spool)
            yield _as_text(stream, encoding, options, notes, stack)
    except DataError as error:
        raise DataError(f"{name_of(source)}: {error}") from None
    except UnicodeError as error:
        raise DataError(f"{name_of(source)}: {error}; set {flag('encoding')}") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise DataError(f"{name_of(source)}: the packed data is damaged ({error})") from None
    except OSError as error:
        raise DataError(f"{name_of(source)}: {error.strerror or error}") from None


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the data"))


def _as_text(
    stream: IO[bytes], encoding: str | None, options: Rules, notes: Notes, stack: ExitStack
) -> Opened:
    binary: Any = stream
    if _start(stream).startswith(b"\x1f\x8b"):
        binary = stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
    start = _start(binary)
    if foreign := next((kind for mark, kind in _FOREIGN.items() if start.startswith(mark)), None):
        raise DataError(
            f"this is {foreign}, which is not read; export it as CSV, a workbook, Parquet or "
            "JSON Lines"
        )
    is_workbook, is_parquet = start.startswith(_WORKBOOKS), start.startswith(b"PAR1\x15")
    if not is_workbook and not is_parquet:
        text = Text(binary, encoding, notes, options.kept.encoding)
        for signature, kind in _REFUSED.items():
            if re.match(signature, text.start, re.IGNORECASE):
                raise DataError(f"this is {kind}; save the table as CSV or JSON Lines")
        if not _JSON_LINES.match(text.start):
            return Opened(text, stream, TEXT, options.delimiter, options.header)

    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    copy = Copy(spool, options.decimal, notes)
    header: int | None = 1
    if is_workbook:
        sheet = copy.workbook(binary, options.sheet, options.kept.sheet)
        kind, header = f"workbook, sheet {sheet!r}", options.header
    elif is_parquet:
        kind = "Parquet"
        binary.seek(0, os.SEEK_END)  # its index comes last, so a pipe must end first
        copy.parquet(binary)
    else:
        kind = "JSON Lines"
        copy.json_lines(text, JsonLines(options))
    return Opened(Text(spool, "utf-8", notes), spool, kind, ",", header, copy.decimal)


def _start(binary: IO[bytes]) -> bytes:
    start = binary.read(8)
    binary.seek(0)
    return start


def _stream(source: Source, stack: ExitStack) -> IO[Any]:
    if source == "-":
        return getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        return stack.enter_context(open(source, "rb"))
    if not hasattr(source, "read"):
        raise DataError(f"expected a path or an open file, not a {type(source).__name__}")
    return source


def _copied(stream: IO[Any], spool: IO[bytes]) -> IO[bytes]:
    while piece := stream.read(BATCH):
        spool.write(piece.encode("utf-8", "replace") if isinstance(piece, str) else piece)
    spool.seek(0)
    return spool
