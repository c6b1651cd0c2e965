"""Listening to a source for a moment, to show what arrives and how it would be read."""

import math
import time
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from fdi.config.detector import DetectorConfig
from fdi.config.reading import ReadOptions
from fdi.contracts import Address, Feed, Message, redact
from fdi.contracts.source import IGNORED
from fdi.errors import FdiError
from fdi.io.messages import Messages, Sighting
from fdi.io.options import Rules
from fdi.io.time.moments import Zone
from fdi.live.endpoints import check_options, plugin_at
from fdi.live.lines import Lines
from fdi.registry import default_registry

_MOST_LISTED, _TIMES_KEPT = 1000, 100


@dataclass
class _Field:
    last: Sighting
    readings: int = 0
    bad: int = 0
    times: list[float] = field(default_factory=list)


class _Tally:
    def __init__(self, rules: Rules) -> None:
        self._zone = Zone(rules)
        self.fields: dict[tuple[str, str], _Field] = {}
        self.dropped: Counter[tuple[str, str]] = Counter()
        self.messages = 0

    def see(self, seen: Sighting) -> None:
        if (key := (seen.topic, seen.field)) in self.fields or len(self.fields) < _MOST_LISTED:
            own = self.fields.setdefault(key, _Field(seen))
            own.last = seen = seen._replace(time=seen.time and self._zone.place(seen.time))
            own.readings, own.bad = own.readings + 1, own.bad + (not seen.is_good)
            moment = seen.time.timestamp() if seen.time else time.time()
            own.times = [*own.times, moment][-_TIMES_KEPT:]

    def count(self, message: Message, *, is_parsed: bool) -> None:
        self.messages += message != Message(is_row=False)
        for part in (message, *message.more):
            if (
                part.problem not in (None, "bad_status", IGNORED)
                and len(self.dropped) < _MOST_LISTED
            ):
                self.dropped[message.topic, part.reason or str(part.problem)] += 1
            for name, value in () if is_parsed else part.values.items():
                self.see(Sighting(message.topic, name, name, value, part.time, not part.problem))


def listen(
    url: str, seconds: float, options: dict[str, Any], config: DetectorConfig | None = None
) -> dict[str, Any]:
    """What arrived, in JSON's types. With a `config`, fields are matched to its signals."""
    address, rules = Address.parse(url), Rules.of(options, config)
    plugin, settings = plugin_at("source", address, default_registry())
    check_options(plugin, ReadOptions.checked(options))
    tally = _Tally(rules)
    parser, period = Messages(rules, tally.see), config.signals.seconds if config else None
    feed = Feed("inspect", rules.expected, min(period or 1.0, 1.0), "", False, Lines(rules), parser)
    try:
        with closing(plugin(settings, address, feed)) as source:
            source.open(None)
            end = time.monotonic() + seconds
            while time.monotonic() < end and (messages := source.read(0.1)) is not None:
                for message in messages:
                    tally.count(message, is_parsed=parser.is_used)
                # A source that says nothing of itself may take this for the watch's own word.
                if plugin.refuses is not None:
                    source.acknowledge([m.receipt for m in messages if m.receipt is not None])
    except OSError as error:
        raise FdiError(f"{address}: {redact(error.strerror or error)}") from None
    heard = {own.last.signal for own in tally.fields.values()}
    return {
        "source": str(address),
        "seconds": seconds,
        "messages": tally.messages,
        "fields": [_summary(own) for _, own in sorted(tally.fields.items())],
        "dropped": [
            {"topic": t, "reason": r, "messages": n} for (t, r), n in tally.dropped.items()
        ],
        "unheard": [name for name in rules.expected if name not in heard],
        "notes": parser.notes.sentences(),
    }


def _summary(own: _Field) -> dict[str, Any]:
    last, steps = own.last, [b - a for a, b in zip(own.times, own.times[1:], strict=False)]
    return {
        "topic": last.topic,
        "field": last.field,
        "signal": last.signal,
        "readings": own.readings,
        "bad": own.bad,
        "value": last.value if math.isfinite(last.value) else None,
        "time": last.time and last.time.isoformat(),
        "step": round(median(steps), 6) if steps else None,
    }
