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
_NAMES_REMEMBERED, _MOST_WORDS, _IN_ORDER = 1 << 16, 10, 10**6
_Mapping = tuple[str, list[str], re.Pattern[str] | None]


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
        self._by_column = {own.field or own.topic: name for name, own in origins.items()}
        self._by_topic: dict[str, list[_Mapping]] = {}
        self._by_pattern: list[_Mapping] = []
        for name, own in origins.items():
            topic, words = own.topic or "#", _parts(own.field or "")
            if "+" in topic or "#" in topic:
                pattern = re.escape(topic).replace(r"\+", "[^/]*").replace(r"\#", ".*")
                self._by_pattern.append((name, words, re.compile(pattern)))
            else:
                self._by_topic.setdefault(topic, []).append((name, words, None))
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
        if mapped := self._mapped(field, topic):
            return Match(MAPPED, mapped)
        name = field or topic
        if name in self._exact:
            return Match(_EXACT, name)
        if spelling(name) in self._spelt:
            return Match(SPELT, self._spelt[spelling(name)])
        own = _parts(name)
        around = [part for word in (topic if field else "", *context) for part in _parts(word)]
        while own:
            last = own.pop()
            others = [*around, *own][-_MOST_WORDS:]
            fits = sorted((_fit(s, last, others), s) for s in self._folded if last in s)
            if fits and fits[-1][0] and (len(fits) == 1 or fits[-2][0] < fits[-1][0]):
                return Match(fits[-1][0], self._folded[fits[-1][1]])
            if last not in _WRAPPERS:
                break
        return None

    def _mapped(self, field: str, topic: str) -> str | None:
        if not topic:  # as in a file
            return self._by_column.get(field)
        words = _parts(field)
        for signal, wanted, pattern in (*self._by_topic.get(topic, ()), *self._by_pattern):
            is_field = [word for word in words if word in wanted or word not in _WRAPPERS] == wanted
            if is_field and (pattern is None or pattern.fullmatch(topic)):
                return signal
        return None


def _parts(name: str) -> list[str]:
    return [part for part in map(folded, re.split("[./]", name)) if part]


def _fit(signal: str, last: str, others: list[str]) -> int:
    """How well `last` and some other words, each once, spell the signal: 0 if they do not."""
    if signal.endswith(last) and _spell(signal.removesuffix(last), others, in_order=True):
        return _IN_ORDER + len(signal)
    # An export may put the field first, as in "oven.K1". A bare number could belong anywhere.
    words = [word for word in others if not word.isdigit()]
    rests = {signal.removeprefix(last), signal.removesuffix(last)} - {signal}
    return len(signal) * any(_spell(rest, words, in_order=False) for rest in rests)


def _spell(text: str, words: list[str], *, in_order: bool) -> bool:
    firsts = {word: n for n, word in reversed(list(enumerate(words))) if text.startswith(word)}
    return not text or any(
        _spell(text[len(word) :], words[: 0 if in_order else n] + words[n + 1 :], in_order=in_order)
        for word, n in firsts.items()
    )
