"""What a watch writes to its state folder, and when."""

import time
from datetime import datetime
from typing import Any

from fdi.detector.detector import Detector
from fdi.errors import SnapshotError
from fdi.live.checkpoint import KEYS_KEPT, Checkpoint, Store
from fdi.live.message_policy import Intake

_SECONDS_PER_COMMIT = 1.0
_MOST_ROWS_REPLAYED = 2000
_SMALLEST_JOURNAL = 1 << 16


class Ledger:
    """A snapshot is large, so rows that raised no event go to a journal, and a start replays them.

    `progress` is all else that a start needs, in JSON's types.
    """

    def __init__(self, store: Store, detector: Detector, intake: Intake) -> None:
        self._store, self._detector, self._intake = store, detector, intake
        self.progress: dict[str, Any] = {}
        self._keys: list[str] = []
        self._rows = self._room = 0
        self._committed = time.monotonic()

    @property
    def is_due(self) -> bool:
        return (
            bool(self._intake.events) or time.monotonic() - self._committed >= _SECONDS_PER_COMMIT
        )

    @property
    def has_journal(self) -> bool:
        return self._rows > 0

    def resume(self, source: str) -> bool:
        """Whether there was anything to resume."""
        store, intake = self._store, self._intake
        if (saved := store.checkpoint()) is None:
            return False
        if (kind := saved.progress["source"]) != source:
            raise SnapshotError(f"the state folder {store.folder} was made for a {kind} source")
        try:
            self._detector.restore(saved.snapshot)
        except SnapshotError as error:
            raise SnapshotError(f"the state folder {store.folder} is refused: {error}") from None
        self.progress = saved.progress
        for entry in store.journal():
            for values, moment in entry["rows"]:
                intake.feed(values, moment and datetime.fromisoformat(moment))
            self.progress, self._keys = entry["progress"], self._keys + entry["keys"]
        intake.load(self.progress["intake"], store.keys() + self._keys)
        self._rows, intake.rows = len(intake.rows), []
        return True

    def commit(self, *, is_last: bool = False) -> None:
        intake = self._intake
        self.progress["intake"] = intake.save()
        self._keys = (self._keys + intake.keys)[-KEYS_KEPT:]
        self._rows += len(intake.rows)
        if is_last or intake.events or self._room <= 0 or self._rows > _MOST_ROWS_REPLAYED:
            snapshot = self._detector.snapshot()
            self._store.commit(Checkpoint(snapshot, self.progress), intake.events, self._keys)
            self._keys, self._rows, self._room = [], 0, max(len(snapshot), _SMALLEST_JOURNAL)
        else:
            rows = [(values, moment and moment.isoformat()) for values, moment in intake.rows]
            entry = {"rows": rows, "keys": intake.keys, "progress": self.progress}
            self._room -= self._store.append(entry)
        intake.events, intake.keys, intake.rows = [], [], []
        self._committed = time.monotonic()
