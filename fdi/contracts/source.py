"""Where live samples come from."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray, IntArray
from fdi.contracts.address import Address
from fdi.contracts.plugin import Plugin

IGNORED = "ignored"
_TIME_KEYS = ("time", "timestamp", "ts")
_WHOLE_MILLISECONDS_FROM = 1e11


@dataclass(frozen=True, slots=True)
class Message:
    """One delivery: a whole row, some tags' readings, or something that could not be read."""

    values: Mapping[str, float] = field(default_factory=dict)
    """Readings by signal. Other names are ignored, and NaN is no reading."""
    time: datetime | None = None
    """When it was measured. Without one a row is the next sample, and a reading is stamped now."""
    is_row: bool = True
    """False for readings of single tags, which are put together into rows by the period.
    With a time and no values, such a message is a heartbeat: it completes the rows before it.
    With neither, it does so by the clock."""
    key: str | None = None
    """Equal for a message and its redelivery, and for no other. A key that is among the last
    4,096 committed is dropped, across restarts too."""
    receipt: Any = None
    """Handed back to `Source.acknowledge` after the commit that holds this message."""
    problem: str | None = None
    """`malformed` drops the message; `bad_status` makes its `values` missing. Both are counted,
    and raise a `data_quality` event once for each episode. `redelivered` drops and counts the
    message with no event, and `ignored` only logs it."""
    topic: str = field(default="", compare=False)
    """Where it came from, for the log."""
    reason: str = field(default="", compare=False)
    """Why it has a `problem`, for the log."""
    is_retained: bool = False
    """Whether it is an old value, handed over on connecting. That only fills in for a signal that
    has no other."""
    asset: str = ""
    """Whose readings they are, for a watch with `by`."""
    is_change: bool = False
    """Whether its tags are sent only when they change, as all are under `Source.sends_changes`."""
    more: tuple["Message", ...] = ()
    """The rest of the same delivery: readings with another time or status."""
    block: "Block | None" = None
    """Many rows or readings in place of `values`, from a `LineParser` that was asked for them."""

    @classmethod
    def from_json(cls, payload: bytes | str, tag: str | None = None, **more: Any) -> "Message":
        """A row, `{"time": …, "level": 1.2}`, or one tag's reading. It never raises.

        A reading is `{"tag": "level", "value": 1.2, "time": …, "status": "good"}`; where `tag` is
        given, it may leave that out or be a bare number. A time is ISO 8601, or seconds or
        milliseconds since 1970. `more` sets `key` and `receipt`.

        It reads just these two forms, as sources written for release 1 expect. `Feed.messages`
        knows the signals, the gateways' forms and the user's reading options.
        """
        try:
            record = json.loads(payload)
            if not isinstance(record, dict):
                record = {"value": record}
            time = _time(next((record[key] for key in _TIME_KEYS if key in record), None))
            tag = record.get("tag", tag)
            if "value" not in record or tag is None:
                return cls({k: _number(v) for k, v in record.items()}, time, **more)
            if not isinstance(tag, str) or isinstance(record["value"], dict | list):
                raise ValueError
            status = str(record.get("status", record.get("quality", "good"))).lower()
            problem = None if status.startswith(("good", "ok", "true", "192")) else "bad_status"
            return cls({tag: _number(record["value"])}, time, False, problem=problem, **more)
        except (ValueError, TypeError, OverflowError, OSError, RecursionError):
            return cls(problem="malformed", **more)


OF_OTHER_TAGS = Message(problem=IGNORED, reason="it has none of the signals")


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive messages of one kind, as arrays. In a fleet, each has its asset."""

    signals: tuple[str, ...]
    values: FloatArray
    stamps: IntArray | None
    """In nanoseconds since 1970, but whole microseconds. With a `zone`, they are counted in UTC."""
    zone: tzinfo | None = None
    assets: NDArray[np.object_] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def part(self, rows: slice | IntArray) -> Self:
        cut: dict[str, Any] = {
            n: x[rows] for n, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        return replace(self, **cut)

    def by_asset(self) -> Iterator[tuple[str, Self]]:
        """In the order in which they first appear."""
        places: dict[str, list[int]] = {}
        for row, asset in enumerate(self._assets()):
            places.setdefault(asset, []).append(row)
        return ((asset, self.part(np.array(rows))) for asset, rows in places.items())

    def lasts(self) -> IntArray:
        """The place of the last message of each asset, and for readings of each of its tags."""
        return np.sort([*{key: row for row, key in enumerate(self._senders())}.values()])

    def moments(self) -> Sequence[datetime | None]:
        if self.stamps is None:
            return [None] * len(self)
        times: list[datetime] = (self.stamps // 1000).astype("datetime64[us]").tolist()
        return [t.replace(tzinfo=UTC).astimezone(self.zone) for t in times] if self.zone else times

    def messages(self) -> Iterator[Message]:
        raise NotImplementedError

    def _assets(self) -> list[str]:
        return [""] * len(self) if self.assets is None else self.assets.tolist()

    def _senders(self) -> Iterable[object]:
        return self._assets()


class RowBlock(Block):
    """Whole rows, with a column for each of the `signals`."""

    def messages(self) -> Iterator[Message]:
        for row, time, asset in zip(
            self.values.tolist(), self.moments(), self._assets(), strict=True
        ):
            yield Message(dict(zip(self.signals, row, strict=True)), time, asset=asset)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadingBlock(Block):
    """Readings of single tags."""

    tags: IntArray
    """The place of each among the `signals`, or -1 if it is none of them."""
    is_bad: NDArray[np.bool_]

    def messages(self) -> Iterator[Message]:
        columns = self.tags.tolist(), self.values.tolist(), self.is_bad.tolist(), self._assets()
        for time, tag, value, is_bad, asset in zip(self.moments(), *columns, strict=True):
            values, problem = {self.signals[tag]: value}, "bad_status" if is_bad else None
            own = Message(values, time, False, problem=problem, asset=asset)
            yield OF_OTHER_TAGS if tag < 0 else own

    def _senders(self) -> Iterable[object]:
        tags = self.tags.tolist()
        return tags if self.assets is None else zip(self._assets(), tags, strict=True)


class Reading(NamedTuple):
    """One tag's value as a server gives it: a number, a Boolean or text."""

    name: str
    value: object
    time: datetime | None = None
    quality: str | None = None


