"""From a broker's payloads and a server's values to messages, by the rules of tables."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdi.contracts import Message
from fdi.contracts.source import IGNORED, OF_OTHER_TAGS, Reading, ReadingBlock
from fdi.errors import DataError
from fdi.io.formats.records import Field, Group, Records
from fdi.io.layout.claims import Claims, Mark
from fdi.io.layout.matching import MAPPED, Match
from fdi.io.notes import Notes, quote
from fdi.io.options import Rules
from fdi.io.time.alignment import nanoseconds
from fdi.io.time.moments import Moments
from fdi.io.values.cells import STATES, Kind, kind_of
from fdi.io.values.numbers import Numbers
from fdi.io.values.quality import Quality, disowns_row

_ADVICE = "; the config's reading.signals can map other names"
_VALUES = (Kind.NUMBER, Kind.NO_READING)
_LARGEST_PAYLOAD = 1 << 20
_MOST_TOPICS_KEPT, _MARK_LENGTH = 10_000, 32


class Sighting(NamedTuple):
    """A field that arrived, and how it was read."""

    topic: str
    field: str
    signal: str | None
    value: float
    time: datetime | None
    is_good: bool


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
        # The codes that one export had for good say nothing about a server's own.
        own = () if options.good_quality == options.kept.good_quality else options.good_quality
        self._server_quality = Quality(options.model_copy(update={"good_quality": own}), self.notes)
        self._claims = Claims()
        self._numeric: set[str] = set()
        self._fruitful: set[str] = set()

    def save(self) -> Any:
        return {
            "quality": dict(self._quality.learned),
            "order": self._moments.order,
            "claims": self._claims.save(),
            "numeric": sorted(self._numeric),
        }

    def load(self, saved: Any) -> None:
        if saved:
            self._quality.learned, self._moments.order = dict(saved["quality"]), saved["order"]
            self._claims, self._numeric = Claims(saved["claims"]), set(saved["numeric"])

    def parse(self, payload: bytes | str, topic: str = "", *, is_ours: bool = True) -> Message:
        is_ours = is_ours or topic in self._fruitful or bool(self._options.matcher.match("", topic))
        try:
            groups = self._records.groups(self._document(payload, is_ours), topic)
            message = self._message(groups, topic, self._quality)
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
        reason = (
            f"it has none of the signals, only {found}{_ADVICE}" if names else "it has no readings"
        )
        return Message(problem="malformed" if is_wrong else IGNORED, topic=topic, reason=reason)

    def wants(self, name: str, topic: str = "") -> bool:
        return bool(
            self._on_sighting
            or not self._options.expected
            or self._options.matcher.match(name, topic)
        )

    def take(self, readings: Iterable[Reading], topic: str = "", asset: str = "") -> Message:
        groups = [
            Group([Field((r.name,), r.value)], False, r.time, r.quality, asset=asset)
            for r in readings
        ]
        try:
            message = self._message(groups, topic, self._server_quality)
        except DataError as error:
            return Message(problem="malformed", topic=topic, reason=str(error))
        if message.values or message.problem:
            return message
        return replace(OF_OTHER_TAGS, topic=topic)

    def take_table(self, readings: pd.DataFrame) -> ReadingBlock | None:
        """As `take` for each row, but None unless every signal keeps to one name and has times."""
        signals, times = self._options.expected, readings.index
        if not (signals and isinstance(times, pd.DatetimeIndex) and len(times)):
            return None
        codes, names = pd.factorize(readings["tag"])
        matches = [self._options.matcher.match(name) for name in names]
        assets = readings["asset"].fillna("").to_numpy(object) if "asset" in readings else None
        senders = pd.Series(
            codes if assets is None else codes + len(names) * pd.factorize(assets)[0]
        )
        ends = np.flatnonzero(~(senders.duplicated() & senders.duplicated(keep="last")))
        stamps = nanoseconds(times) // 1000 * 1000
        claims = [
            (
                f"{'' if assets is None else assets[end]} {match.signal}",
                names[codes[end]],
                match.rank,
                _mark(time, None),
            )
            for end, time in zip(ends, times[ends].as_unit("us").to_pydatetime(), strict=True)
            if (match := matches[codes[end]])
        ]
        if not self._claims.admit_all(claims):
            return None
        places = {signal: place for place, signal in enumerate(signals)}
        tags = np.array([places[match.signal] if match else -1 for match in matches])[codes]
        values, is_bad = readings["value"].to_numpy(), readings["is_bad"].to_numpy()
        return ReadingBlock(signals, values, stamps, times.tz, assets, tags=tags, is_bad=is_bad)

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

    def _message(self, groups: list[Group], topic: str, quality: Quality) -> Message:
        """Readings of one time and quality share a part."""
        self.is_used = True
        if (level := self._options.by_level) is not None:
            asset = "".join(topic.split("/")[level : level + 1])
            groups = [group._replace(asset=asset) for group in groups]
        parts: dict[tuple[datetime | None, bool, bool, str, int], dict[str, float]] = {}
        doubts: list[Message] = []
        repeats: Counter[object] = Counter()
        for group, time, name, cell, signal in self._matched(groups, topic, doubts):
            is_good = self._is_good(group, quality)
            value = self._value(cell, signal or name or topic, group.is_row)
            is_text = isinstance(cell, str) and math.isnan(value)
            if is_text and not (signal and self._options.expected):
                continue
            if signal:
                repeats[time, group.asset, signal] += 1
                key = time, group.is_row, is_good, group.asset, repeats[time, group.asset, signal]
                parts.setdefault(key, {})[signal] = value
            if self._on_sighting:
                self._on_sighting(Sighting(topic, name, signal, value, time, is_good))
        messages = [
            Message(
                values,
                time,
                is_row,
                problem=None if is_good else "bad_status",
                topic=topic,
                asset=asset,
            )
            for (time, is_row, is_good, asset, _), values in parts.items()
        ]
        first, *more = [*messages, *doubts] or [Message(topic=topic)]
        return replace(first, more=tuple(more)) if more else first

    def _matched(
        self, groups: list[Group], topic: str, doubts: list[Message]
    ) -> Iterator[tuple[Group, datetime | None, str, object, str | None]]:
        """Each field's time, name, cell and signal. One with no signal, if someone is looking."""
        found = [(g, f.value, *self._match(f, g, topic)) for g in groups for f in g.fields]
        best: dict[tuple[str, str], float] = {}
        for group, _, _, match in found:
            if match:
                key = group.asset, match.signal
                best[key] = max(match.rank, best.get(key, 0))
        for group, cell, name, match in found:
            is_used = match is not None and match.rank == best[group.asset, match.signal]
            time = self._moments.read(group.time) if is_used or self._on_sighting else None
            if match and is_used:
                # The config may name many topics at once. With no field, the topic's end is one.
                where = (topic, *group.context) if match.rank < MAPPED else ()
                place = " ".join(dict.fromkeys(filter(None, [*where, name or match.signal])))
                is_used, rival = self._claims.admit(
                    f"{group.asset} {match.signal}", place, match.rank, _mark(time, cell)
                )
                if rival:
                    doubts.append(
                        _doubt(match.signal, topic, *(place, rival)[:: 1 if is_used else -1])
                    )
            if is_used or self._on_sighting:
                yield group, time, name, cell, match.signal if match and is_used else None

    def _match(self, field: Field, group: Group, topic: str) -> tuple[str, Match | None]:
        if not self._options.expected:
            return field.names[0], Match(MAPPED, field.names[0] or topic)
        match = self._options.matcher.match
        found = ((name, match(name, topic, group.context)) for name in field.names if name or topic)
        return next((pair for pair in found if pair[1]), (field.names[0], None))

    def _is_good(self, group: Group, quality: Quality) -> bool:
        if group.quality is None:
            return True
        if group.is_row:
            return not disowns_row(group.quality, self._options)
        return quality.is_good(group.quality)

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


def _mark(time: datetime | None, cell: object) -> Mark:
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp() if time else str(cell)[:_MARK_LENGTH]


def _doubt(signal: str, topic: str, kept: str, other: str) -> Message:
    reason = (
        f"both {quote(kept)} and {quote(other)} fit it, and only the first of those is used; "
        "name the signal's topic and field under reading.signals in the config"
    )
    return Message({signal: math.nan}, problem="ambiguous", topic=topic, reason=reason)
