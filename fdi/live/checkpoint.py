"""The state folder: one SQLite file with the checkpoint, its journal, the outbox and cursors."""

import hashlib
import json
import os
import sqlite3
import threading
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from fdi.errors import FdiError, SnapshotError
from fdi.events import Event

FORMAT = 2
KEYS_KEPT = 4096
_APPLICATION = int.from_bytes(b"fdiw")
_JOURNAL = "CREATE TABLE IF NOT EXISTS journal (number INTEGER PRIMARY KEY, entry BLOB NOT NULL)"
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
CREATE TABLE checkpoint (snapshot BLOB, progress TEXT, checksum TEXT);
CREATE TABLE outbox (number INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT NOT NULL);
CREATE TABLE cursors (sink TEXT PRIMARY KEY, number INTEGER NOT NULL, position TEXT NOT NULL);
CREATE TABLE keys (number INTEGER PRIMARY KEY, key TEXT NOT NULL);
{_JOURNAL};
"""


class Checkpoint(NamedTuple):
    snapshot: bytes
    progress: dict[str, Any]


class Store:
    """Locked from opening to closing, and safe to share between threads."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._lock, self._format = threading.RLock(), FORMAT
        path = self.folder / "state.sqlite"
        with self._explained():
            if not path.exists():
                _create(path)
            self._db = sqlite3.connect(
                path, timeout=0, isolation_level=None, check_same_thread=False
            )
        try:
            with self._explained():
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._db.execute("PRAGMA synchronous = FULL")
                self._check()
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def checkpoint(self) -> Checkpoint | None:
        for snapshot, progress, checksum in self._rows("SELECT * FROM checkpoint"):
            if checksum != _checksum(snapshot, progress):
                raise self._damaged("its checksum does not match")
            return Checkpoint(snapshot, json.loads(progress))
        return None

    def keys(self) -> list[str]:
        return [key for (key,) in self._rows("SELECT key FROM keys ORDER BY number")]

    def journal(self) -> list[Any]:
        """The entries since the checkpoint."""
        if self._format < 2:
            return []
        try:
            rows = self._rows("SELECT entry FROM journal ORDER BY number")
            return [json.loads(zlib.decompress(entry)) for (entry,) in rows]
        except (TypeError, ValueError, zlib.error):
            raise self._damaged("its journal has been altered") from None

    def append(self, entry: Any) -> int:
        """Add to the journal, which is far less to write than a checkpoint. Gives the size."""
        content = zlib.compress(json.dumps(entry).encode())
        with self._transaction() as db:
            self._upgrade(db)
            db.execute("INSERT INTO journal (entry) VALUES (?)", (content,))
        return len(content)

    def commit(self, checkpoint: Checkpoint, events: Sequence[Event], keys: Sequence[str]) -> None:
        """All of it, or none. It replaces the journal."""
        snapshot, progress = checkpoint.snapshot, json.dumps(checkpoint.progress)
        numbered = list(enumerate(events, self.last + 1))
        with self._lock:
            with self._transaction() as db:
                self._upgrade(db)
                db.execute("DELETE FROM journal")
                db.execute(
                    "REPLACE INTO checkpoint (rowid, snapshot, progress, checksum) "
                    "VALUES (1, ?, ?, ?)",
                    (snapshot, progress, _checksum(snapshot, progress)),
                )
                lines = ((number, _line(number, event.to_dict())) for number, event in numbered)
                db.executemany("INSERT INTO outbox VALUES (?, ?)", lines)
                db.executemany("INSERT INTO keys (key) VALUES (?)", ((key,) for key in keys))
                db.execute(
                    "DELETE FROM keys WHERE number <= (SELECT max(number) FROM keys) - ?",
                    (KEYS_KEPT,),
                )
            self.last += len(events)

    def enrol(self, sinks: Sequence[str]) -> dict[str, int]:
        """Keep a cursor for just these sinks. Gives the backlog of each that was let go."""
        cursors = dict(self._rows("SELECT sink, number FROM cursors"))
        start = min(cursors.values(), default=0)
        gone = {name: self.last - number for name, number in cursors.items() if name not in sinks}
        with self._transaction() as db:
            db.executemany("DELETE FROM cursors WHERE sink = ?", ((name,) for name in gone))
            new = ((name, start) for name in sinks)
            db.executemany("INSERT OR IGNORE INTO cursors VALUES (?, ?, 'null')", new)
        return gone

    def cursor(self, sink: str) -> tuple[int, Any]:
        """The number of the last event that the sink took, and its own position."""
        number, position = self._rows("SELECT number, position FROM cursors WHERE sink = ?", sink)[
            0
        ]
        return number, json.loads(position)

    def after(self, number: int, most: int) -> list[str]:
        query = "SELECT line FROM outbox WHERE number > ? ORDER BY number LIMIT ?"
        return [line for (line,) in self._rows(query, number, most)]

    def advance(self, sink: str, number: int, position: Any) -> None:
        """Move a cursor, and forget the events that every sink has taken."""
        with self._transaction() as db:
            update = "UPDATE cursors SET number = ?, position = ? WHERE sink = ?"
            db.execute(update, (number, json.dumps(position), sink))
            db.execute("DELETE FROM outbox WHERE number <= (SELECT min(number) FROM cursors)")

    def _upgrade(self, db: sqlite3.Connection) -> None:
        """Format 1 has no journal. This waits for a commit, so a refused folder is left alone."""
        if self._format < FORMAT:
            db.execute(_JOURNAL)
            db.execute(f"PRAGMA user_version = {FORMAT}")
            self._format = FORMAT

    def _check(self) -> None:
        if self._rows("PRAGMA application_id") != [(_APPLICATION,)]:
            raise self._damaged("state.sqlite is empty, or is not a watch's")
        self._db.executescript("BEGIN EXCLUSIVE; ROLLBACK")  # takes the lock, and writes nothing
        if (version := self._rows("PRAGMA user_version")[0][0]) > FORMAT:
            raise SnapshotError(
                f"the state folder {self.folder} has format {version}, from a newer fdi; "
                f"this one reads up to format {FORMAT}"
            )
        self._format = version
        if self._rows("PRAGMA integrity_check(1)") != [("ok",)]:
            raise self._damaged("it fails SQLite's integrity check")
        try:
            for number, line in self._db.execute("SELECT number, line FROM outbox"):
                fields = json.loads(line)
                del fields["id"]
                if line != _line(number, fields):
                    raise ValueError
            for (position,) in self._rows("SELECT position FROM cursors"):
                json.loads(position)
        except (KeyError, TypeError, ValueError):
            raise self._damaged("its outbox has been altered") from None
        self.last: int = self._rows("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")[0][0]
        """The number of the newest event. They count from 1."""

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._lock, self._explained():
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained(), self._db:
            self._db.execute("BEGIN")
            yield self._db

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith("SQLITE_BUSY"):
                raise FdiError(f"another watch is using the state folder {self.folder}") from None
            troubles = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY")
            if isinstance(error, OSError) or code.startswith(troubles):
                raise FdiError(
                    f"cannot write the state folder {self.folder}: {error}. Is the disk full or "
                    "read-only? All that was committed is safe; start again once that is mended"
                ) from None
            raise self._damaged(str(error)) from None

    def _damaged(self, reason: str) -> SnapshotError:
        return SnapshotError(f"the state folder {self.folder} is damaged: {reason}")


def _create(path: Path) -> None:
    """Whole or not at all, so that an empty file is known to be a damaged one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(f"PRAGMA journal_mode = OFF; {_SCHEMA}")
        os.link(draft, path)  # unlike a rename, it cannot replace a rival's
    except FileExistsError:
        pass
    finally:
        draft.unlink(missing_ok=True)


def _line(number: int, fields: dict[str, Any]) -> str:
    """The id depends on nothing but the event and its place, so a replay gives the same."""
    mark = hashlib.sha256(f"{number} {json.dumps(fields)}".encode()).hexdigest()[:12]
    return json.dumps({"id": f"{number}-{mark}", **fields}, allow_nan=False)


def _checksum(snapshot: object, progress: object) -> str:
    content = snapshot if isinstance(snapshot, bytes) else b""
    return hashlib.sha256(content + str(progress).encode()).hexdigest()