class MessageParser(Protocol):
    """Reads payloads and values by the rules of `fdi run`. It never raises."""

    def parse(self, payload: bytes | str, topic: str = "", *, is_ours: bool = True) -> Message:
        """JSON, a number or a word. Unless the topic `is_ours`, it may be for someone else."""

    def take(self, readings: Iterable[Reading], topic: str = "") -> Message:
        """Readings that the source has decoded itself."""

    def wants(self, name: str, topic: str = "") -> bool:
        """Whether a reading of this name would be used."""


def _plain_parser(signals: tuple[str, ...]) -> MessageParser:
    from fdi.io.messages import plain_parser

    return plain_parser(signals)


class LineParser(Protocol):
    """Reads lines of CSV or JSON Lines by the rules of `fdi run`."""

    def parse(
        self, lines: Sequence[bytes], is_last: bool, *, in_blocks: bool = False
    ) -> Iterator[Message]:
        """The messages in the next whole lines. The first few may wait for more, or `is_last`.

        With `in_blocks`, many lines may come as one message, which a watch takes much faster.
        """

    def restart(self) -> None:
        """The next line is the first of a new file."""

    def save(self) -> Any:
        """What it remembers, in JSON's types."""

    def load(self, saved: Any) -> None: ...


@dataclass(frozen=True)
class Feed:
    """What the watch wants from a source."""

    detector: str
    signals: tuple[str, ...]
    period: float | None
    """In seconds."""
    identity: str
    """Random, and the same for as long as the state folder lasts: a name for a lasting session.
    It is empty for `fdi inspect`, which must leave nothing behind, and may have no `signals`."""
    once: bool
    """Whether to stop at the end of what there is."""
    lines: LineParser
    messages: MessageParser = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        object.__setattr__(self, "messages", self.messages or _plain_parser(self.signals))


class Source(Plugin):
    """Delivers messages. It is chosen by its URL's scheme, and the URL's query is its options.

    One thread calls `open`, then over and over `read`, `position`, the commit and `acknowledge`,
    and at last `close`. Commits are grouped, but one comes as soon as `in_flight` receipts wait,
    so a broker's window of messages in flight never stalls.

    An OSError (ConnectionError, TimeoutError…) from `open`, `read` or `acknowledge` is reported,
    and leads to `close`, a growing pause, and `open` at the last committed position. An FdiError
    ends the watch. A source with a thread of its own keeps its queue bounded.
    """

    role = "source"
    schemes: ClassVar[tuple[str, ...]] = ()
    in_flight: int = 1
    """How many messages it can deliver before the first of them is acknowledged."""
    refuses: ClassVar[tuple[str, ...] | None] = None
    """The reading options that mean nothing for it. None says that it may not apply any."""
    sends_changes: ClassVar[bool] = False
    """Whether a tag sends nothing while its value stays the same. Its reading is then held until
    a bad status or a lost connection, and the source must send heartbeats."""

    def __init__(self, options: Any, address: Address, feed: Feed) -> None:
        super().__init__(options)
        self.address, self.feed = address, feed

    def open(self, position: Any) -> None:
        """Connect, and go on from a committed `position`; None at the very first start."""

    def read(self, timeout: float) -> Sequence[Message] | None:
        """What has arrived, a few thousand at most, waiting up to `timeout` seconds for the first.

        None once the source has ended for good.
        """
        raise NotImplementedError

    def position(self) -> Any:
        """Just past what `read` has given, in JSON's types. It is saved, so it holds no secret."""
        return None

    def acknowledge(self, receipts: Sequence[Any]) -> None:
        """These messages are safely on disk, or were dropped by policy. In order of arrival."""

    def close(self) -> None:
        """Let go of everything. Also called after an `open` that failed."""


def _number(value: object) -> float:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _time(value: Any) -> datetime | None:
    if value is None:
        return None
    if isinstance(value, str):
        return datetime.fromisoformat(value.strip())
    return datetime.fromtimestamp(value / 1000 if value >= _WHOLE_MILLISECONDS_FROM else value, UTC)
