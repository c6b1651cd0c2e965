"""The state folder's SQLite file: its tables, its lock, and its errors in plain words."""

import os
import sqlite3
import threading
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from fdi.errors import FdiError, SnapshotError

FORMAT = 2
_APPLICATION = int.from_bytes(b"fdiw")
_TABLES = (
    "checkpoint (snapshot BLOB, progress TEXT, checksum TEXT)",
    "outbox (number INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT NOT NULL)",
    "cursors (sink TEXT PRIMARY KEY, number INTEGER NOT NULL, position TEXT NOT NULL)",
    "keys (number INTEGER PRIMARY KEY, key TEXT NOT NULL)",
    # Format 1 ends here.
    "assets (name TEXT PRIMARY KEY, progress TEXT, checksum TEXT, snapshot BLOB)",
    "journal (number INTEGER PRIMARY KEY, asset TEXT, entry BLOB NOT NULL)",
    "history (asset TEXT, number INTEGER, until INTEGER, entry BLOB, PRIMARY KEY (asset, number))",
    "configs (digest TEXT PRIMARY KEY, config BLOB NOT NULL)",
    "requests (number INTEGER PRIMARY KEY AUTOINCREMENT, request TEXT NOT NULL, answer TEXT)",
)
_SECONDS_FOR_A_COMMIT, _SECONDS_FOR_THE_LOCK = 120.0, 0.3
_OWNER, _RUNNING = "owner.sqlite", "running.sqlite"  # empty files, for their locks


class InUseError(FdiError):
    """Another process owns the folder."""


class Database:
    """Any process may read it or leave a request. Only its owner, a watch as a rule, does more.

    It is safe to share between threads.
    """

    def __init__(self, folder: str | os.PathLike[str], *, for_a_watch: bool = False) -> None:
        self.folder, self._lock = Path(folder), threading.RLock()
        self._ownership: sqlite3.Connection | None = None
        self._running: sqlite3.Connection | None = None
        path = self.folder / "state.sqlite"
        with self._explained():
            if not path.exists() and not for_a_watch:
                raise FdiError(f"{self.folder} is not the state folder of a watch")
            if not path.exists():
                _create(path)
            self._db = _connect(
                path, _SECONDS_FOR_THE_LOCK if for_a_watch else _SECONDS_FOR_A_COMMIT
            )
        try:
            if for_a_watch:
                self._running = self._locked(_RUNNING, _SECONDS_FOR_THE_LOCK)
                self.own(_SECONDS_FOR_A_COMMIT)  # an operator's command may be at work
            if self.rows("PRAGMA application_id") != [(_APPLICATION,)]:
                raise self.damaged("state.sqlite is empty, or is not a watch's")
            if self.format > FORMAT:
                raise SnapshotError(
                    f"the state folder {self.folder} has format {self.format}, from a newer fdi; "
                    f"this one reads up to format {FORMAT}"
                )
            self.rows("PRAGMA synchronous = FULL")
            self.rows(f"PRAGMA busy_timeout = {1000 * _SECONDS_FOR_A_COMMIT:.0f}")
        except BaseException:
            self.close()
            raise

    @property
    def format(self) -> int:
        return int(self.rows("PRAGMA user_version")[0][0])

    @property
    def is_watched(self) -> bool:
        """Whether a watch is running. Asking does not disturb it, nor anyone else who asks."""
        if not (path := self.folder / _RUNNING).exists():
            return False
        try:
            with self._explained(), closing(_connect(path, 0)) as lock:
                lock.execute("PRAGMA user_version")
        except InUseError:
            return True
        return False

    def own(self, patience: float) -> None:
        """Take the lock until closing, or raise InUseError. A process that dies lets it go."""
        self._ownership = self._locked(_OWNER, patience)

    def _locked(self, name: str, patience: float) -> sqlite3.Connection:
        with self._explained():
            lock = _connect(self.folder / name, patience)
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except BaseException:
                lock.close()
                raise
        return lock

    def disown(self) -> None:
        if self._ownership:
            self._ownership.close()
            self._ownership = None

    def close(self) -> None:
        with self._lock:
            self._db.close()
            self.disown()
            if self._running:
                self._running.close()

    def rows(self, query: str, *values: object) -> list[Any]:
        with self._lock, self._explained():
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """All that is read inside is of one moment. Keep it short, as commits wait for it."""
        with self._lock, self._explained(), nullcontext() if self._db.in_transaction else self._db:
            if not self._db.in_transaction:
                self._db.execute("BEGIN")
            yield

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """All of it, or none. Only now is a format upgraded, so a refusal changes nothing."""
        with self._lock, self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            if self.format < FORMAT:
                _add_tables(self._db)
            yield self._db

    def damaged(self, reason: str) -> SnapshotError:
        return SnapshotError(f"the state folder {self.folder} is damaged: {reason}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith("SQLITE_BUSY"):
                raise InUseError(f"another watch is using the state folder {self.folder}") from None
            troubles = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY")
            if isinstance(error, OSError) or code.startswith(troubles):
                raise FdiError(
                    f"cannot write the state folder {self.folder}: {error}. Is the disk full or "
                    "read-only? All that was committed is safe; start again once that is mended"
                ) from None
            raise self.damaged(str(error)) from None


def _connect(path: Path, timeout: float) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=timeout, isolation_level=None, check_same_thread=False)


def _add_tables(db: sqlite3.Connection) -> None:
    for table in _TABLES:
        db.execute(f"CREATE TABLE IF NOT EXISTS {table}")
    db.execute(f"PRAGMA user_version = {FORMAT}")


def _create(path: Path) -> None:
    """Whole or not at all, so that an empty file is known to be a damaged one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with closing(_connect(draft, 0)) as db:
            for pragma in (
                "journal_mode = OFF",
                "auto_vacuum = FULL",
                f"application_id = {_APPLICATION}",
            ):
                db.execute(f"PRAGMA {pragma}")
            _add_tables(db)
        os.link(draft, path)  # unlike a rename, it cannot replace a rival's
    except FileExistsError:
        pass
    finally:
        draft.unlink(missing_ok=True)
