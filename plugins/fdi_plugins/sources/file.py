"""A file that grows."""

import logging
import os
import re
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from fdi.contracts import DataError, Message, Source
from fdi_plugins.sources.line_ends import LONGEST_LINE, split_lines, whole_length
from fdi_plugins.sources.overlap import Overlap

_log = logging.getLogger("fdi.live")
# Lines go in blocks, which cost so little that more can be read between two commits.
_BYTES_PER_READ, _BYTES_PER_BLOCK = 1 << 16, 1 << 21
_BYTES_PER_ASSET, _MOST_BYTES, _MOST_CELLS = 1 << 13, 1 << 24, 1 << 22
_MARKED_BYTES = 1024


class GrowingFile(Source):
    """Follows a CSV or JSON Lines file as it grows, through rotation and truncation.

    The file must be uncompressed and not UTF-16, with the oldest row first and one line and one
    time for each row. A line is read only once it has its line end, so a half-written row is
    never used.

    After a log rotation, the old file is finished first, even if the watch was down. Leave it
    uncompressed in the same folder until then. Files rotated in between, with names such as
    `tanks.csv.1` or `tanks.csv-20240314`, follow in order of age. A file that was truncated or
    replaced with no copy is read from its start, with a warning.

    A new file may leave out the header, or repeat old rows as a fresh export does. Its first rows
    are dropped if they are no later than the last row seen, so setting the logger's clock back
    just as the file changes loses rows. Elapsed times that restart with each file are kept.
    """

    kind = "file"
    schemes = ("file",)
    refuses = ("sheet",)
    _file: IO[bytes] | None = None
    _bytes_per_read = _BYTES_PER_READ

    def open(self, position: Any) -> None:
        self._path = Path(self.address.path)
        if self._path.exists() and not self._path.is_file():
            raise DataError(f"{self._path} is not a plain file; give a pipe as standard input, -")
        self._place: dict[str, int] = position or {}
        self._overlap = Overlap(str(self._path), self.feed.signals, self._place.get("overlap"))
        if position is None:
            self._begin(self._path)
        else:
            self._find()

    def read(self, timeout: float) -> Sequence[Message] | None:
        assert self._file is not None
        if not self._is_ours(self._file):
            self._find()
        successor = self._successor()  # first, so that the old file's last lines are not missed
        offset = self._place["offset"]
        before = self._file.read(offset - self._file.seek(max(offset - 1, 0)))
        content = self._file.read(self._bytes_per_read)
        if len(content) == self._bytes_per_read and not whole_length(content):
            content += self._file.read(LONGEST_LINE)
        if not self._is_ours(self._file):  # truncated under our hands
            return []
        if end := whole_length(content):
            self._move(offset + end)
            return self._parse(split_lines(content[:end], before), is_last=False)
        if successor and self._repeats(successor, offset):
            self._use(successor)
            self._move(offset)
            return []
        if successor and not self._may_yet_repeat(successor):
            messages = self._parse(content.splitlines(), is_last=True)
            self._begin(successor)
            return messages
        if not self.feed.once:
            time.sleep(timeout)
            return []
        if messages := self._parse([], is_last=True):
            return messages
        if content.strip():
            _log.warning("%s: the last line has no line end yet, and was left", self._path)
        return None

    def position(self) -> Any:
        return self._place | {"overlap": self._overlap.save()}

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _parse(self, lines: list[bytes], is_last: bool) -> list[Message]:
        try:
            parsed = self.feed.lines.parse(lines, is_last, in_blocks=True)
            messages = [own for message in parsed for own in self._overlap.judge(message)]
        except DataError as error:
            raise DataError(f"{self._path}: {error}") from None
        self._bytes_per_read = self._next_size(messages, len(lines))
        return messages

    def _next_size(self, messages: list[Message], lines: int) -> int:
        """Enough for a run of rows for each asset, within the memory that their cells take.

        Tags that are stored on change give far more cells than lines.
        """
        if 10 * len(messages) >= lines:
            return _BYTES_PER_READ
        cells, most_assets = 1.0, 1
        for block in (message.block for message in messages if message.block):
            assets = 1 if block.assets is None else len(set(block.assets))
            rows, most_assets = float(len(block)), max(assets, most_assets)
            if block.values.ndim == 1 and block.stamps is not None and self.feed.period:
                rows = assets * np.ptp(block.stamps / 1e9) / self.feed.period
            cells += rows * len(block.signals)
        wanted = max(_BYTES_PER_BLOCK, min(most_assets * _BYTES_PER_ASSET, _MOST_BYTES))
        affordable = int(self._bytes_per_read * _MOST_CELLS / cells)
        return max(min(wanted, affordable), _BYTES_PER_READ)

    def _begin(self, path: Path) -> None:
        self._use(path)
        self._move(0)
        self.feed.lines.restart()
        self._overlap.restart()

    def _use(self, path: Path) -> None:
        self.close()
        self._file = path.open("rb", buffering=0)  # a buffer would hide a truncation

    def _move(self, offset: int) -> None:
        assert self._file is not None
        inode = os.fstat(self._file.fileno()).st_ino
        self._place = {"inode": inode, "offset": offset, "mark": _mark(self._file, offset)}

    def _is_ours(self, file: IO[bytes]) -> bool:
        return _mark(file, self._place["offset"]) == self._place["mark"]

    def _repeats(self, path: Path, length: int) -> bool:
        """Whether it begins with the same `length` bytes as our file, as a new export does."""
        assert self._file is not None
        with path.open("rb") as other:
            return length > 0 and _mark(other, length) == _mark(self._file, length)

    def _may_yet_repeat(self, path: Path) -> bool:
        """Whether it may be a new export that is still being written."""
        return path == self._path and self._repeats(path, path.stat().st_size)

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
