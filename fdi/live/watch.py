"""The watch loop: read, detect, commit, acknowledge."""

import logging
import math
import os
import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from fdi._util import durations
from fdi.config.files import ConfigSource
from fdi.config.reading import ReadOptions
from fdi.contracts import Address, Feed, Message, Source, redact
from fdi.detector.detector import Detector, load
from fdi.errors import ConfigError, FdiError
from fdi.io.messages import Messages
from fdi.io.options import Rules, in_nanoseconds
from fdi.live.checkpoint import Store
from fdi.live.endpoints import Destination, Where, check_options, named_sinks, plugin_at
from fdi.live.ledger import Ledger
from fdi.live.lines import Lines
from fdi.live.message_policy import Intake
from fdi.live.row_assembly import Assembler
from fdi.live.sink_worker import SinkWorker, back_off
from fdi.live.stats import Stats

_log = logging.getLogger("fdi.live")
_POLL_SECONDS = 0.1
_PERIODS_OF_SILENCE, _PERIODS_AWAITED, _SHORTEST_SILENCE = 10, 5, 30.0
_LONGEST_TRANSIT, _MOST_NOTES = 10.0, 100


class Watch:
    """Feeds a detector from a source, and keeps its place in the folder `state`.

    `source` is a path, "-" or a URL. `events` is a JSON Lines file, and each of `sinks` a path, a
    URL, a Sink, or a function that takes an event as a dict. `once` stops at the end of a file.

    A tag's reading waits `max_delay` for the rest of its row, and is held for `max_hold`. After
    `silent_after` with no sample, every signal is reported silent. Reading pauses while a sink is
    `max_backlog` events behind; at the end, a sink that takes nothing for `patience` is left.
    `reading` holds options of `fdi.read_table`, beyond those that the detector has kept.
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
        self._kind, self._options = plugin_at("source", self._address, self.detector.registry)
        self._sinks = named_sinks(events, sinks, self.detector.registry)
        self._check_paths(detector)
        if max_backlog < 1:
            raise ConfigError("must be at least 1", "max_backlog")
        self._max_backlog, self._patience = max_backlog, _seconds("patience", patience, 0)

        given = ReadOptions.checked(reading or {})
        if max_hold is not None:
            given = given.model_copy(
                update={"max_hold": min(_seconds("max_hold", max_hold, 0), 1e8)}
            )
        check_options(self._kind, given)
        rules = Rules.of(dict(given), self.detector.config)
        period = self.detector.config.signals.seconds or 0.0
        if given.period not in (None, "auto") and _seconds("period", given.period, 0) != period:
            raise ConfigError("a watch goes by the detector's signals.period", "period")
        silence = max(_PERIODS_OF_SILENCE * period, _SHORTEST_SILENCE) if period else math.inf
        self._silent_after = _seconds("silent_after", silent_after, silence)
        delay = _seconds("max_delay", max_delay, max(_PERIODS_AWAITED * period, 2.0))
        self._assembler = None
        if period:
            hold = None if rules.max_hold is None else in_nanoseconds(rules.max_hold)
            paced = [rules.is_paced(name) for name in self.detector.signals]
            self._assembler = Assembler(in_nanoseconds(period), hold, in_nanoseconds(delay), paced)
        self._intake = Intake(self.detector, rules, self._assembler, self.stats)
        self._intake.stamps_rows &= not once  # old rows did not arrive when they were measured
        if max_delay is None:
            self._intake.change_delay = in_nanoseconds(min(delay, _LONGEST_TRANSIT + period / 10))
        self._lines, self._messages = Lines(rules), Messages(rules)
        self._notes_told: set[str] = set()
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
            parsers = self._lines, self._messages
            feed = Feed(detector.name, detector.signals, period, identity, self._once, *parsers)
            source = self._kind(self._options, self._address, feed)
            self._start_workers()
            try:
                self._follow(source)
                if self._is_ahead_of_disk or self._ledger.has_journal:
                    self._commit(is_last=True)
            finally:
                left = self._end_workers()
        if left and not self._is_stopping:
            raise FdiError(left)
        if left:
            _log.warning(left)
        return self.stats

    def _resume(self) -> None:
        self._ledger = Ledger(self._store, self.detector, self._intake)
        self._is_ahead_of_disk = False
        if self._ledger.resume(self._kind.kind):
            _log.info("resuming at sample %d", self.detector.index)
        else:
            self._ledger.progress = {"identity": uuid.uuid4().hex, "source": self._kind.kind}
            self._ledger.progress |= {"position": None, "lines": None}
            self._commit()
        self._progress = self._ledger.progress
        self._messages.load(self._progress.get("messages"))
        # An alert on this time's age must fire even if nothing has ever come.
        self.stats.last_message = self._progress.setdefault("last_message", time.time())
        self.stats.in_alarm = self.detector.in_alarm

    def _follow(self, source: Source) -> None:
        failures, self._heard = 0, time.monotonic()
        while not self._is_stopping:
            opened = time.monotonic()
            try:
                self._lines.load(self._progress["lines"])
                source.open(self._progress["position"])
                self._intake.get_in_touch(sends_changes=source.sends_changes)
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
        receipts: list[Any] = []
        while self._has_room():
            try:
                messages = source.read(_POLL_SECONDS)
            except (OSError, FdiError):
                self._commit_what_was_read()  # a pipe or a polled server cannot give it again
                raise
            self._take(source, messages)
            if messages is None:
                break
            new = [m.receipt for m in messages if m.receipt is not None]
            receipts += new
            # If nothing comes, the window may be narrower than the source believes.
            is_stalled = len(receipts) * (1 if new else 2) >= source.in_flight
            if is_stalled or self._ledger.is_due:
                self._acknowledge(source, receipts)
            self._notice_silence()
        with suppress(OSError):
            self._acknowledge(source, receipts)

    def _take(self, source: Source, messages: Sequence[Message] | None) -> None:
        intake, stats, progress = self._intake, self.stats, self._progress
        before = stats.messages, stats.samples
        for message in messages or ():
            intake.take(message)
        if messages is None and not self._once:
            intake.flush()
        elif messages is not None:
            intake.tick()
        if stats.messages > before[0]:
            stats.last_message = progress["last_message"] = time.time()
        if stats.samples > before[1]:
            self._heard = time.monotonic()
        position = source.position()
        if (
            (stats.messages, stats.samples) != before
            or position != progress["position"]
            or messages is None
        ):
            progress |= {"position": position, "lines": self._lines.save()}
            self._is_ahead_of_disk = True
            self._tell_notes()

    def _tell_notes(self) -> None:
        for notes in (self._lines.notes, self._messages.notes):
            for cause, sentence in notes.by_cause().items():
                if cause not in self._notes_told and len(self._notes_told) < _MOST_NOTES:
                    self._notes_told.add(cause)
                    _log.info("%s", sentence)

    def _acknowledge(self, source: Source, receipts: list[Any]) -> None:
        self._commit_what_was_read()
        if receipts:
            source.acknowledge(receipts[:])
            receipts.clear()

    def _commit_what_was_read(self) -> None:
        if self._is_ahead_of_disk or self._intake.events:
            self._commit()

    def _commit(self, *, is_last: bool = False) -> None:
        stats, events = self.stats, self._intake.events
        self._ledger.progress["messages"] = self._messages.save()
        self._ledger.commit(is_last=is_last)
        self._is_ahead_of_disk = False
        stats.events.update(event.type for event in events)
        stats.commits, stats.last_commit = stats.commits + 1, time.time()
        stats.in_alarm = self.detector.in_alarm
        for worker in self._workers if events else ():
            worker.wake()

    def _notice_silence(self) -> None:
        if self._intake.is_silent:
            self._heard = time.monotonic()
        elif time.monotonic() - self._heard > self._silent_after:
            self._intake.fall_silent()
            self._commit()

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

    def _check_paths(self, config: Detector | ConfigSource) -> None:
        addresses = [self._address, *(sink.address for sink in self._sinks.values())]
        paths = [Path(a.path).resolve() for a in addresses if a.scheme == "file"]
        paths.append(Path(self._folder, "state.sqlite").resolve())
        if isinstance(config, str | os.PathLike):
            paths.append(Path(config).resolve())
        for path in paths:
            if paths.count(path) > 1:
                raise FdiError(f"cannot write {path}: this watch already reads or writes it")


def _seconds(key: str, duration: Any, default: float) -> float:
    try:
        value: Any = default if duration is None else durations.normalise(duration)
        return durations.seconds(value)
    except ValueError as error:
        raise ConfigError(str(error), key) from None
