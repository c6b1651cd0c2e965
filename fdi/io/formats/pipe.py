"""A pipe that can be rewound, and read before it ends."""

import io
import select
from typing import IO, Any

_LULL_SECONDS = 0.05
_SIGNATURE_BYTES = 8
_GULP = 1 << 20


class Pipe(io.RawIOBase):
    """Keeps what it has read in `spool`. A read gives what has arrived, and waits only for that."""

    def __init__(self, stream: Any, spool: IO[bytes]) -> None:
        self._stream, self._spool = stream, spool
        self._position = self._kept = 0
        self._has_ended = False
        self.keeps = True  # switched off for the last pass, so that an endless pipe fills no disk
        while self._kept < _SIGNATURE_BYTES and self._pull(_GULP):
            pass

    @property
    def is_waiting(self) -> bool:
        """Whether the writer is still there, but has nothing more for now."""
        return not self._has_ended and not self._has_more()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        while whence == io.SEEK_END and self._pull(_GULP):
            pass
        self._position = offset + (0, self._position, self._kept)[whence]
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        if self._position >= self._kept:
            if not self.keeps:
                self._position = self._kept = self._spool.truncate(0)
            while self._pull(_GULP) and self._kept - self._position < len(buffer):
                if not self._has_more(patience=0.002):
                    break
        self._spool.seek(self._position)
        content = self._spool.read(len(buffer))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def _pull(self, size: int) -> bool:
        content = b"" if self._has_ended else self._stream.read1(size)
        self._spool.seek(self._kept)
        self._kept += self._spool.write(content)
        self._has_ended = not content
        return bool(content)

    def _has_more(self, patience: float = _LULL_SECONDS) -> bool:
        try:
            return bool(select.select([self._stream], [], [], patience)[0])
        except (OSError, ValueError):  # Windows cannot ask this of a pipe
            return False
