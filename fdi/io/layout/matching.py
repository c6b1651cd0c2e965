"""Which signal a column, a tag, a topic or a field stands for."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from fdi._util.names import folded, spelling
from fdi.config.reading import Origin

# Words that wrap a reading without naming it, as in "level/value" and "fields.level".
_WRAPPERS = frozenset(
    {"value", "val", "v", "pv", "state", "fields", "values", "data", "payload", "readings", "d"}
)
MAPPED, _EXACT, SPELT = 3e9, 2e9, 1e9
_NAMES_REMEMBERED = 1 << 16


class Match(NamedTuple):
    rank: float
    """Higher where the name says more."""
    signal: str


class Matcher:
    """A name means the signal that the config maps it to, or that it spells, or that it ends in.

    >>> matcher = Matcher(("level", "kitchen_temperature"), {})
    >>> matcher.match("Channel1.Tank.Level").signal, matcher.match("", "plant/level/value").signal
    ('level', 'level')
    >>> matcher.match("temperature", "zigbee2mqtt/kitchen").signal, matcher.match("battery_level")
    ('kitchen_temperature', None)
    """

    def __init__(self, signals: Sequence[str], origins: Mapping[str, Origin]) -> None:
        self._origins = origins
        free = [name for name in signals if name not in origins or not origins[name].topic]
        self._exact = set(free)
        self._spelt = {spelling(name): name for name in free}
        self._folded = {folded(name): name for name in free if name not in origins}
        self.match = lru_cache(_NAMES_REMEMBERED)(self._match)

    def renamed(self, columns: Sequence[str]) -> dict[str, str]:
        """The signal of each column that alone stands best for one under another name."""
        rivals: dict[str, list[tuple[float, str]]] = {}
        for column in columns:
            if found := self.match(column):
                rivals.setdefault(found.signal, []).append((found.rank, column))
        names = {}
        for signal, ranked in rivals.items():
            (rank, column), *others = sorted(ranked, reverse=True)
            is_best = not others or others[0][0] < rank
            if is_best and signal not in columns and rank not in (_EXACT, SPELT):
                names[column] = signal
        return names

    def _match(self, field: str, topic: str = "", context: tuple[str, ...] = ()) -> Match | None:
        """With no `field`, the topic names the reading. `context` has other words about it."""
        for signal, origin in self._origins.items():
            if _is_from(origin, field, topic):
                return Match(MAPPED, signal)
        name = field or topic
        if name in self._exact:
            return Match(_EXACT, name)
        if spelling(name) in self._spelt:
            return Match(SPELT, self._spelt[spelling(name)])
        own = _parts(name)
        words = {*own, *_parts(topic), *(part for word in context for part in _parts(word))}
        while own:
            last = own.pop()
            if found := [s for s in self._folded if last in s and _is_made_of(s, last, words)]:
                return Match(len(best := max(found, key=len)), self._folded[best])
            if last not in _WRAPPERS:
                break
        return None


def _is_from(origin: Origin, field: str, topic: str) -> bool:
    if not topic:  # as in a file
        return field == (origin.field or origin.topic)
    pattern = re.escape(origin.topic or "#").replace(r"\+", "[^/]*").replace(r"\#", ".*")
    fields = [part for part in _parts(field) if part not in _WRAPPERS]
    wanted = [part for part in _parts(origin.field or "") if part not in _WRAPPERS]
    return fields == wanted and bool(re.fullmatch(pattern, topic))


def _parts(name: str) -> list[str]:
    return [part for part in map(folded, re.split("[./]", name)) if part]


def _is_made_of(signal: str, last: str, words: set[str]) -> bool:
    """Whether whole words, `last` among them, spell the signal in some order."""
    reached = {(0, False)}
    for place in range(len(signal)):
        for has_last in (False, True):
            if (place, has_last) in reached:
                fitting = (word for word in words if signal.startswith(word, place))
                reached |= {(place + len(word), has_last or word == last) for word in fitting}
    return (len(signal), True) in reached
