"""A file of events."""

import logging
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from fdi.contracts import Address, ConfigError, Sink

_log = logging.getLogger("fdi.live")
_MARKED_BYTES = 256


class JsonLines(Sink):
    """Appends one JSON object a line to a file, each event exactly once.

    After a crash it completes the interrupted line and never rewrites the file, so another program
    can safely follow it. You may rotate the file. If it is truncated or deleted with no copy
    beside it, such as `events.jsonl.1`, there is a warning, and the lost events are not written
    again.
    """

    kind = "json_lines"
    schemes = ("file",)

    def __init__(self, options: Any, address: Address) -> None:
        super().__init__(options, address)
        self._path, self._has_warned = Path(address.path), False
        if self._path.exists() and not self._path.is_file():
            raise ConfigError(f"cannot write {address}: it is not a plain file")

    def open(self, position: Any) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            self._place = position or _place(file, file.seek(0, os.SEEK_END))
            if not self._is_ours(file):
                self._warn_unless_rotated()

    def send(self, events: Sequence[str]) -> None:
        content = "".join(f"{event}\n" for event in events).encode()
        with self._path.open("a+b") as file:
            if not (is_same_file := self._is_ours(file)):
                self._warn_unless_rotated()
            start = file.seek(self._place["offset"] if is_same_file else 0)
            written = file.read(len(content))
            if not content.startswith(written):  # someone else's lines
                start, written = file.seek(0, os.SEEK_END), b""
            if start and not written and _before(file, start, 1) != b"\n":
                start += file.write(b"\n")
            file.write(content[len(written) :])
            file.flush()
            os.fsync(file.fileno())
            self._place, self._has_warned = _place(file, start + len(content)), False

    def position(self) -> Any:
        return self._place

    def _is_ours(self, file: IO[bytes]) -> bool:
        return bool(_place(file, self._place["offset"]) == self._place)

    def _warn_unless_rotated(self) -> None:
        for path in self._path.parent.iterdir():
            # Closing a second handle on the state's database would let go of its lock.
            if path.name.startswith(self._path.stem) and path.suffix != ".sqlite":
                with suppress(OSError):
                    if path.is_file():
                        with path.open("rb") as file:
                            if self._is_ours(file):
                                return
        if not self._has_warned:
            self._has_warned = True
            text = "%s was cut short, deleted or moved away; its lost events are not written again"
            _log.warning(text, self._path)


def _place(file: IO[bytes], offset: int) -> dict[str, int]:
    return {"offset": offset, "mark": zlib.crc32(_before(file, offset, _MARKED_BYTES))}


def _before(file: IO[bytes], offset: int, most: int) -> bytes:
    return file.read(offset - file.seek(max(offset - most, 0)))
