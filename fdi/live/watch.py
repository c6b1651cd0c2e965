"""The watch loop: read, detect, commit, acknowledge."""

import logging
import math
import os
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from fdi._util import durations
from fdi.config.files import ConfigSource
from fdi.contracts import Address, Feed, Message, Sink, Source, redact
from fdi.detector.detector import Detector, load
from fdi.errors import ConfigError, FdiError, SnapshotError
from fdi.io import ReadOptions
from fdi.live.checkpoint import Checkpoint, Store
from fdi.live.lines import Lines
from fdi.live.message_policy import Intake
from fdi.live.row_assembly import Assembler
from fdi.live.sink_worker import SinkWorker, back_off
from fdi.live.stats import Stats

Where = str | os.PathLike[str]
Destination = Where | Sink | Callable[[dict[str, Any]], object]

_log = logging.getLogger("fdi.live")
_POLL_SECONDS = 0.1
_PERIODS_HELD, _PERIODS_AWAITED, _SHORTEST_SILENCE = 10, 5, 30.0


class Watch:
    """Feeds a detector from a source, and keeps its place in the folder `state`.

    `source` is a path, "-" or a URL. `events` is a JSON Lines file, and each of `sinks` a path, a
    URL, a Sink, or a function that takes an event as a dict. `once` stops at the end of a file.

    A tag's reading waits `max_delay` for the rest of its row, and is held for `max_hold`. After
    `silent_after` with no sample, every signal is reported silent. Reading pauses while a sink is
    `max_backlog` events behind; at the end, a sink that takes nothing for `patience` is left.
    `reading` holds options of `fdi.read_table`.
    """

    def __init__(
        self,
        detector: Detector | ConfigSource,
        source: Where,
        *,
        state: Where,
        events: Where | None = None,
        sinks: Iterable[Destination] = (),
        once: bool = False,
        max_hold: str | float | None = None,
        max_delay: str | float | None = None,
        silent_after: str | float | None = None,
        max_backlog: int = 1_000_000,
        patience: str | float = "5s",
        reading: Mapping[str, object] | None = None,
    ) -> None:
        self.detector = detector if isinstance(detector, Detector) else load(detector)
        self.stats = Stats(self.detector.name)
        self._address, self._folder, self._once = Address.parse(source), state, once
        self._kind, self._options = self._plugin("source", self._address)
        self._sinks = self._named_sinks(events, sinks)
        self._check_paths(detector)
        if max_backlog < 1:
            raise ConfigError("must be at least 1", "max_backlog")
        self._max_backlog, self._patience = max_backlog, _seconds("patience", patience, 0)

        signals, period = self.detector.signals, self.detector.config.signals.seconds or 0.0
        usual = _PERIODS_HELD * period
        silence = max(usual, _SHORTEST_SILENCE) if period else math.inf
        self._silent_after = _seconds("silent_after", silent_after, silence)
        hold = _seconds("max_hold", max_hold, math.inf if self._kind.sends_changes else usual)
        delay = _seconds("max_delay", max_delay, max(_PERIODS_AWAITED * period, 2.0))
        self._assembler = Assembler(signals, period, hold, delay) if period else None
        self._intake = Intake(self.detector, self._assembler, self.stats)
        self._lines = Lines(signals, ReadOptions.checked(reading or {}))
        self._progress: dict[str, Any] = {}
        self._workers: list[SinkWorker] = []
        self._is_stopping = False

    def stop(self) -> None:
        """Make `run` return after its next commit. Safe in any thread or signal handler."""
        self._is_stopping = True

    def run(self) -> Stats:
        """Watch until the source ends or `stop` is called."""
        with closing(Store(self._folder)) as self._store:
            self._resume()
            detector, identity = self.detector, self._progress["identity"]
            period = detector.config.signals.seconds
            feed = Feed(detector.name, detector.signals, period, identity, self._once, self._lines)
            source = self._kind(self._options, self._address, feed)
            self._start_workers()
            try:
                self._follow(source)
            finally:
                left = self._end_workers()
        if left and not self._is_stopping:
            raise FdiError(left)
        if left:
            _log.warning(left)
        return self.stats

    def _resume(self) -> None:
        saved = self._store.checkpoint()
        if saved is None:
            self._progress = {"identity": uuid.uuid4().hex, "source": self._kind.kind}
            self._commit(None)
            return
        self._progress = saved.progress
        if (kind := self._progress["source"]) != self._kind.kind:
            raise SnapshotError(f"the state folder {self._folder} was made for a {kind} source")
        try:
            self.detector.restore(saved.snapshot)
        except SnapshotError as error:
            raise SnapshotError(f"the state folder {self._folder} is refused: {error}") from None
        self._intake.load(self._progress["intake"], self._store.keys())
        self.stats.in_alarm = self.detector.in_alarm
        _log.info("resuming at sample %d", self.detector.index)

    def _follow(self, source: Source) -> None:
        failures, self._heard = 0, time.monotonic()
        while not self._is_stopping:
            opened = time.monotonic()
            try:
                self._lines.load(self._progress["lines"])
                if self._assembler and source.sends_changes:
                    self._assembler.forget_held()
                source.open(self._progress["position"])
                self.stats.connected = True
                self.stats.reconnections += failures > 0
                self._pump(source)
                return
            except OSError as error:
                problem = f"{self._address}: {redact(error.strerror or error)}"
                if self._once:
                    raise FdiError(problem) from None
                was_steady = self.stats.connected and time.monotonic() - opened > 5
                failures = 1 if was_steady else failures + 1
                _log.warning("%s; trying again", problem)
            finally:
                self.stats.connected = False
                with suppress(OSError):
                    source.close()
            again = time.monotonic() + back_off(failures)
            while time.monotonic() < again and not self._is_stopping:
                time.sleep(_POLL_SECONDS / 2)
                self._notice_silence()

    def _pump(self, source: Source) -> None:
        while self._has_room():
            messages = source.read(_POLL_SECONDS)
            self._take(messages or ())
            if messages is None and not self._once:
                self._intake.flush()
            position = source.position()
            if messages or messages is None or position != self._progress["position"]:
                self._commit(position)
            if messages is None:
                return
            if receipts := [m.receipt for m in messages if m.receipt is not None]:
                source.acknowledge(receipts)
            self._notice_silence()

    def _take(self, messages: Sequence[Message]) -> None:
        samples = self.stats.samples
        for message in messages:
            self._intake.take(message)
        if messages:
            self.stats.last_message = time.time()
        if self.stats.samples > samples:
            self._heard = time.monotonic()

    def _commit(self, position: Any) -> None:
        intake, stats = self._intake, self.stats
        self._progress |= {"position": position, "intake": intake.save()}
        self._progress["lines"] = self._lines.save()
        checkpoint = Checkpoint(self.detector.snapshot(), self._progress)
        self._store.commit(checkpoint, intake.events, intake.keys)
        stats.events.update(event.type for event in intake.events)
        stats.commits, stats.last_commit = stats.commits + 1, time.time()
        stats.in_alarm = self.detector.in_alarm
        intake.events, intake.keys = [], []
        for worker in self._workers:
            worker.wake()

    def _notice_silence(self) -> None:
        if self._intake.is_silent:
            self._heard = time.monotonic()
        elif time.monotonic() - self._heard > self._silent_after:
            self._lines.load(self._progress["lines"])  # a read that failed may have moved it
            self._intake.fall_silent()
            self._commit(self._progress["position"])

    def _has_room(self) -> bool:
        """Wait while the outbox is full. False once told to stop."""
        for worker in self._workers:
            if worker.backlog >= self._max_backlog:
                _log.warning("reading is paused until sink %s takes its events", worker.name)
            while worker.backlog >= self._max_backlog and not self._is_stopping:
                time.sleep(_POLL_SECONDS)
                self._heard = time.monotonic()
        return not self._is_stopping

    def _start_workers(self) -> None:
        for name, backlog in self._store.enrol(list(self._sinks)).items():
            _log.warning("sink %s is no longer named; it never got %d events", name, backlog)
        self._workers = [
            SinkWorker(*named, self._store, self.stats) for named in self._sinks.items()
        ]
        for worker in self._workers:
            worker.wake()
            worker.start()

    def _end_workers(self) -> str:
        """Says what could not be delivered."""
        for worker in self._workers:
            worker.finish()
        deadline = math.inf
        for worker in self._workers:
            while worker.is_alive():
                if self._is_stopping:
                    deadline = min(deadline, time.monotonic() + self._patience)
                if time.monotonic() > min(deadline, worker.last_progress + self._patience):
                    break
                worker.join(_POLL_SECONDS)
            worker.dismiss()
        left = [f"{w.backlog:,} for sink {w.name}" for w in self._workers if w.backlog]
        self._workers = []
        return f"events are kept for the next start: {', '.join(left)}" if left else ""

    def _plugin(self, role: str, address: Address) -> tuple[type[Any], Any]:
        plugin = self.detector.registry.for_scheme(role, address.scheme)
        if address.had_credentials:
            names = f"FDI_{plugin.kind.upper()}_USERNAME and _PASSWORD"
            _log.warning("%s: the user and password in the URL are ignored; set %s", address, names)
        try:
            return plugin, plugin.Options.parse(address.query)
        except ConfigError as error:
            raise ConfigError(f"{address}: {redact(error)}") from None

    def _named_sinks(self, events: Where | None, others: Iterable[Destination]) -> dict[str, Sink]:
        """A cursor goes by its sink's name, so the names must be the same at the next start."""
        named = {} if events is None else {"events": self._sink(events)}
        for sink in map(self._sink, others):
            name = str(sink.address)
            named[f"{name} ({len(named) + 1})" if name in named else name] = sink
        if not named:
            raise ConfigError("the events have nowhere to go; give `events` or `sinks`")
        return named

    def _check_paths(self, config: Detector | ConfigSource) -> None:
        addresses = [self._address, *(sink.address for sink in self._sinks.values())]
        paths = [Path(a.path).resolve() for a in addresses if a.scheme == "file"]
        paths.append(Path(self._folder, "state.sqlite").resolve())
        if isinstance(config, str | os.PathLike):
            paths.append(Path(config).resolve())
        for path in paths:
            if paths.count(path) > 1:
                raise FdiError(f"cannot write {path}: this watch already reads or writes it")

    def _sink(self, destination: Destination) -> Sink:
        if isinstance(destination, Sink):
            return destination
        if callable(destination):
            plugin = self.detector.registry.find("sink", "callback")
            options, address = plugin.Options(function=destination), Address("callback", "callback")
        else:
            address = Address.parse(destination)
            plugin, options = self._plugin("sink", address)
        sink: Sink = plugin(options, address)
        return sink


def _seconds(key: str, duration: Any, default: float) -> float:
    try:
        value: Any = default if duration is None else durations.normalise(duration)
        return durations.seconds(value)
    except ValueError as error:
        raise ConfigError(str(error), key) from None
