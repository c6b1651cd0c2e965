"""Samples from an OPC UA server."""

import math
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from queue import Empty, Full, Queue
from threading import Event, Thread
from typing import Any, Literal

from fdi.contracts import Address, ConfigError, Feed, Message, Source, suggest
from fdi_plugins.links.opcua import Link, NodeValue, OpcUaOptions

_MOST_ROWS_WAITING = 2000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NODE_START = re.compile(r":(?=(?:nsu?|[isgb])=)")
_PAIRS = re.compile(f",(?=[^,]+{_NODE_START.pattern})")  # a node id may itself hold commas


class OpcUaSource(Source):
    """Every signal's node on opc.tcp://HOST:PORT, read once a period.

    Reading, unlike subscribing, gives a row when nothing has changed, and holds no value past a
    lost connection. A row is stamped by our clock, since a server's stamps stand still with the
    value or are absent. A value with a bad status, or that is no number, is missing and reported.

    From the environment: FDI_OPCUA_USERNAME, FDI_OPCUA_PASSWORD and, to sign and encrypt, the
    files FDI_OPCUA_CERT, FDI_OPCUA_KEY (with FDI_OPCUA_KEY_PASSWORD) and FDI_OPCUA_SERVER_CERT.
    Needs the `opcua` extra.
    """

    kind = "opcua"
    schemes = ("opc.tcp",)
    sends_changes = True  # so that the watch drops the values it holds when we reconnect

    class Options(OpcUaOptions, Source.Options):
        nodes: str = "ns=2;s={signal}"
        """The node id of each signal, with {signal} standing for its name."""
        node: str | None = None
        """SIGNAL:NODE_ID, for a signal that `nodes` does not fit. Repeat it for more."""
        uncertain: Literal["missing", "use"] = "missing"
        """What becomes of a value whose status is Uncertain."""

    def __init__(self, options: Options, address: Address, feed: Feed) -> None:
        super().__init__(options, address, feed)
        if feed.period is None:
            raise ConfigError("is needed, to know how often to read the server", "signals.period")
        self._period = max(round(feed.period * 1e9), 1)  # in nanoseconds
        self._link = Link(address, options, self._node_ids())
        self._thread: Thread | None = None
        self._is_first_start = True

    def open(self, position: Any) -> None:
        self._rows: Queue[list[Message]] = Queue(_MOST_ROWS_WAITING)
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
        messages: list[Message] = []
        with suppress(Empty):
            messages += self._rows.get(timeout=timeout)
            for _ in range(self._rows.qsize()):
                messages += self._rows.get_nowait()
        return messages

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
            if name not in ids:
                raise ConfigError(f"{name!r} is not a signal; {suggest(name, signals)}", "node")
            ids[name] = node_id[0]
        if len(set(ids.values())) < len(ids):
            raise ConfigError("gives two signals the same node; does it lack {signal}?", "nodes")
        return ids

    def _run(self) -> None:
        import asyncio

        try:
            asyncio.run(self._poll())
        except ConfigError as error:
            self._failure = error
        except (Exception, asyncio.CancelledError) as error:  # asyncua's share no base
            self._failure = ConnectionError(str(error) or type(error).__name__)
        finally:
            self._answered.set()

    async def _poll(self) -> None:
        async with self._link.session() as read:
            if self._is_first_start:
                self._refuse_unknown_nodes(await read())
            self._answered.set()
            last: int | None = None
            while tick := await self._next_tick():
                messages = self._messages(await read(), tick)
                if last is not None and tick > last + 1:  # rows that were not read are missing
                    nothing = dict.fromkeys(self.feed.signals, math.nan)
                    messages.insert(0, Message(nothing, self._time(last + 1), is_row=False))
                with suppress(Full):
                    self._rows.put_nowait(messages)
                    last = tick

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
            if reading.status in ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid"):
                node_id = self._link.node_ids[name]
                raise ConfigError(f"the server has no variable {node_id} for {name!r}", "nodes")

    def _messages(self, readings: dict[str, NodeValue], tick: int) -> list[Message]:
        usable = ("Good", "Uncertain") if self.options.uncertain == "use" else ("Good",)
        good = {
            name: float(reading.value)
            for name, reading in readings.items()
            if reading.status.startswith(usable) and isinstance(reading.value, int | float)
        }
        bad = {name: math.nan for name in readings if name not in good}
        parts = [(bad, "bad_status"), (good, None)]
        now = self._time(tick)
        return [Message(values, now, False, problem=problem) for values, problem in parts if values]
