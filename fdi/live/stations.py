"""Handing each message to its asset's intake, once."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fdi._util.memory import free_bytes
from fdi.contracts import Message
from fdi.contracts.source import IGNORED, OF_OTHER_TAGS, Block, ReadingBlock
from fdi.errors import DataError
from fdi.live.asset import Asset
from fdi.live.checkpoint import KEYS_KEPT
from fdi.live.detectors import Detectors
from fdi.live.ledger import Ledger
from fdi.live.message_policy import Intake
from fdi.live.stats import Stats
from fdi.live.timing import Timing

_HEARTBEAT = Message(is_row=False)
_SECONDS_BETWEEN_ROUNDS = 0.05
_MOST_ASSETS, _SPARE_BYTES = 10_000, 1 << 28


@dataclass
class _Station:
    intake: Intake
    heard: float
    headway: object


class Stations:
    """In a fleet, the asset "" takes no rows. It reports what is wrong with the source itself."""

    def __init__(
        self,
        ledger: Ledger,
        detectors: Detectors,
        intake_for: Callable[[Asset], Intake],
        stats: Stats,
        *,
        is_fleet: bool,
    ) -> None:
        self._ledger, self._detectors, self._intake_for = ledger, detectors, intake_for
        self._stats, self._is_fleet = stats, is_fleet
        self._seen, self._round = dict.fromkeys(ledger.known_keys()), -math.inf
        self._stations: dict[str, _Station] = {}
        self._sends_changes = False
        for name, asset in ledger.assets.items():
            self._add(name, asset)

    def take(self, message: Message) -> None:
        if message.block is not None:
            self._take_block(message.block)
            return
        if message == _HEARTBEAT:
            self._each(lambda intake: intake.tick(is_alive=True))
            return
        if not (message.is_retained or self._is_news(message)):
            return
        if message.problem == "session_lost":
            self._each(lambda intake: intake.get_in_touch(has_lost_all=True))
        if not self._is_fleet:
            self._stations[""].intake.take(message)
            return
        parts = [message, *message.more]
        for name in dict.fromkeys(part.asset for part in parts):
            first, *more = (part for part in parts if part.asset == name)
            common = {
                "topic": message.topic,
                "is_retained": message.is_retained,
                "is_change": message.is_change,
            }
            own = replace(first, more=tuple(more), **common)  # type: ignore[arg-type]
            try:
                if not name and own.problem in (None, "bad_status"):
                    raise DataError("it names no asset; see --by")
                station = self._stations.get(name) or self._welcome(name)
            except DataError as error:
                station = self._stations[""]
                own = Message(problem="malformed", topic=message.topic, reason=str(error))
            station.intake.take(own)

    def get_in_touch(self, *, sends_changes: bool) -> None:
        self._sends_changes = sends_changes
        self._each(lambda intake: intake.get_in_touch(sends_changes=sends_changes))

    def flush(self) -> None:
        self._each(Intake.flush)

    def go_round(self, timing: Timing, *, is_connected: bool, is_paused: bool = False) -> None:
        """Complete the rows whose time is up, and report the assets that have fallen silent."""
        now = time.monotonic()
        if now - self._round < _SECONDS_BETWEEN_ROUNDS and self._is_fleet:
            return
        self._round = now
        for name, station in self._stations.items():
            intake, asset = station.intake, self._ledger.assets[name]
            if is_connected:
                intake.tick()
            is_idle = self._is_fleet and not name and len(self._stations) > 1
            if is_paused or is_idle or intake.is_silent or intake.headway != station.headway:
                station.heard, station.headway = now, intake.headway
            elif now - station.heard > timing.silence(asset.detector.config.signals.seconds):
                intake.fall_silent()

    def save(self) -> None:
        for name, station in self._stations.items():
            if (asset := self._ledger.assets[name]).is_changed:
                asset.intake = station.intake.save()

    def _take_block(self, block: Block) -> None:
        """An asset's first row goes alone, since it may have to be welcomed or turned away."""
        if isinstance(block, ReadingBlock) and (others := int(np.sum(block.tags < 0))):
            self._stats.messages += others
            self._stations[""].intake.problems.log(IGNORED, "", OF_OTHER_TAGS.reason, count=others)
            if not len(block := block.part(np.flatnonzero(block.tags >= 0))):
                return
        for name, own in block.by_asset() if self._is_fleet else [("", block)]:
            self.take(next(own.part(slice(1)).messages()))
            rest = own.part(slice(1, None))
            if name in self._stations and bool(name) == self._is_fleet:
                self._stats.messages += len(rest)
                self._stations[name].intake.take_block(rest)
            else:
                for message in rest.messages():
                    self.take(message)

    def _is_news(self, message: Message) -> bool:
        self._stats.messages += 1
        if message.problem == "redelivered" or message.key in self._seen:
            self._stats.problems["redelivered"] += 1
            return False
        if message.key is not None:
            self._seen[message.key] = None
            self._ledger.keys.append(message.key)
            if len(self._seen) > KEYS_KEPT:
                del self._seen[next(iter(self._seen))]
        return True

    def _each(self, act: Callable[[Intake], None]) -> None:
        for station in self._stations.values():
            act(station.intake)

    def _welcome(self, name: str) -> _Station:
        if not self._detectors.has(name):
            raise DataError(f"there is no config for asset {name!r}")
        if len(self._stations) > _MOST_ASSETS or free_bytes() < _SPARE_BYTES:
            raise DataError(
                f"there is no room for asset {name!r}, beside {len(self._stations) - 1:,} others"
            )
        station = self._add(name, self._detectors.start(name))
        station.intake.get_in_touch(sends_changes=self._sends_changes)
        return station

    def _add(self, name: str, asset: Asset) -> _Station:
        intake = self._intake_for(asset)
        if asset.intake:
            intake.load(asset.intake)
        self._stations[name] = _Station(intake, time.monotonic(), intake.headway)
        return self._stations[name]
