"""Standard input."""

import os
import select
import sys
from collections.abc import Sequence
from typing import Any

from fdi.contracts import DataError, Message, Source
from fdi_plugins.sources.line_ends import split_lines, whole_length

_BYTES_PER_READ = 1 << 16


class StandardInput(Source):
    """Reads CSV or JSON Lines from standard input, `-`, until it ends.

    A pipe cannot be read twice, so a crash loses what was read after the last commit. After a
    restart, whatever arrives is treated as the next rows.
    """

    kind = "stdin"
    schemes = ("stdin",)
    refuses = ("sheet",)

    def open(self, position: Any) -> None:
        self._rest, self._has_ended, self._total = b"", False, position or 0
        self._before = b""
        self._refusal: DataError | None = None
        self.feed.lines.restart()

    def read(self, timeout: float) -> Sequence[Message] | None:
        if self._refusal:
            raise self._refusal
        if self._has_ended:
            return None
        if not select.select([sys.stdin], [], [], timeout)[0]:
            return []
        arrived = os.read(sys.stdin.fileno(), _BYTES_PER_READ)
        content, self._has_ended = self._rest + arrived, not arrived
        end = len(content) if self._has_ended else whole_length(content)
        lines = split_lines(content[:end], self._before)
        self._before = content[:end][-1:] or self._before
        self._rest, self._total = content[end:], self._total + end
        messages: list[Message] = []
        try:
            for message in self.feed.lines.parse(lines, self._has_ended, in_blocks=True):
                messages.append(message)
        except DataError as error:
            if not messages:
                raise
            self._refusal = error  # once the rows before it are committed
        return messages

    def position(self) -> Any:
        return self._total
