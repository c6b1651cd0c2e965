"""What a watch writes to its state folder, and when."""

import sqlite3
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fdi.events import Event
from fdi.live import checkpoint, history
from fdi.live.asset import Asset
from fdi.live.checkpoint import KEYS_KEPT, PackedConfig, Saved, Store
from fdi.live.database import Database
from fdi.live.outbox import Outbox

_SECONDS_PER_COMMIT, _SHARE_OF_COMMITS = 1.0, 0.15
_MOST_ROWS_REPLAYED, _SMALLEST_JOURNAL = 2000, 1 << 16
_ROWS_OF_HISTORY, _CELLS_OF_HISTORY, _FEWEST_ROWS_OF_HISTORY = 10_000, 2_000_000, 500
_ROWS_THAT_WARM_UP = 2000


@dataclass
class _Journal:
    """One asset's entries since its checkpoint, or the source's."""

    numbers: list[int] = field(default_factory=list)
    items: list[Any] = field(default_factory=list)
    """Their rows; for the source, their keys."""
    room: int = 0


class Ledger:
    """A snapshot is large, so rows that raised no event go to a journal, and a start replays them.

    It must own the database. `progress` is the source's, in JSON's types.
    """

    def __init__(self, database: Database, rows_of_history: int | None = None) -> None:
        if database.rows("PRAGMA integrity_check(1)") != [("ok",)]:
            raise database.damaged("it fails SQLite's integrity check")
        self.store, self.outbox = Store(database), Outbox(database)
        self.outbox.check()
        self.saved = self.store.load()
        self.assets: dict[str, Asset] = {}
        self.keys: list[str] = []
        self.configs: list[PackedConfig] = []
        self.answers: dict[int, str] = {}
        """These three go into the next commit."""
        self._closed: list[tuple[str, dict[str, Any]]] = []
        self._journals = {name: _journal_of(name, saved) for name, saved in self.saved.items()}
        source = self.saved.pop(None, None)
        self.progress: dict[str, Any] = source.progress if source else {}
        self.is_changed = source is None or bool(source.snapshot)
        self._rows_of_history = rows_of_history or self.progress.get("history")
        self._committed, self._wait_if_behind = time.monotonic(), 0.0
        self.is_behind = False
        """Whether a backlog is being read. Commits then take only a small share of the time."""

    @property
    def is_due(self) -> bool:
        waited = time.monotonic() - self._committed
        if self.is_behind and not self.answers and waited < self._wait_if_behind:
            return False
        is_urgent = self.answers or any(asset.events for asset in self.assets.values())
        return bool(is_urgent) or waited >= _SECONDS_PER_COMMIT

    def known_keys(self) -> list[str]:
        return (self.store.keys() + self._journals.get(None, _Journal()).items)[-KEYS_KEPT:]

    def hand_over(self, name: str, first: int, signals: tuple[str, ...]) -> pd.DataFrame:
        """Close the asset's piece of history. Gives the rows from `first` on, to warm up on."""
        asset, journal = self.assets[name], self._journals.setdefault(name, _Journal())
        most = self._rows_needed(asset)
        piece = self._piece(asset, (journal.items + history.as_json(asset.rows, most))[-most:], [])
        if saved := self.saved.get(name):  # the asset has the next detector already
            piece["signals"] = saved.progress.get("signals", signals)
        journal.items, asset.rows = [], []
        self._closed.append((name, piece))
        pieces = self.store.history(name) + [own for whose, own in self._closed if whose == name]
        first = max(first, asset.standing.samples - _ROWS_THAT_WARM_UP)
        return history.rows_from(history.stretches(pieces), first, signals)

    def commit(
        self, *, is_last: bool = False, before: Callable[[], None] = lambda: None
    ) -> list[Event] | None:
        """All of it, or none. Gives its events, or None if there was nothing to commit."""
        changed = {
            n: a
            for n, a in self.assets.items()
            if a.is_changed or (is_last and self._journals[n].numbers)
        }
        self._committed = time.monotonic()
        if not (
            changed
            or self.is_changed
            or self.answers
            or (is_last and self._journals.get(None, _Journal()).numbers)
        ):
            return None
        before()
        events = [event for asset in changed.values() for event in asset.events]
        with self.store.database.writing() as db:
            for packed in self.configs:
                checkpoint.put_config(db, packed)
            for name, piece in self._closed:
                checkpoint.put_history(db, name, piece, self._history_of(self.assets[name]))
            for name, asset in changed.items():
                self._put_asset(db, name, asset, is_whole=is_last or bool(asset.events))
            self._put_source(db, is_whole=is_last)
            self.outbox.add(db, events)
            answers = [(text, number) for number, text in self.answers.items()]
            db.executemany("UPDATE requests SET answer = ? WHERE number = ?", answers)
        self.outbox.last += len(events)
        self._wait_if_behind = (time.monotonic() - self._committed) / _SHARE_OF_COMMITS
        self.keys, self.configs, self.answers, self._closed, self.is_changed = [], [], {}, [], False
        return events

    def forget_unused_configs(self) -> None:
        database, used = self.store.database, {d for a in self.assets.values() for d in a.lineage}
        for name in self.assets:
            used |= {piece["config"] for piece in self.store.history(name)}
        with database.writing() as db:
            if not database.rows("SELECT 1 FROM requests WHERE answer IS NULL"):
                checkpoint.keep_configs(db, used)

    def _put_asset(
        self, db: sqlite3.Connection, name: str, asset: Asset, *, is_whole: bool
    ) -> None:
        journal = self._journals.setdefault(name, _Journal())
        rows = history.as_json(asset.rows, self._rows_needed(asset))
        journal.items += rows
        if is_whole or journal.room <= 0 or len(journal.items) > _MOST_ROWS_REPLAYED:
            snapshot, most = asset.detector.snapshot(), self._history_of(asset)
            checkpoint.put_checkpoint(db, name, snapshot, asset.progress(), journal.numbers)
            if journal.items or asset.events:
                piece = self._piece(asset, journal.items[-most:], asset.events[-most:])
                checkpoint.put_history(db, name, piece, most)
            self._journals[name] = _Journal(room=max(len(snapshot), _SMALLEST_JOURNAL))
        else:
            _append(db, name, journal, {"rows": rows, "progress": asset.progress()})
        asset.events, asset.rows, asset.is_changed = [], [], False

    def _put_source(self, db: sqlite3.Connection, *, is_whole: bool) -> None:
        journal, self.progress["history"] = (
            self._journals.setdefault(None, _Journal()),
            self._rows_of_history,
        )
        journal.items = (journal.items + self.keys)[-KEYS_KEPT:]
        if is_whole or journal.room <= 0:
            checkpoint.put_checkpoint(db, None, b"", self.progress, journal.numbers)
            checkpoint.put_keys(db, journal.items)
            self._journals[None] = _Journal(room=4 * _SMALLEST_JOURNAL)
        else:
            _append(db, None, journal, {"keys": self.keys, "progress": self.progress})

    def _piece(self, asset: Asset, rows: list[Any], events: list[Event]) -> dict[str, Any]:
        return {
            "first": asset.standing.samples - len(rows),
            "signals": asset.detector.signals,
            "rows": rows,
            "events": [event.to_dict() for event in events],
            "config": asset.lineage[-1],
        }

    def _rows_needed(self, asset: Asset) -> int:
        """Enough for the history, and too many for a journal, which must not lack any."""
        return max(self._history_of(asset), _ROWS_THAT_WARM_UP, _MOST_ROWS_REPLAYED + 1)

    def _history_of(self, asset: Asset) -> int:
        share = _CELLS_OF_HISTORY // len(self.assets) // len(asset.detector.signals)
        return self._rows_of_history or min(_ROWS_OF_HISTORY, max(share, _FEWEST_ROWS_OF_HISTORY))


def _journal_of(name: str | None, saved: Saved) -> _Journal:
    items = [item for e in saved.entries.values() for item in e["keys" if name is None else "rows"]]
    return _Journal(list(saved.entries), items)


def _append(db: sqlite3.Connection, name: str | None, journal: _Journal, entry: Any) -> None:
    number, size = checkpoint.put_entry(db, name, entry)
    journal.numbers.append(number)
    journal.room -= size
