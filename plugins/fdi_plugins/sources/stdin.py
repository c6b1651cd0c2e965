"""Standard input."""

import os
import select
import sys
from collections.abc import Sequence
from typing import Any

from fdi.contracts import Message, Source

_BYTES_PER_READ = 1 << 16
_LONGEST_LINE = 1 << 22


class StandardInput(Source):
    """Reads CSV or JSON Lines from standard input, `-`, until it ends.

    A pipe cannot be read twice: a crash loses what was read after the last commit, and after a
    restart whatever arrives is taken to follow on.
    """

    kind = "stdin"
    schemes = ("stdin",)

    def open(self, position: Any) -> None:
        self._rest, self._has_ended, self._total = b"", False, position or 0
        self.feed.lines.restart()

    def read(self, timeout: float) -> Sequence[Message] | None:
        if self._has_ended:
            return None
        if not select.select([sys.stdin], [], [], timeout)[0]:
            return []
        arrived = os.read(sys.stdin.fileno(), _BYTES_PER_READ)
        content, self._has_ended = self._rest + arrived, not arrived
        is_whole = self._has_ended or len(content) > _LONGEST_LINE
        end = len(content) if is_whole else content.rfind(b"\n") + 1
        self._rest, self._total = content[end:], self._total + end
        return list(self.feed.lines.parse(content[:end].splitlines(), self._has_ended))

    def position(self) -> Any:
        return self._total
