"""A file that grows."""

import logging
import os
import re
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from fdi.contracts import DataError, Message, Source

_log = logging.getLogger("fdi.live")
_BYTES_PER_READ = 1 << 16
_LONGEST_LINE = 1 << 22
_MARKED_BYTES = 1024


class GrowingFile(Source):
    """Follows a CSV or JSON Lines file as it grows, through rotation and truncation.

    A line counts once it has its line end. The file is known by the bytes already read from it,
    so after a rotation its rest is found in the same folder, even if the watch was down.
    """

    kind = "file"
    schemes = ("file",)
    _file: IO[bytes] | None = None

    def open(self, position: Any) -> None:
        self._path = Path(self.address.path)
        if self._path.exists() and not self._path.is_file():
            raise DataError(f"{self._path} is not a plain file; give a pipe as standard input, -")
        self._place: dict[str, int] = position or {}
        if position is None:
            self._begin(self._path)
        else:
            self._find()

    def read(self, timeout: float) -> Sequence[Message] | None:
        assert self._file is not None
        if not self._is_ours(self._file):
            self._find()
        successor = self._successor()  # first, so that the old file's last lines are not missed
        self._file.seek(self._place["offset"])
        content = self._file.read(_BYTES_PER_READ)
        if len(content) == _BYTES_PER_READ:
            content += self._file.readline(_LONGEST_LINE)
        if not self._is_ours(self._file):  # truncated under our hands
            return []
        end = len(content) if len(content) > _LONGEST_LINE else content.rfind(b"\n") + 1
        if end:
            self._move(self._place["offset"] + end)
            return self._parse(content[:end], is_last=False)
        if successor:
            messages = self._parse(content, is_last=True)
            self._begin(successor)
            return messages
        if not self.feed.once:
            time.sleep(timeout)
            return []
        if messages := self._parse(b"", is_last=True):
            return messages
        if content.strip():
            _log.warning("%s: the last line has no line end yet, and was left", self._path)
        return None

    def position(self) -> Any:
        return self._place

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _parse(self, content: bytes, is_last: bool) -> list[Message]:
        try:
            return list(self.feed.lines.parse(content.splitlines(), is_last))
        except DataError as error:
            raise DataError(f"{self._path}: {error}") from None

    def _begin(self, path: Path) -> None:
        self._use(path)
        self._move(0)
        self.feed.lines.restart()

    def _use(self, path: Path) -> None:
        self.close()
        self._file = path.open("rb", buffering=0)  # a buffer would hide a truncation

    def _move(self, offset: int) -> None:
        assert self._file is not None
        inode = os.fstat(self._file.fileno()).st_ino
        self._place = {"inode": inode, "offset": offset, "mark": _mark(self._file, offset)}

    def _is_ours(self, file: IO[bytes]) -> bool:
        return _mark(file, self._place["offset"]) == self._place["mark"]

    def _find(self) -> None:
        """The file that we were reading: under any name, or else a copy of it."""
        files = [path for path in self._path.parent.iterdir() if path.is_file()]
        same = [path for path in files if path.stat().st_ino == self._place["inode"]]
        copies = [path for path in files if path.name.startswith(self._path.stem)]
        copies.sort(key=lambda path: (path != self._path, -path.stat().st_size))
        for path in same + copies if self._place["offset"] else same:
            self._use(path)
            assert self._file is not None
            if self._is_ours(self._file) and (self._place["offset"] or path in copies):
                self._move(self._place["offset"])
                return
        was_read = self._place["offset"] > 0
        self._begin(self._path)
        if was_read:
            _log.warning("%s was truncated or replaced; reading it from its start", self._path)

    def _successor(self) -> Path | None:
        """The file to go on to, once the writer has gone on to it."""
        assert self._file is not None
        ours = os.fstat(self._file.fileno())
        try:
            newest = self._path.stat()
        except FileNotFoundError:
            return None
        if os.path.samestat(ours, newest) or not newest.st_size:
            return None
        rotated = re.compile(re.escape(self._path.name) + r"[-._][-\d_]+")
        between = [
            (changed, path)
            for path in self._path.parent.iterdir()
            if rotated.fullmatch(path.name)
            and (changed := path.stat().st_mtime_ns) > ours.st_mtime_ns
            and not os.path.samestat(ours, path.stat())
        ]
        return min(between)[1] if between else self._path


def _mark(file: IO[bytes], offset: int) -> int:
    """A checksum of the first and the last bytes before `offset`."""
    size, mark = min(offset, _MARKED_BYTES), 0
    for start in (0, offset - size):
        file.seek(start)
        mark = zlib.crc32(file.read(size), mark)
    return mark
