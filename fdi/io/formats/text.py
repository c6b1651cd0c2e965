"""From bytes to lines of text that can be read more than once."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from fdi.errors import DataError
from fdi.io.notes import Notes
from fdi.io.options import flag

# The first batch is small, because most questions about a file are settled by its start.
FIRST_BATCH = 1 << 15
BATCH = 1 << 22
LONGEST_LINE = 4_000_000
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
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


class Text:
    """The decoded lines of a file. Each call of `pieces` or `batches` starts from the top."""

    def __init__(
        self, binary: IO[bytes], encoding: str | None, notes: Notes, kept: str | None = None
    ) -> None:
        """Bytes that are not UTF-8 are read in the `kept` encoding, or else as Windows-1252."""
        binary.seek(0)
        start = binary.read(4096)
        encoding = encoding or _wide_encoding(start)
        self._kept = kept
        if kept and not encoding and _NOT_UTF8.search(start[:-3].decode(errors="surrogateescape")):
            encoding = kept
        self.encoding = encoding or "utf-8"
        self.start = start.decode(self.encoding, "replace").lstrip("\ufeff")
        if len(_CONTROL.findall(self.start)) > 0.01 * len(self.start):
            raise DataError(f"this is binary data, not text; if it is text, set {flag('encoding')}")
        self.binary, self._notes = binary, notes
        self._errors = "strict" if encoding else "surrogateescape"

    def batches(self) -> Iterator[list[str]]:
        """Lists of whole lines, without their ends."""
        return map(lines_of, self.pieces())

    def pieces(self) -> Iterator[str]:
        """Runs of whole lines, each of which ends in a line feed."""
        self.binary.seek(0)
        characters = codecs.getincrementaldecoder(self.encoding)(self._errors)
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        size, rest = FIRST_BATCH, ""
        while content := self.binary.read(size):
            text, size = rest + decoder.decode(content), BATCH
            _refuse_long_lines(text)
            end = _end_of_rows(text)
            rest = text[end:]
            if end:
                yield self._cleaned(text[:end])
        if rest := rest + decoder.decode(b"", final=True):
            yield self._cleaned(rest.removesuffix("\n") + "\n")

    def _cleaned(self, text: str) -> str:
        if not text.isascii():
            text = _NOT_UTF8.sub(self._as_windows_text, text).replace("\ufeff", "")
        return text.replace("\0", " ").replace("\x1a", " ")  # padding, and the end mark of DOS

    def _as_windows_text(self, match: re.Match[str]) -> str:
        self._notes.say(
            f"The text is not UTF-8 and was read as {self._kept or 'Windows-1252'}; "
            f"if names look wrong, set {flag('encoding')}."
        )
        return match[0].encode("utf-8", "surrogateescape").decode(self._kept or "cp1252", "replace")


def lines_of(piece: str) -> list[str]:
    return piece[:-1].split("\n")


def _end_of_rows(text: str) -> int:
    """Just past the last line end that is not inside quotes, unless a quote was left open."""
    end = last = text.rfind("\n") + 1
    if '"' not in text:
        return end
    quotes = text.count('"', 0, end)
    for _ in range(_MOST_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return end
        start = text.rfind("\n", 0, end - 1) + 1
        quotes, end = quotes - text.count('"', start, end), start
    return last


def _refuse_long_lines(text: str) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        start = text.rfind("\n", start, start + LONGEST_LINE + 1) + 1
        if not start:
            raise DataError(f"a line is longer than {LONGEST_LINE:,} characters")


def _wide_encoding(start: bytes) -> str | None:
    marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
    unmarked = (name for zeros, name in _ZERO_BYTES.items() if re.match(zeros, start))
    return next(marked, None) or next(unmarked, None)
