"""From a path or a stream to lines of text that can be read more than once."""

import codecs
import gzip
import io
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from fdi.errors import DataError
from fdi.io.notes import Notes
from fdi.io.options import flag

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

# The first batch is small, because most questions about a file are settled by its start.
FIRST_BATCH = 1 << 15
BATCH = 1 << 22
LONGEST_LINE = 1 << 22
_MOST_LINES_IN_A_CELL = 100

_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZERO_BYTES = {  # where plain letters leave zeros in a wide encoding that has no mark
    rb"([^\0]\0\0\0){2}": "utf-32-le",
    rb"(\0\0\0[^\0]){2}": "utf-32-be",
    rb"([^\0]\0){3}": "utf-16-le",
    rb"(\0[^\0]){3}": "utf-16-be",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b'{"': "JSON",
    b"[{": "JSON",
    b"<?xml": "XML",
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


class Text:
    """The decoded lines of a file. Each call of `batches` starts again from the top."""

    def __init__(self, binary: IO[bytes], encoding: str | None, notes: Notes) -> None:
        start = binary.read(4096)
        for magic, kind in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise DataError(f"this is {kind}, not delimited text; save the table as CSV")
        encoding = encoding or _wide_encoding(start)
        sample = start.decode(encoding or "utf-8", "replace")
        if len(_CONTROL.findall(sample)) > 0.01 * len(sample):
            raise DataError(f"this is binary data, not text; if it is text, set {flag('encoding')}")
        self._stream = io.TextIOWrapper(
            binary, encoding or "utf-8", "strict" if encoding else "surrogateescape"
        )
        self._notes = notes

    def batches(self) -> Iterator[list[str]]:
        """Lists of whole lines, without their ends."""
        self._stream.seek(0)
        size = FIRST_BATCH
        while text := self._stream.read(size):
            text += self._rest_of_line()
            in_quotes = text.count('"') % 2
            for _ in range(_MOST_LINES_IN_A_CELL):
                if not in_quotes:
                    break
                text += (line := self._rest_of_line())
                in_quotes ^= line.count('"') % 2
            yield self._cleaned(text).removesuffix("\n").split("\n")
            size = BATCH

    def _rest_of_line(self) -> str:
        line = self._stream.readline(LONGEST_LINE)
        if len(line) == LONGEST_LINE:
            raise DataError(f"a line is longer than {LONGEST_LINE:,} characters")
        return line

    def _cleaned(self, text: str) -> str:
        if not text.isascii():
            text = _NOT_UTF8.sub(self._as_windows_text, text).replace("\ufeff", "")
        return text.replace("\0", " ").replace("\x1a", " ")  # padding, and the end mark of DOS

    def _as_windows_text(self, match: re.Match[str]) -> str:
        self._notes.say(
            "The text is not UTF-8 and was read as Windows-1252; "
            f"if names look wrong, set {flag('encoding')}."
        )
        return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


@contextmanager
def open_text(source: Source, encoding: str | None, notes: Notes) -> Iterator[Text]:
    """The text of `source`. Whatever goes wrong inside is a DataError that names the file."""
    try:
        with ExitStack() as stack:
            stream = _opened(source, stack)
            if isinstance(stream.read(0), str):
                encoding = "utf-8"
            # The caller's stream is not ours to rewind or close, and a pipe cannot be rewound.
            if stream is source or source == "-" or not stream.seekable():
                stream = _copied(stream, stack.enter_context(tempfile.TemporaryFile()))
            is_gzip = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            binary: Any = (
                stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb")) if is_gzip else stream
            )
            yield Text(binary, encoding, notes)
    except DataError as error:
        raise DataError(f"{_name(source)}: {error}") from None
    except UnicodeError as error:
        raise DataError(f"{_name(source)}: {error}; set {flag('encoding')}") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise DataError(f"{_name(source)}: the gzip data is damaged ({error})") from None
    except OSError as error:
        raise DataError(f"{_name(source)}: {error.strerror or error}") from None


def _opened(source: Source, stack: ExitStack) -> IO[Any]:
    if source == "-":
        return getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        return stack.enter_context(open(source, "rb"))
    return source


def _copied(stream: IO[Any], spool: IO[bytes]) -> IO[bytes]:
    while piece := stream.read(BATCH):
        spool.write(piece.encode("utf-8", "replace") if isinstance(piece, str) else piece)
    spool.seek(0)
    return spool


def _wide_encoding(start: bytes) -> str | None:
    marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
    unmarked = (name for zeros, name in _ZERO_BYTES.items() if re.match(zeros, start))
    return next(marked, None) or next(unmarked, None)


def _name(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the data"))
