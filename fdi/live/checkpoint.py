"""Checkpoints with their journals, the history of rows, and the detectors that they belong to."""

import hashlib
import json
import sqlite3
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from pydantic_core import to_json

from fdi.config.detector import DetectorConfig
from fdi.live.database import Database

KEYS_KEPT = 4096
_MOST_PIECES_OF_HISTORY = 2000
# Only a backlog makes so many bytes in one entry, and then time matters more than the disk.
_LARGE = 1 << 19


class Saved(NamedTuple):
    """The source's state, or one asset's: its checkpoint, and the journal's entries since."""

    snapshot: bytes
    progress: dict[str, Any]
    """As of the last entry."""
    entries: dict[int, Any]


class Store:
    """An asset goes by its name, which is "" if there is only one. None stands for the source."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def load(self) -> dict[str | None, Saved]:
        """Empty for a new folder."""
        return self._load("snapshot", "1", ())

    def load_one(self, asset: str) -> Saved:
        """With no snapshot."""
        return self._load("NULL", "asset = ?", (asset,))[asset]

    def glance(self) -> dict[str | None, Saved]:
        """With no snapshots, and only the last entry of each journal."""
        return self._load("NULL", "number IN (SELECT max(number) FROM journal GROUP BY asset)", ())

    def _load(
        self, snapshots: str, entries: str, values: tuple[str, ...]
    ) -> dict[str | None, Saved]:
        rows, found = self.database.rows, dict[str | None, Saved]()
        with self.database.reading():
            checkpoints, journal = (
                rows("SELECT NULL, snapshot, progress, checksum FROM checkpoint"),
                [],
            )
            if self.database.format > 1:
                checkpoints += rows(f"SELECT name, {snapshots}, progress, checksum FROM assets")
                journal = rows(f"SELECT * FROM journal WHERE {entries} ORDER BY number", *values)
        for name, snapshot, progress, checksum in checkpoints:
            if (name is None or snapshots != "NULL") and checksum != _checksum(snapshot, progress):
                raise self.database.damaged("its checksum does not match")
            found[name] = Saved(snapshot, json.loads(progress), {})
        if None in found and found[None].snapshot:  # format 1 kept its one detector with the source
            snapshot, progress, _ = found[None]
            found[""] = Saved(snapshot, {"intake": progress.pop("intake")}, {})
        for number, name, content in journal:
            with self._unpacking("journal"):
                entry = found[name].entries[number] = _unpacked(content)
                found[name].progress.update(entry["progress"])
        return found

    def keys(self) -> list[str]:
        return [key for (key,) in self.database.rows("SELECT key FROM keys ORDER BY number")]

    def history(self, asset: str) -> list[Any]:
        """Oldest first. Each piece has `first`, `signals`, `rows`, `events` and `config`."""
        query = "SELECT entry FROM history WHERE asset = ? ORDER BY number"
        with self._unpacking("history"):
            rows = self.database.rows(query, asset) if self.database.format > 1 else []
            return [_unpacked(content) for (content,) in rows]

    def config(self, digest: str) -> DetectorConfig:
        rows = self.database.rows("SELECT config FROM configs WHERE digest = ?", digest)
        with self._unpacking("copy of the detector"):
            return DetectorConfig.parse(_unpacked(rows[0][0]))

    @contextmanager
    def _unpacking(self, what: str) -> Iterator[None]:
        try:
            yield
        except (LookupError, TypeError, ValueError, zlib.error):
            raise self.database.damaged(f"its {what} has been altered") from None


class PackedConfig(NamedTuple):
    digest: str
    content: bytes


def pack_config(config: DetectorConfig) -> PackedConfig | None:
    """None if it holds a Python object."""
    try:
        text = config.model_dump_json(exclude_none=True).encode()
    except ValueError:
        return None
    return PackedConfig(hashlib.sha256(text).hexdigest()[:16], zlib.compress(text, 1))


def put_config(db: sqlite3.Connection, packed: PackedConfig) -> None:
    db.execute("INSERT OR IGNORE INTO configs VALUES (?, ?)", packed)


def keep_configs(db: sqlite3.Connection, digests: Collection[str | None]) -> None:
    stored = {digest for (digest,) in db.execute("SELECT digest FROM configs")}
    db.executemany("DELETE FROM configs WHERE digest = ?", ((d,) for d in stored - set(digests)))


def put_checkpoint(
    db: sqlite3.Connection,
    name: str | None,
    snapshot: bytes,
    progress: Any,
    replaced: Sequence[int],
) -> None:
    """`replaced` are the numbers of its entries in the journal."""
    text = json.dumps(progress)
    row = snapshot, text, _checksum(snapshot, text)
    if name is None:
        db.execute(
            "REPLACE INTO checkpoint (rowid, snapshot, progress, checksum) VALUES (1, ?, ?, ?)", row
        )
    else:
        db.execute(
            "REPLACE INTO assets (snapshot, progress, checksum, name) VALUES (?, ?, ?, ?)",
            (*row, name),
        )
    db.executemany("DELETE FROM journal WHERE number = ?", ((number,) for number in replaced))


def put_entry(db: sqlite3.Connection, name: str | None, entry: Any) -> tuple[int, int]:
    """Gives its number and its size."""
    text = _as_json(entry)
    content = zlib.compress(text, 1 if len(text) > _LARGE else -1)
    added = db.execute("INSERT INTO journal (asset, entry) VALUES (?, ?)", (name, content))
    return added.lastrowid or 0, len(content)


def put_keys(db: sqlite3.Connection, keys: Sequence[str]) -> None:
    db.executemany("INSERT INTO keys (key) VALUES (?)", ((key,) for key in keys))
    db.execute("DELETE FROM keys WHERE number <= (SELECT max(number) FROM keys) - ?", (KEYS_KEPT,))


def put_history(db: sqlite3.Connection, asset: str, piece: dict[str, Any], most_rows: int) -> None:
    """And forget the pieces that lie wholly before the last `most_rows`."""
    query = "SELECT coalesce(max(number), 0) + 1 FROM history WHERE asset = ?"
    (number,), until = db.execute(query, (asset,)).fetchone(), piece["first"] + len(piece["rows"])
    content = zlib.compress(_as_json(piece), 1)  # little of what is written, but much of the time
    db.execute("INSERT INTO history VALUES (?, ?, ?, ?)", (asset, number, until, content))
    db.execute(
        "DELETE FROM history WHERE asset = ? AND (until <= ? OR number <= ?)",
        (asset, until - most_rows, number - _MOST_PIECES_OF_HISTORY),
    )


def _as_json(value: Any) -> bytes:
    try:
        return to_json(value, inf_nan_mode="constants")  # five times as fast with numbers
    except ValueError:  # text that is not valid Unicode
        return json.dumps(value).encode()


def _unpacked(content: bytes) -> Any:
    return json.loads(zlib.decompress(content))


def _checksum(snapshot: object, progress: object) -> str:
    content = snapshot if isinstance(snapshot, bytes) else b""
    return hashlib.sha256(content + str(progress).encode()).hexdigest()
