"""Numbered events that some sink has yet to take, and how far each sink has come."""

import hashlib
import json
import sqlite3
from collections.abc import Sequence
from typing import Any

from fdi.events import Event
from fdi.live.database import Database

_CHECKED_AT_A_TIME = 10_000


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.last = self.newest()
        """The number of the newest event that is committed. They count from 1."""

    def newest(self) -> int:
        query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'outbox'"
        return int(self._database.rows(query)[0][0])

    def check(self) -> None:
        try:
            for number in range(0, self.last, _CHECKED_AT_A_TIME):
                query = "SELECT number, line FROM outbox WHERE number > ? AND number <= ?"
                for own, line in self._database.rows(query, number, number + _CHECKED_AT_A_TIME):
                    fields = json.loads(line)
                    del fields["id"]
                    if line != _line(own, fields):
                        raise ValueError
            for (position,) in self._database.rows("SELECT position FROM cursors"):
                json.loads(position)
        except (KeyError, TypeError, ValueError):
            raise self._database.damaged("its outbox has been altered") from None

    def add(self, db: sqlite3.Connection, events: Sequence[Event]) -> None:
        """Within a transaction. Move `last` on once that is committed."""
        numbered = enumerate(events, self.last + 1)
        lines = ((number, _line(number, event.to_dict())) for number, event in numbered)
        db.executemany("INSERT INTO outbox VALUES (?, ?)", lines)

    def backlogs(self) -> dict[str, int]:
        cursors = self._database.rows("SELECT sink, number FROM cursors")
        return {sink: self.last - number for sink, number in cursors}

    def enrol(self, sinks: Sequence[str]) -> dict[str, int]:
        """Keep a cursor for just these sinks. Gives the backlog of each that was let go."""
        backlogs = self.backlogs()
        start = self.last - max(backlogs.values(), default=self.last)
        gone = {name: backlog for name, backlog in backlogs.items() if name not in sinks}
        with self._database.writing() as db:
            db.executemany("DELETE FROM cursors WHERE sink = ?", ((name,) for name in gone))
            new = ((name, start) for name in sinks)
            db.executemany("INSERT OR IGNORE INTO cursors VALUES (?, ?, 'null')", new)
        return gone

    def cursor(self, sink: str) -> tuple[int, Any]:
        """The number of the last event that the sink took, and its own position."""
        query = "SELECT number, position FROM cursors WHERE sink = ?"
        number, position = self._database.rows(query, sink)[0]
        return number, json.loads(position)

    def after(self, number: int, most: int) -> list[str]:
        query = "SELECT line FROM outbox WHERE number > ? ORDER BY number LIMIT ?"
        return [line for (line,) in self._database.rows(query, number, most)]

    def advance(self, sink: str, number: int, position: Any) -> None:
        """Move a cursor, and forget the events that every sink has taken."""
        with self._database.writing() as db:
            update = "UPDATE cursors SET number = ?, position = ? WHERE sink = ?"
            db.execute(update, (number, json.dumps(position), sink))
            db.execute("DELETE FROM outbox WHERE number <= (SELECT min(number) FROM cursors)")


def _line(number: int, fields: dict[str, Any]) -> str:
    """The id depends on nothing but the event and its place, so a replay gives the same."""
    mark = hashlib.sha256(f"{number} {json.dumps(fields)}".encode()).hexdigest()[:12]
    return json.dumps({"id": f"{number}-{mark}", **fields}, allow_nan=False)
