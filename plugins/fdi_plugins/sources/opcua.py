"""Samples from an OPC UA server."""

import math
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from operator import itemgetter
from queue import Empty, Full, Queue
from threading import Event, Thread
from typing import Any, Literal

from fdi.contracts import Address, ConfigError, Feed, Message, Reading, Source, suggest
from fdi_plugins.links.opcua import Link, NodeValue, OpcUaOptions, Session

_Arrival = Callable[[], list[Message]]  # called on the watch's thread, which owns the parser

_MOST_ROWS_WAITING, _SECONDS_BETWEEN_CHECKS = 2000, 0.5
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NODE_START = re.compile(r":(?=(?:nsu?|[isgb])=)")
_PAIRS = re.compile(f",(?=[^,]+{_NODE_START.pattern})")  # a node id may itself hold commas


class OpcUaSource(Source):
    """Polls or subscribes to each signal's node on opc.tcp://HOST:PORT.

    It needs the `opcua` extra, and `signals.period` in the config. Polling reads every node once
    a period and uses this computer's clock, since a server's timestamp may stand still while the
    value does. Periods that a slow server or detector skips are reported as `missing` or a `gap`.
    A subscription keeps the server's timestamps, and holds each value until the connection is lost.

    A value that has a Bad status, or is an array or a date, counts as missing and raises
    `bad_status`. So does an unknown node, except at the very first start, where it is an error.

    Set the login in `FDI_OPCUA_USERNAME` and `FDI_OPCUA_PASSWORD`. To sign and encrypt, set
    `FDI_OPCUA_CERT`, `FDI_OPCUA_KEY` and `FDI_OPCUA_SERVER_CERT` to the paths of your certificate,
    your key and the server's certificate. An encrypted key needs `FDI_OPCUA_KEY_PASSWORD`.
    """

    kind = "opcua"
    schemes = ("opc.tcp",)
    sends_changes = True  # when polling too, so that the watch drops what it holds if we reconnect
    refuses = (
        "delimiter",
        "encoding",
        "header",
        "sheet",
        "tag_column",
        "time_column",
        "time_unit",
        "day_first",
        "year_first",
    )

    class Options(OpcUaOptions, Source.Options):
        nodes: str = "ns=2;s={signal}"
        """The node id of each signal, with {signal} standing for its name."""
        node: str | None = None
        """SIGNAL:NODE_ID, for a signal that `nodes` does not fit. Repeat it for more."""
        uncertain: Literal["missing", "use"] = "missing"
        """Whether a value whose status is Uncertain counts as missing or is used."""
        mode: Literal["poll", "subscribe"] = "poll"
        """Whether to read every node each period, or to have the server send the changes."""

    def __init__(self, options: Options, address: Address, feed: Feed) -> None:
        super().__init__(options, address, feed)
        if feed.period is None:
            raise ConfigError("is needed, to know how often to read the server", "signals.period")
        self._period = max(round(feed.period * 1e9), 1)  # in nanoseconds
        self._link = Link(address, options, self._node_ids())
        self._thread: Thread | None = None
        self._is_first_start = True

    def open(self, position: Any) -> None:
        self._rows: Queue[list[_Arrival]] = Queue(_MOST_ROWS_WAITING)
        self._stop, self._answered = Event(), Event()
        self._failure: Exception | None = None
        self._is_first_start = self._is_first_start and position is None
        self._thread = Thread(target=self._run, name="fdi-opcua", daemon=True)
        self._thread.start()
        self._answered.wait()
        if self._failure:
            raise self._failure
        self._is_first_start = False

    def read(self, timeout: float) -> Sequence[Message]:
        if self._failure and self._rows.empty():
            raise self._failure
        arrivals: list[_Arrival] = []
        with suppress(Empty):
            arrivals += self._rows.get(timeout=timeout)
            for _ in range(self._rows.qsize()):
                arrivals += self._rows.get_nowait()
        return [message for arrival in arrivals for message in arrival()]

    def position(self) -> bool:
        """A server keeps nothing for us, so this says only that the nodes were once found."""
        return True

    def close(self) -> None:
        if self._thread:
            self._stop.set()
            self._thread.join()
            self._thread = None

    def _node_ids(self) -> dict[str, str]:
        signals = self.feed.signals
        ids = {name: self.options.nodes.replace("{signal}", name) for name in signals}
        for pair in _PAIRS.split(self.options.node) if self.options.node else ():
            name, *node_id = _NODE_START.split(pair, maxsplit=1)
            if not node_id:
                raise ConfigError(f"should be like level:ns=2;i=7, not {pair!r}", "node")
            if signals and name not in ids:
                raise ConfigError(f"{name!r} is not a signal; {suggest(name, signals)}", "node")
            ids[name] = node_id[0]
        if len(set(ids.values())) < len(ids):
            raise ConfigError("gives two signals the same node; does it lack {signal}?", "nodes")
        return ids

    def _run(self) -> None:
        import asyncio

        try:
            asyncio.run(self._follow())
        except ConfigError as error:
            self._failure = error
        except (Exception, asyncio.CancelledError) as error:  # asyncua's share no base
            self._failure = ConnectionError(str(error) or type(error).__name__)
        finally:
            self._answered.set()

    async def _follow(self) -> None:
        async with self._link.session() as session:
            if self._is_first_start and self.feed.identity:
                self._refuse_unknown_nodes(await session.read())
            await (self._subscribe if self.options.mode == "subscribe" else self._poll)(session)

    async def _poll(self, session: Session) -> None:
        self._answered.set()
        last: int | None = None
        while tick := await self._next_tick():
            found: list[_Arrival] = [
                partial(self._messages, await session.read(), self._time(tick))
            ]
            if last is not None and tick > last + 1:  # rows that were not read are missing
                nothing = dict.fromkeys(self.feed.signals, math.nan)
                found.insert(0, partial(list, [Message(nothing, self._time(last + 1), False)]))
            with suppress(Full):
                self._rows.put_nowait(found)
                last = tick

    async def _subscribe(self, session: Session) -> None:
        from asyncio import sleep

        changes: list[tuple[str, NodeValue]] = []
        await session.subscribe(self._period / 1e9, lambda *change: changes.append(change))
        self._answered.set()
        stamps: dict[str, datetime | None] = {}
        while not self._stop.is_set():
            await sleep(min(self._period / 2e9, _SECONDS_BETWEEN_CHECKS))
            await session.confirm()
            arrived: list[tuple[datetime, _Arrival]] = []
            for name, found in changes:
                time = None if found.time == stamps.get(name) else found.time
                arrival = partial(self._change, name, found, time, is_first=name not in stamps)
                arrived.append(
                    (_EPOCH if name not in stamps else time or datetime.now(UTC), arrival)
                )
                stamps[name] = found.time
            changes.clear()
            # A server sends all of one node's changes, and then the next node's.
            in_order = [arrival for _, arrival in sorted(arrived, key=itemgetter(0))]
            try:
                self._rows.put_nowait([*in_order, partial(list, [Message(is_row=False)])])
            except Full:
                raise ConnectionError("changes came faster than they could be taken") from None

    def _change(
        self, name: str, found: NodeValue, time: datetime | None, *, is_first: bool
    ) -> list[Message]:
        """A node's first value may be from long ago."""
        return [replace(m, is_retained=is_first) for m in self._messages({name: found}, time)]

    async def _next_tick(self) -> int | None:
        """Wait for the clock to enter another period, and give its number. None once closed."""
        from asyncio import sleep

        current = time.time_ns() // self._period
        while not self._stop.is_set():
            tick, past = divmod(time.time_ns(), self._period)
            if tick != current:
                return tick
            await sleep(min((self._period - past) / 1e9, 0.1))
        return None

    def _time(self, tick: int) -> datetime:
        return _EPOCH + timedelta(microseconds=tick * self._period // 1000)

    def _refuse_unknown_nodes(self, readings: dict[str, NodeValue]) -> None:
        """Only at the very first start: later, a server may just be loading its nodes."""
        for name, reading in readings.items():
            if name in self._link.node_ids and reading.status in (
                "BadNodeIdUnknown",
                "BadNodeIdInvalid",
                "BadAttributeIdInvalid",
            ):
                node_id = self._link.node_ids[name]
                raise ConfigError(f"the server has no variable {node_id} for {name!r}", "nodes")

    def _messages(self, values: dict[str, NodeValue], time: datetime | None) -> list[Message]:
        """Those of bad status come first."""
        readings = [Reading(name, v.value, time, self._status(v)) for name, v in values.items()]
        message = self.feed.messages.take(readings)
        return sorted([replace(message, more=()), *message.more], key=lambda m: m.problem is None)

    def _status(self, found: NodeValue) -> str:
        if not isinstance(found.value, int | float | str) and found.status.startswith("Good"):
            return "BadTypeMismatch"
        is_usable = found.status.startswith("Uncertain") and self.options.uncertain == "use"
        return "Good" if is_usable else found.status
