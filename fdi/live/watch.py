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

from fdi.config.files import ConfigSource, configs_in
from fdi.config.reading import ReadOptions
from fdi.contracts import Address, Feed, Message, Source, redact
from fdi.detector.detector import Detector, load
from fdi.errors import ConfigError, FdiError, SnapshotError
from fdi.io.messages import Messages
from fdi.io.options import Rules
from fdi.live import requests
from fdi.live.asset import Asset
from fdi.live.database import Database
from fdi.live.detectors import Detectors
from fdi.live.drop_log import DropLogs
from fdi.live.endpoints import Destination, Where, asset_key, check_options, named_sinks, plugin_at
from fdi.live.ledger import Ledger
from fdi.live.lines import Lines
from fdi.live.message_policy import Intake
from fdi.live.sink_worker import SinkWorker, back_off
from fdi.live.stations import Stations
from fdi.live.stats import Stats
from fdi.live.timing import Timing, seconds

_log = logging.getLogger("fdi.live")
_POLL_SECONDS = 0.1
_MOST_NOTES = 100


class Watch:
    """Feeds a detector from a live source, and carries on after any restart.

    Give `events`, `sinks` or both, and then call `run`. Each length of time is a duration such as
    "30s", or a number of seconds. Warnings go to the logger `fdi.live`.

    Args:
        detector: A detector, or its config as a path, a dict or a `DetectorConfig`. With `by`, it
            may be a folder with a config for each asset, such as `pump7.toml`.
        source: The path of a growing CSV or JSON Lines file, "-" for standard input, or a URL such
            as `mqtt://broker/plant/#`.
        state: The folder that keeps the detector's state, the place in the source and the events
            not yet delivered. One watch at a time may use it.
        events: A JSON Lines file to append the events to. It gets each event once.
        sinks: More places for the events. Each is a path, a URL, "-" for standard output, a `Sink`,
            or a function that takes an event as a dict. They get each event at least once, so drop
            repeats by `id`.
        once: Whether to stop at the end of a file, instead of waiting for more.
        max_hold: How long a tag's reading stands in for newer ones. With None, it holds until the
            next, unless a tag that is no input stays silent far longer than ever before.
        max_delay: How long a row waits for a tag that is behind the others. None is 5 periods and
            at least 2 s, and up to 20 times that once a device is seen to send in batches.
        silent_after: How long the source may give no sample, by the computer's clock, before every
            signal is reported silent. None is 10 periods and at least 30 s; never, with no period.
        max_backlog: Reading pauses while a sink is this many events behind.
        patience: At the end, a sink that takes nothing for this long is left. Its events are kept
            for the next start.
        reading: Options of `read_table`, beyond those that the detector has kept.
        by: The column or field that names each row's asset, or "+" for the level of the topic at
            the URL's first wildcard. Each asset then has a detector of its own. With None, there is
            one plant.
        replace_detector: Whether to go on in a state folder that was made for another detector,
            instead of refusing it.
        history: How many rows the folder keeps, for reports and accepts. None takes the number last
            given for this folder, or else 10,000, or fewer with many signals or assets.

    Attributes:
        stats (Stats): What it has done so far. Any thread may read it while the watch runs.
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
        by: str | None = None,
        replace_detector: bool = False,
        history: int | None = None,
    ) -> None:
        self._given = _loaded(detector, by)
        self._first = first = next(iter(self._given.values()))
        self.stats = Stats(first.name)
        self._address, self._folder, self._once = Address.parse(source), state, once
        self._kind, self._options = plugin_at("source", self._address, first.registry)
        self._sinks = named_sinks(events, sinks, first.registry)
        self._check_paths(detector)
        for name, number in (("max_backlog", max_backlog), ("history", history)):
            if number is not None and number < 1:
                raise ConfigError("must be at least 1", name)
        self._max_backlog, self._patience = max_backlog, seconds("patience", patience) or 0
        self._by, self._may_replace, self._history = by, replace_detector, history
        self._timing = Timing(
            seconds("max_delay", max_delay), seconds("silent_after", silent_after)
        )

        self._reading = ReadOptions.checked(reading or {})
        if (hold := seconds("max_hold", max_hold)) is not None:
            self._reading = self._reading.model_copy(update={"max_hold": min(hold, 1e8)})
        check_options(self._kind, self._reading)
        period = self._reading.period
        if period != "auto" and seconds("period", period) not in (
            None,
            first.config.signals.seconds,
        ):
            raise ConfigError("a watch goes by the detector's signals.period", "period")
        signals = tuple(dict.fromkeys(s for own in self._given.values() for s in own.signals))
        rules = Rules.of(dict(self._reading), first.config)
        self._rules = rules.model_copy(update={"expected": signals, **asset_key(by, self._address)})
        self._lines, self._messages = Lines(self._rules), Messages(self._rules)
        self._notes_told: set[str] = set()
        self._assets: dict[str, Asset] = {}
        self._workers: list[SinkWorker] = []
        self._is_stopping = False

    @property
    def detector(self) -> Detector:
        """The detector in use, which an accept replaces. With `by`, the first one given."""
        return self._assets[""].detector if self._assets and not self._by else self._first

    def stop(self) -> None:
        """Make `run` return after its next commit. Safe in any thread or signal handler."""
        self._is_stopping = True

    def run(self) -> Stats:
        """Watch until the source ends or `stop` is called.

        A source that fails is tried again, unless `once` is set.

        Returns:
            The counts of what it did, which are also in `stats`.

        Raises:
            SnapshotError: The state folder is damaged, too new, or made for another config or kind
                of source.
            FdiError: Another watch has the folder, the source fails under `once`, or it ends while
                a sink does not take its events.
        """
        with closing(Database(self._folder, for_a_watch=True)) as database:
            self._resume(database)
            first, identity = self._first, self._progress["identity"]
            about = (
                first.name,
                self._rules.expected,
                first.config.signals.seconds,
                identity,
                self._once,
            )
            source = self._kind(
                self._options, self._address, Feed(*about, self._lines, self._messages)
            )
            self._start_workers()
            try:
                self._follow(source)
                self._commit(is_last=True)
            finally:
                left = self._end_workers()
        if left and not self._is_stopping:
            raise FdiError(left)
        if left:
            _log.warning(left)
        return self.stats

    def _resume(self, database: Database) -> None:
        ledger = self._ledger = Ledger(database, self._history)
        progress = self._progress = ledger.progress
        if "source" not in progress:
            progress |= {"identity": uuid.uuid4().hex, "source": self._kind.kind, "by": self._by}
            progress |= {"position": None, "lines": None}
        if progress["source"] != self._kind.kind or bool(progress.get("by")) != bool(self._by):
            made_for = (
                f"a {progress['source']} source, {'with' if progress.get('by') else 'without'} --by"
            )
            raise SnapshotError(f"the state folder {self._folder} was made for {made_for}")
        self._detectors = Detectors(ledger, self._given, self._first.registry)
        for name in map(str, list(ledger.saved)):
            self._detectors.resume(name, may_replace=self._may_replace)
        if ledger.assets:
            _log.info(
                "resuming at sample %d", max(a.standing.samples for a in ledger.assets.values())
            )
        for name in [
            name for name in dict.fromkeys(["", *self._given]) if name not in ledger.assets
        ]:
            self._detectors.start(name)
        self._assets, logs = ledger.assets, DropLogs()

        def intake_for(asset: Asset) -> Intake:
            rules = Rules.of(dict(self._reading), asset.detector.config)
            return Intake(asset, rules, self._timing, self.stats, logs, is_live=not self._once)

        self._stations = Stations(
            ledger, self._detectors, intake_for, self.stats, is_fleet=bool(self._by)
        )
        self._messages.load(progress.get("messages"))
        # An alert on this time's age must fire even if nothing has ever come.
        self.stats.last_message = progress.setdefault("last_message", time.time())
        self._served = -math.inf
        self._set_connected(False)
        self._commit()
        ledger.forget_unused_configs()

    def _follow(self, source: Source) -> None:
        failures = 0
        while not self._is_stopping:
            opened = time.monotonic()
            try:
                self._lines.load(self._progress["lines"])
                source.open(self._progress["position"])
                self._stations.get_in_touch(sends_changes=source.sends_changes)
                self._set_connected(True)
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
                self._set_connected(False)
                with suppress(OSError):
                    source.close()
            again = time.monotonic() + back_off(failures)
            while time.monotonic() < again and not self._is_stopping:
                time.sleep(_POLL_SECONDS / 2)
                self._go_round()
                if self._ledger.is_due:
                    self._commit()

    def _pump(self, source: Source) -> None:
        receipts: list[Any] = []
        while self._has_room():
            try:
                messages = source.read(_POLL_SECONDS)
            except (OSError, FdiError):
                self._commit()  # a pipe or a polled server cannot give it again
                raise
            self._take(source, messages)
            if messages is None:
                break
            self._go_round()
            new = [m.receipt for m in messages if m.receipt is not None]
            receipts += new
            # If nothing comes, the window may be narrower than the source believes.
            is_stalled = len(receipts) * (1 if new else 2) >= source.in_flight
            if is_stalled or self._ledger.is_due:
                self._acknowledge(source, receipts)
        with suppress(OSError):
            self._acknowledge(source, receipts, is_last=True)

    def _take(self, source: Source, messages: Sequence[Message] | None) -> None:
        stats, progress, before = self.stats, self._progress, self.stats.messages
        for message in messages or ():
            self._stations.take(message)
        self._ledger.is_behind = any(message.block for message in messages or ())
        if messages is None and not self._once:
            self._stations.flush()
        if stats.messages > before:
            stats.last_message = progress["last_message"] = time.time()
        position = source.position()
        if stats.messages > before or position != progress["position"] or messages is None:
            progress |= {"position": position, "lines": self._lines.save()}
            self._ledger.is_changed = True
            self._tell_notes()

    def _go_round(self, *, is_paused: bool = False) -> None:
        """What is to be done whether or not messages come."""
        self._stations.go_round(
            self._timing, is_connected=self.stats.connected, is_paused=is_paused
        )
        if time.monotonic() - self._served >= _POLL_SECONDS:
            requests.serve(self._ledger, self._detectors)
            self._served = time.monotonic()

    def _set_connected(self, is_connected: bool) -> None:
        self._ledger.is_changed |= is_connected != self._progress.get("connected")
        self.stats.connected = self._progress["connected"] = is_connected

    def _tell_notes(self) -> None:
        for notes in (self._lines.notes, self._messages.notes):
            for cause in notes.causes():
                if cause not in self._notes_told and len(self._notes_told) < _MOST_NOTES:
                    self._notes_told.add(cause)
                    _log.info("%s", cause)

    def _acknowledge(self, source: Source, receipts: list[Any], *, is_last: bool = False) -> None:
        self._commit(is_last=is_last)
        if receipts:
            source.acknowledge(receipts[:])
            receipts.clear()

    def _commit(self, *, is_last: bool = False) -> None:
        def save() -> None:
            self._stations.save()
            self._progress["messages"] = self._messages.save()

        if (events := self._ledger.commit(is_last=is_last, before=save)) is None:
            return
        stats = self.stats
        stats.events.update(event.type for event in events)
        stats.commits, stats.last_commit = stats.commits + 1, time.time()
        stats.in_alarm = any(asset.standing.held for asset in self._assets.values())
        for worker in self._workers if events else ():
            worker.wake()

    def _has_room(self) -> bool:
        """Wait while the outbox is full. False once told to stop."""
        for worker in self._workers:
            if worker.backlog >= self._max_backlog:
                _log.warning("reading is paused until sink %s takes its events", worker.name)
            while worker.backlog >= self._max_backlog and not self._is_stopping:
                time.sleep(_POLL_SECONDS)
                self._go_round(is_paused=True)
                self._commit()
        return not self._is_stopping

    def _start_workers(self) -> None:
        for name, backlog in self._ledger.outbox.enrol(list(self._sinks)).items():
            _log.warning("sink %s is no longer named; it never got %d events", name, backlog)
        self._workers = [
            SinkWorker(*named, self._ledger.outbox, self.stats) for named in self._sinks.items()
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


def _loaded(given: Detector | ConfigSource, by: str | None) -> dict[str, Detector]:
    if isinstance(given, Detector):
        return {"": given}
    if by and isinstance(given, str | os.PathLike) and Path(given).is_dir():
        return {name: load(path) for name, path in configs_in(Path(given)).items()}
    return {"": load(given)}
