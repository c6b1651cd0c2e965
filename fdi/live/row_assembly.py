"""Readings that arrive in any order wait here, until their rows can be lined up as a file's are."""

import heapq
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from statistics import median_low
from typing import Any

import numpy as np

from fdi.io.time.alignment import BAD, Aligner
from fdi.io.time.scans import NEVER, jitter_of

Row = tuple[int, list[float]]
"""Its time in nanoseconds, and its values."""

_log = logging.getLogger("fdi.live")
_LATE_READINGS_THAT_RESET_THE_CLOCK = 10
_VOTES_IN_A_SCAN, _MARKS_IN_A_DELAY = 20, 20


@dataclass
class _Tag:
    newest: int = NEVER
    reached: int = NEVER
    """No more readings are to be expected up to this time."""
    recent: list[tuple[int, int]] = field(default_factory=list)
    """The number and stamp of its last readings, back to one that is the delay older."""
    late: list[tuple[int, float]] = field(default_factory=list)
    """Its last readings, while all are late."""


class Assembler:
    """A row is complete once every tag has reached its time, or most are `max_delay` past it.

    Only tags that are still being heard count, and their median is the `present`. So a tag with a
    wrong clock cannot take the others with it. Tags are numbered, and times are in nanoseconds.
    """

    def __init__(
        self, period: int, max_hold: int | None, max_delay: int, paced: Sequence[bool]
    ) -> None:
        self.period, self.delay, self._max_hold = period, max_delay, max_hold
        self._paced, self.on_change = list(paced), set[int]()
        self.restart()

    def restart(self) -> None:
        self._aligner = Aligner(self.period, self._max_hold)
        self._aligner.expect(self._paced)
        self._tags = [_Tag() for _ in self._paced]
        self._waiting: list[tuple[int, int, int, float]] = []  # stamp, number, tag and value
        self._seeds: dict[int, float] = {}
        self._corrections: dict[int, float] = {}
        self._count = self._horizon = self._settled = self._voted = self._laggard = 0
        self._furthest, self._may_be_outvoted = NEVER, False

    def expect_changes(self, tags: Iterable[int]) -> None:
        """These are sent only when they change, so they have no pace."""
        if new := set(tags) - self.on_change:
            self.on_change |= new
            self._paced = [own and tag not in new for tag, own in enumerate(self._paced)]
            self._aligner.expect(self._paced)

    def is_paced(self, tag: int) -> bool:
        return self._paced[tag] and self._max_hold is None

    def save(self) -> dict[str, Any]:
        return {
            "aligner": self._aligner.save(),
            "tags": [[t.newest, t.reached, list(t.recent), list(t.late)] for t in self._tags],
            "waiting": list(self._waiting),
            "seeds": list(self._seeds.items()),
            "corrections": list(self._corrections.items()),
            "counts": [self._count, self._horizon, self._voted, self._furthest],
            "on_change": sorted(self.on_change),
        }

    def load(self, saved: dict[str, Any], signals: Sequence[str]) -> None:
        if "aligner" not in saved:
            self._load_release_1(saved, signals)
            return
        self._aligner.load(saved["aligner"])
        self._tags = [_Tag(*tag) for tag in saved["tags"]]
        self._waiting = [tuple(reading) for reading in saved["waiting"]]
        self._seeds, self._corrections = dict(saved["seeds"]), dict(saved["corrections"])
        self._count, self._horizon, self._voted, self._furthest = saved["counts"]
        self.expect_changes(saved["on_change"])
        self._settled = self._count

    @property
    def present(self) -> int | None:
        on_time = [tag.newest for tag in self._heard() if not tag.late]
        return median_low(on_time) if on_time else None

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting) or len(self._aligner.open_rows) > 0

    def seed(self, tag: int, value: float) -> None:
        """An old value, which stands in from the next reading on if the tag has no other."""
        self._seeds[tag] = BAD if math.isnan(value) else value

    def forget(self, tags: Iterable[int]) -> None:
        for tag in tags:
            self._aligner.forget(tag)
            self._tags[tag] = _Tag()

    def add(self, tag: int, value: float, stamp: int) -> str | None:
        """Take a reading, or say what is wrong with it: "late" or "repeated"."""
        own, closed = self._tags[tag], self._aligner.closed
        if stamp == own.newest and not math.isnan(value):
            return "repeated"
        self._hear(own, stamp)
        if closed is not None and stamp <= closed * self.period:
            self._may_be_outvoted = True
            own.late = [*own.late, (stamp, value)][-_LATE_READINGS_THAT_RESET_THE_CLOCK:]
            if stamp > own.newest:  # what is held is out of date, and a command is not sent again
                own.newest = stamp
                self._corrections[tag] = BAD if self._paced[tag] or math.isnan(value) else value
                if tag in self.on_change:
                    return None
            return "late"
        # A tag that is read once a period will not be read again just before the tick.
        jitter = jitter_of(self.period)
        is_steady = abs(stamp - own.newest - self.period) <= jitter
        own.newest, own.reached, own.late = stamp, stamp + is_steady * jitter, []
        self._furthest = max(self._furthest, stamp)
        heapq.heappush(
            self._waiting, (stamp, self._count, tag, BAD if math.isnan(value) else value)
        )
        return None

    def drop_ahead(self, tags: Sequence[int]) -> list[tuple[int, int]]:
        """The tag and stamp of earlier readings that these tags' new ones show to be far ahead."""
        earlier, self._settled = self._settled, self._count
        fresh = [
            t.newest for t in map(self._tags.__getitem__, tags) if len(t.recent) > 1 and not t.late
        ]
        if not fresh or not self._waiting or self._furthest <= max(fresh) + self.delay:
            return []
        limit = max(*fresh, self.present or NEVER) + self.delay
        ahead = [
            (tag, stamp) for stamp, n, tag, _ in self._waiting if stamp > limit and n <= earlier
        ]
        self._waiting = sorted(r for r in self._waiting if r[0] <= limit or r[1] > earlier)
        self._furthest = max(self._waiting)[0] if self._waiting else NEVER
        self._corrections |= {tag: BAD for tag, _ in ahead}
        return ahead

    def complete(self) -> Iterator[Row]:
        """The rows that need wait no longer. Most readings complete none, and must cost little."""
        if self._may_be_outvoted:
            self._go_back_if_outvoted()
        aligner, tags = self._aligner, self._tags
        firsts = np.sort(aligner.open_rows)[:1].tolist() if len(aligner.open_rows) else []
        firsts += [
            -((aligner.scans.reach - first[0]) // self.period) for first in self._waiting[:1]
        ]
        if not firsts:
            return iter(())
        due, through = min(firsts) * self.period, NEVER
        others = chain(range(self._laggard, len(tags)), range(self._laggard))
        if (laggard := next((n for n in others if tags[n].reached < due), None)) is not None:
            self._laggard = laggard
        else:
            through = min(tag.reached for tag in tags)
            if max(tag.newest for tag in tags) > through + self.delay:
                through = NEVER  # a wrong time does not show how far its tag has come
        if self._furthest > due + self.delay and self._is_time_to_vote:
            self._voted = self._count
            through = max(through, (self.present or NEVER) - self.delay - 1)
        return self.until(through) if through >= due else iter(())

    @property
    def _is_time_to_vote(self) -> bool:
        return self._count - self._voted > len(self._tags) // _VOTES_IN_A_SCAN

    def flush(self) -> Iterator[Row]:
        """All the rows that have readings, but for any that are far ahead."""
        present = self.present or NEVER
        newest = max((tag.newest for tag in self._tags if not tag.late), default=NEVER)
        is_believable = newest <= present + max(self.delay, 100 * self.period)
        return self.until((newest if is_believable else present + self.delay) + self.period)

    def until(self, stamp: int, *, is_alive: bool = False) -> Iterator[Row]:
        """The rows up to this time. Those after the last reading only if the source `is_alive`."""
        aligner, through, due = self._aligner, stamp // self.period, []
        while self._waiting and self._waiting[0][0] <= through * self.period + aligner.scans.reach:
            due.append(heapq.heappop(self._waiting))
        if due:
            stamps, _, tags, values = map(np.array, zip(*due, strict=True))
            aligner.add(stamps, tags, values)
        first = min(aligner.open_rows.tolist(), default=through + 1)
        if first > through and not (is_alive and through > (aligner.closed or NEVER)):
            return
        seeds = {tag: value for tag, value in self._seeds.items() if not aligner.holds(tag)}
        for tag, value in (seeds | self._corrections).items():
            aligner.assume(min(first, through), tag, value)
        self._seeds, self._corrections = {}, {}
        for rows, values in aligner.rows(through, is_alive=is_alive):
            yield from zip((rows * self.period).tolist(), values.tolist(), strict=True)

    def _hear(self, tag: _Tag, stamp: int) -> None:
        """Tags that were silent while this one went on for the whole delay are not waited for."""
        self._count += 1
        recent = tag.recent = tag.recent if tag.recent and tag.recent[-1][1] <= stamp else []
        if len(recent) > 2 and recent[-1][1] - recent[-2][1] <= self.delay // _MARKS_IN_A_DELAY:
            recent.pop()
        recent.append((self._count, stamp))
        while len(recent) > 3 and stamp - recent[1][1] > self.delay:
            del recent[0]
        if len(recent) >= 3 and stamp - recent[0][1] > self.delay:
            self._horizon = max(self._horizon, recent[0][0])

    def _heard(self) -> list[_Tag]:
        return [tag for tag in self._tags if tag.recent and tag.recent[-1][0] >= self._horizon]

    def _go_back_if_outvoted(self) -> None:
        heard, self._may_be_outvoted = self._heard(), False
        if 2 * sum(len(t.late) >= _LATE_READINGS_THAT_RESET_THE_CLOCK for t in heard) <= len(heard):
            return
        _log.warning(
            "the file or stream is not in time order: going back, so rows may repeat and lack "
            "tags. `fdi run` reads such files, as when sorted by tag"
        )
        late = sorted(
            (stamp, n, value)
            for n, t in enumerate(self._tags)
            if t in heard
            for stamp, value in t.late
        )
        self._aligner.go_back()
        self._furthest = NEVER
        self._tags, self._waiting, self._corrections = [_Tag() for _ in self._paced], [], {}
        for stamp, tag, value in late:
            self.add(tag, value, stamp)

    def _load_release_1(self, saved: dict[str, Any], signals: Sequence[str]) -> None:
        closed, aligner = saved["closed"], self._aligner
        for name, (stamp, value) in saved["held"].items():
            tag, row = signals.index(name), -(-stamp // self.period)
            aligner.assume(row, tag, BAD if math.isnan(value) else value)
        if closed is not None:
            list(aligner.rows(closed))  # they were given out before
            aligner.closed = closed
            aligner.presume_pace()
        readings = (item for slot in saved["waiting"].values() for item in slot.items())
        for name, (stamp, value) in sorted(readings, key=lambda item: item[1][0]):
            self.add(signals.index(name), value, stamp)
        for name, stamp in saved["newest"].items():
            own = self._tags[signals.index(name)]
            own.newest = own.reached = stamp
