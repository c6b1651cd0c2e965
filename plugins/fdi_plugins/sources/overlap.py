"""The rows at the start of a new file that the old file had too."""

import logging
from collections.abc import Iterable, Iterator
from datetime import UTC
from typing import Any

from fdi.contracts import Message

_log = logging.getLogger("fdi.live")
_FEW = 16
_LONGEST_ELAPSED = 365 * 86400  # elapsed times are read as dates early in 1970


class Overlap:
    """Times are in seconds, and kept for each tag; whole rows have the tag ""."""

    def __init__(self, name: str, signals: tuple[str, ...], saved: Any) -> None:
        saved = saved or {"first": None, "last": {}, "awaited": [], "is_new_file": True}
        self._name, self._tags = name, {"", *map(_spelling, signals)}
        self._first: float | None = saved["first"]
        self._last: dict[str, float] = dict(saved["last"])
        self._awaited: set[str] = set(saved["awaited"])
        self._is_new_file: bool = saved["is_new_file"]
        self._has_warned = False

    def save(self) -> Any:
        return {
            "first": self._first,
            "last": dict(self._last),
            "awaited": sorted(self._awaited),
            "is_new_file": self._is_new_file,
        }

    def restart(self) -> None:
        self._awaited, self._is_new_file, self._has_warned = set(self._last), True, False

    def judge(self, message: Message) -> Iterator[Message]:
        """The message itself, or in place of each old row one that counts it as redelivered."""
        if (block := message.block) is None:
            yield self._judged(message)
            return
        lasts = block.lasts()
        closing = list(block.part(lasts).messages())
        keys, done = {self._key(own) for own in closing}, 0
        while done < len(block) and block.stamps is not None and self._is_in_doubt(keys):
            yield from map(self._judged, block.part(slice(done, done := done + _FEW)).messages())
        for row, own in zip(lasts, closing, strict=True):
            if row >= done:
                self._judged(own)
        if done < len(block):
            yield Message(block=block.part(slice(done, None)))

    def _is_in_doubt(self, keys: Iterable[str | None]) -> bool:
        return self._is_new_file or not self._awaited.isdisjoint(keys)

    def _judged(self, message: Message) -> Message:
        if message.time is None or (tag := self._key(message)) is None:
            return message
        time = message.time.replace(tzinfo=message.time.tzinfo or UTC).timestamp()
        if self._is_new_file:
            if self._first is not None and time <= self._first < _LONGEST_ELAPSED:
                self._awaited.clear()  # a stopwatch that starts again with each file
            self._first, self._is_new_file = time, False
        if tag in self._awaited and time <= self._last[tag]:
            if not self._has_warned:
                self._has_warned = True
                text = "%s: dropping the new file's rows from %s until one is after the last seen"
                _log.warning(text, self._name, message.time)
            return Message(problem="redelivered")
        self._awaited.discard(tag)
        self._last[tag] = time
        return message

    def _key(self, message: Message) -> str | None:
        tag = "" if message.is_row else _spelling(next(iter(message.values), ""))
        if tag not in self._tags:
            return None
        return f"{message.asset} {tag}" if message.asset else tag


def _spelling(name: str) -> str:
    return "".join(name.split()).casefold()
