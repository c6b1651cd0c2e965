"""From a broker's payloads and a server's values to messages, by the rules of tables."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

from fdi.contracts import Message
from fdi.contracts.source import IGNORED, Reading
from fdi.errors import DataError
from fdi.io.formats.records import Field, Group, Records
from fdi.io.layout.matching import MAPPED, Match
from fdi.io.notes import Notes, quote
from fdi.io.options import Rules
from fdi.io.time.moments import Moments
from fdi.io.values.cells import STATES, Kind, kind_of
from fdi.io.values.numbers import Numbers
from fdi.io.values.quality import Quality, disowns_row

_VALUES = (Kind.NUMBER, Kind.NO_READING)
_LARGEST_PAYLOAD = 1 << 20
_MOST_TOPICS_KEPT = 10_000
_BRIEF_VISIT, _READINGS_THAT_END_A_CLAIM = 3, 100


class Sighting(NamedTuple):
    """A field that arrived, and how it was read."""

    topic: str
    field: str
    signal: str | None
    value: float
    time: datetime | None
    is_good: bool


@dataclass
class _Claim:
    """Which of the fields that fit a signal gives its readings."""

    place: str
    rank: float
    before: str | None = None
    is_contested: bool = False
    run: int = 0
    """The readings in a row from `place` or, once contested, from elsewhere."""


def plain_parser(signals: tuple[str, ...]) -> "Messages":
    return Messages(Rules(expected=signals))


class Messages:
    """The `MessageParser` that sources are given. With no signals, every field is one."""

    def __init__(
        self, options: Rules, on_sighting: Callable[[Sighting], None] | None = None
    ) -> None:
        self._options, self._on_sighting = options, on_sighting
        self.notes, self.is_used = Notes(), False
        self._records, self._moments = Records(options), Moments(options, self.notes)
        self._numbers = Numbers(options.either("decimal") or ".", options, self.notes)
        self._quality = Quality(options, self.notes)
        self._claims: dict[str, _Claim] = {}
        self._numeric: set[str] = set()
        self._fruitful: set[str] = set()

    def save(self) -> Any:
        return {"quality": dict(self._quality.learned), "order": self._moments.order}

    def load(self, saved: Any) -> None:
        if saved:
            self._quality.learned, self._moments.order = dict(saved["quality"]), saved["order"]

    def parse(self, payload: bytes | str, topic: str = "", *, is_ours: bool = True) -> Message:
        is_ours = is_ours or topic in self._fruitful or bool(self._options.matcher.match("", topic))
        try:
            groups = self._records.groups(self._document(payload, is_ours), topic)
            message = self._message(groups, topic)
        except DataError as error:
            return Message(problem="malformed", topic=topic, reason=str(error))
        if message.values or message.problem:
            if len(self._fruitful) < _MOST_TOPICS_KEPT:
                self._fruitful.add(topic)
            return message
        names = dict.fromkeys(f.names[0] or topic for group in groups for f in group.fields)
        found = ", ".join(map(quote, list(names)[:5])) + ", …" * (len(names) > 5)
        # A reading of another tag is no mistake, but a row with none of the signals is.
        is_wrong = is_ours and all(group.is_row for group in groups)
        reason = f"it has none of the signals, only {found}" if names else "it has no readings"
        return Message(problem="malformed" if is_wrong else IGNORED, topic=topic, reason=reason)

    def wants(self, name: str, topic: str = "") -> bool:
        return bool(
            self._on_sighting
            or not self._options.expected
            or self._options.matcher.match(name, topic)
        )

    def take(self, readings: Iterable[Reading], topic: str = "") -> Message:
        groups = [Group([Field((r.name,), r.value)], False, r.time, r.quality) for r in readings]
        try:
            message = self._message(groups, topic)
        except DataError as error:
            return Message(problem="malformed", topic=topic, reason=str(error))
        if message.values or message.problem:
            return message
        return Message(problem=IGNORED, topic=topic, reason="it has none of the signals")

    def _document(self, payload: bytes | str, is_ours: bool) -> object:
        if len(payload) > _LARGEST_PAYLOAD:
            raise DataError(f"it is larger than {_LARGEST_PAYLOAD:,} bytes")
        text = payload if isinstance(payload, str) else self._decoded(payload)
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            word = text.strip()
        missing = map(str.casefold, self._options.missing)
        is_value = word.casefold() in (*STATES, *missing) or kind_of(word[:100]) in _VALUES
        if is_value or (word.isalpha() and not is_ours):
            return word
        raise DataError(f"{quote(word)} is not JSON, a number or a word such as ON")

    def _decoded(self, payload: bytes) -> str:
        try:
            text = payload.decode(self._options.encoding or json.detect_encoding(payload))
        except UnicodeError:
            text = payload.decode(self._options.kept.encoding or "cp1252", "replace")
        return text.lstrip("\ufeff").rstrip("\0")

    def _message(self, groups: list[Group], topic: str) -> Message:
        """Readings of one time and quality share a part."""
        self.is_used = True
        found = [
            (group, field, *self._match(field, group, topic))
            for group in groups
            for field in group.fields
        ]
        best: dict[str, float] = {}
        for *_, match in found:
            if match:
                best[match.signal] = max(match.rank, best.get(match.signal, 0))
        parts: dict[tuple[datetime | None, bool, bool, int], dict[str, float]] = {}
        doubts: list[Message] = []
        repeats: Counter[object] = Counter()
        for group, field, name, match in found:
            place = " ".join(filter(None, [topic, *dict.fromkeys([*group.context, name])]))
            if match and not name:  # as if the topic's last word were a field
                place = f"{place} {match.signal}"
            if match and (
                match.rank < best[match.signal] or not self._claim(match, place, topic, doubts)
            ):
                match = None
            if match is None and self._on_sighting is None:
                continue
            time, is_good = self._moments.read(group.time), self._is_good(group)
            value = self._value(field.value, match.signal if match else name, group.is_row)
            if match and (self._options.expected or not math.isnan(value)):
                repeats[time, match.signal] += 1
                key = time, group.is_row, is_good, repeats[time, match.signal]
                parts.setdefault(key, {})[match.signal] = value
            if self._on_sighting and not (
                isinstance(field.value, str)
                and math.isnan(value)
                and not (match and self._options.expected)
            ):
                self._on_sighting(
                    Sighting(topic, name, match.signal if match else None, value, time, is_good)
                )
        messages = [
            Message(values, time, is_row, problem=None if is_good else "bad_status", topic=topic)
            for (time, is_row, is_good, _), values in parts.items()
        ]
        first, *more = [*messages, *doubts] or [Message(topic=topic)]
        return replace(first, more=tuple(more)) if more else first

    def _match(self, field: Field, group: Group, topic: str) -> tuple[str, Match | None]:
        if not self._options.expected:
            return field.names[0], Match(MAPPED, field.names[0] or topic)
        for name in field.names:
            if (name or topic) and (
                match := self._options.matcher.match(name, topic, group.context)
            ):
                return name, match
        return field.names[0], None

    def _claim(self, match: Match, place: str, topic: str, doubts: list[Message]) -> bool:
        """A signal may move to another field, but two that take turns must not be mixed."""
        claim = self._claims.setdefault(match.signal, _Claim(place, match.rank))
        if match.rank == MAPPED:
            return True
        if place == claim.place:
            claim.run = 0 if claim.is_contested else claim.run + 1
            return True
        is_return = place == claim.before and claim.run < _BRIEF_VISIT
        is_refused = (claim.is_contested and match.rank <= claim.rank) or match.rank < claim.rank
        if match.rank == claim.rank and (is_return or is_refused):
            kept, other = (claim.place, place) if is_refused else (place, claim.place)
            reason = (
                f"both {quote(kept)} and {quote(other)} fit the signal {match.signal!r}, which is "
                "read from the first; name its topic and field under reading.signals in the config"
            )
            values = {match.signal: math.nan}
            doubts.append(Message(values, problem="ambiguous", topic=topic, reason=reason))
        if is_refused and (claim.run < _READINGS_THAT_END_A_CLAIM or not claim.is_contested):
            claim.run, claim.is_contested = claim.run * claim.is_contested + 1, True
            return False
        self._claims[match.signal] = _Claim(place, match.rank, claim.place, is_return)
        return True

    def _is_good(self, group: Group) -> bool:
        if group.quality is None:
            return True
        if group.is_row:
            return not disowns_row(group.quality, self._options)
        return self._quality.is_good(group.quality)

    def _value(self, cell: object, name: str, is_in_row: bool) -> float:
        """Among a column's numbers, "Off" says that the instrument is off, not that it reads 0."""
        value = self._numbers.read_one(
            cell, name, states=not is_in_row or name not in self._numeric
        )
        is_word = isinstance(cell, str) and cell.strip().casefold() in STATES
        if (
            is_in_row
            and not (is_word or math.isnan(value))
            and len(self._numeric) < _MOST_TOPICS_KEPT
        ):
            self._numeric.add(name)
        return value
