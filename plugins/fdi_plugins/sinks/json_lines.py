"""A file of events."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from fdi.contracts import Address, ConfigError, Sink

_MARKED_BYTES = 256


class JsonLines(Sink):
    """Appends one JSON object a line to a file, each event exactly once.

    After a crash it finishes the write that was cut short, and never takes back a byte. The file
    may be rotated: the next event starts a new one.
    """

    kind = "json_lines"
    schemes = ("file",)

    def __init__(self, options: Any, address: Address) -> None:
        super().__init__(options, address)
        self._path = Path(address.path)
        if self._path.exists() and not self._path.is_file():
            raise ConfigError(f"cannot write {address}: it is not a plain file")

    def open(self, position: Any) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            self._place = position or _place(file, file.seek(0, os.SEEK_END))

    def send(self, events: Sequence[str]) -> None:
        content = "".join(f"{event}\n" for event in events).encode()
        with self._path.open("a+b") as file:
            is_same_file = _place(file, self._place["offset"]) == self._place
            start = file.seek(self._place["offset"] if is_same_file else 0)
            written = file.read(len(content))
            if not content.startswith(written):  # someone else's lines
                start, written = file.seek(0, os.SEEK_END), b""
            if start and not written and _before(file, start, 1) != b"\n":
                start += file.write(b"\n")
            file.write(content[len(written) :])
            file.flush()
            os.fsync(file.fileno())
            self._place = _place(file, start + len(content))

    def position(self) -> Any:
        return self._place


def _place(file: IO[bytes], offset: int) -> dict[str, int]:
    return {"offset": offset, "mark": zlib.crc32(_before(file, offset, _MARKED_BYTES))}


def _before(file: IO[bytes], offset: int, most: int) -> bytes:
    return file.read(offset - file.seek(max(offset - most, 0)))
