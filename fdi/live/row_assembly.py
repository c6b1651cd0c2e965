"""Readings that arrive in any order wait here, until their rows can be lined up as a file's are."""

import heapq
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from statistics import median_low
from typing import Any

import numpy as np

from fdi.io.time.alignment import BAD, Aligner
from fdi.io.time.scans import NEVER, jitter_of
from fdi.live.carry_over import by_name

Row = tuple[int, list[float]]
"""Its time in nanoseconds, and its values."""

_log = logging.getLogger("fdi.live")
_LATE_READINGS_THAT_RESET_THE_CLOCK, _LATE_READINGS_THAT_NEED_NO_VOTE = 10, 1000
_LEAP, _PERIODS_REMEMBERED, _MOST_GROWTH, _MOST_HELD_BACK = 100, 1000, 20, 10_000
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
    heard_before: int = 0
    """The number of the reading before its last."""
    burst: tuple[int, int] = (NEVER, NEVER)
    """The furthest stamp of any tag when its last run of readings began, and its own then."""


class Assembler:
    """A row is complete once every tag has reached its time, or most are `max_delay` past it.

    Only tags that are still being heard count, and their median is the `present`. So a tag with a
    wrong clock cannot take the others with it. But once most tags have had ten late readings in a
    row, it goes back to their time. Tags are numbered, and times are in nanoseconds.
    """

    def __init__(
        self,
        period: int,
        max_hold: int | None,
        max_delay: int,
        paced: Sequence[bool],
        *,
        may_wait_longer: bool,
    ) -> None:
        self.period, self._delay, self._max_hold = period, max_delay, max_hold
        self._longest_delay = _MOST_GROWTH * max_delay if may_wait_longer else max_delay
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
        self.furthest, self._may_be_outvoted = NEVER, False
        self._contradiction = 0, NEVER  # the number and stamp of the last reading that was behind
        self._batches = 0, NEVER  # the delay that they need, and until when

    def expect_changes(self, tags: Iterable[int]) -> None:
        """These are sent only when they change, so they have no pace."""
        if new := set(tags) - self.on_change:
            self.on_change |= new
            self._paced = [own and tag not in new for tag, own in enumerate(self._paced)]
            self._aligner.expect(self._paced)

    def is_paced(self, tag: int) -> bool:
        return self._paced[tag] and self._max_hold is None

    def save(self, signals: Sequence[str]) -> dict[str, Any]:
        return {
            "for": [self.period, *signals],
            "aligner": self._aligner.save(),
            "tags": [
                [t.newest, t.reached, list(t.recent), list(t.late), t.heard_before, t.burst]
                for t in self._tags
            ],
            "waiting": list(self._waiting),
            "seeds": list(self._seeds.items()),
            "corrections": list(self._corrections.items()),
            "counts": [self._count, self._horizon, self._voted, self.furthest],
            "contradiction": self._contradiction,
            "batches": self._batches,
            "on_change": sorted(self.on_change),
        }

    def load(self, saved: dict[str, Any], signals: Sequence[str]) -> None:
        if "aligner" not in saved:
            self._load_by_name(saved, signals)
            self._aligner.presume_pace()  # release 1 took every tag for a steady one
            return
        if saved["for"] != [self.period, *signals]:
            self._load_by_name(by_name(saved, self.period), signals)
            return
        self._aligner.load(saved["aligner"])
        self._tags = [_Tag(*tag) for tag in saved["tags"]]
        self._waiting = [tuple(reading) for reading in saved["waiting"]]
        self._seeds, self._corrections = dict(saved["seeds"]), dict(saved["corrections"])
        self._count, self._horizon, self._voted, self.furthest = saved["counts"]
        self._contradiction, self._batches = tuple(saved["contradiction"]), tuple(saved["batches"])
        self.expect_changes(saved["on_change"])
        self._settled = self._count

    @property
    def delay(self) -> int:
        needed, until = self._batches
        return (
            max(needed, self._delay)
            if (self._aligner.closed or NEVER) * self.period <= until
            else self._delay
        )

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
        is_late = closed is not None and stamp <= closed * self.period
        self._allow_for_batches(own, stamp)
        self._hear(own, stamp, is_late=is_late)
        if is_late:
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
        self.furthest = max(self.furthest, stamp)
        heapq.heappush(
            self._waiting, (stamp, self._count, tag, BAD if math.isnan(value) else value)
        )
        return None

    def drop_ahead(self, tags: Sequence[int]) -> list[tuple[int, int]]:
        """The tag and stamp of the readings that are shown to be ahead, now that these have come.

        A lead may be one device's batch, so it must outlast its tag's next reading, unless it is a
        lone leap. An input's value is needed by all the rest, so it counts from its arrival.
        """
        earlier, self._settled = self._settled, self._count
        own = [self._tags[tag] for tag in tags]
        fresh = max((t.newest for t in own if len(t.recent) > 1 and not t.late), default=NEVER)
        if fresh != NEVER and self.furthest > fresh + self.delay:
            self._contradiction = self._count, fresh
        heard_at, stamp = self._contradiction
        if self.furthest <= stamp + self.delay or not heard_at:
            return []
        again = {n for n, t in zip(tags, own, strict=True) if t.heard_before < heard_at}
        leap = stamp + max(self.delay, _LEAP * self.period)
        if not again and self.furthest <= leap:
            return []
        limit = max(stamp, self.present or NEVER) + self.delay
        beyond = [r for r in self._waiting if r[0] > limit and r[1] <= min(earlier, heard_at)]
        counts = Counter(tag for _, _, tag, _ in beyond)
        ahead = [r for r in beyond if r[2] in again or (r[0] > leap and counts[r[2]] == 1)]
        if ahead:
            kept = set(self._waiting) - set(ahead)
            kept |= {(stamp, n, tag, value) for _, n, tag, value in ahead if not self._paced[tag]}
            self._waiting = sorted(kept)
            self.furthest = max(self._waiting)[0] if self._waiting else NEVER
            self._corrections |= {tag: BAD for _, _, tag, _ in ahead if self._paced[tag]}
        return [(tag, own_stamp) for own_stamp, _, tag, _ in sorted(ahead)]

    def complete(self, settled: int | None = None, *, is_idle: bool = False) -> Iterator[Row]:
        """The rows that need wait no longer. Most readings complete none, and must cost little.

        Only stamps up to `settled` came long enough ago for the rest of a backlog to have followed.
        """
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
        if self.furthest > due + self.delay and (is_idle or self._is_time_to_vote):
            self._voted = self._count
            by_vote = (self.present or NEVER) - self.delay - 1
            is_held_back = settled is not None and len(self._waiting) < _MOST_HELD_BACK
            through = max(through, min(by_vote, settled or 0) if is_held_back else by_vote)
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

    def _allow_for_batches(self, tag: _Tag, stamp: int) -> None:
        """A tag that catches up while no other moves is sent in batches, and has no wrong clock."""
        furthest, first = tag.burst
        if furthest != self.furthest or stamp < first:
            tag.burst = self.furthest, stamp
        elif (
            stamp - first >= 2 * self.period
            and 0 < (needed := 3 * (furthest - first) // 2) <= self._longest_delay
        ):
            self._batches = max(needed, self.delay), furthest + _PERIODS_REMEMBERED * self.period

    def _hear(self, tag: _Tag, stamp: int, *, is_late: bool) -> None:
        """Tags that were silent while this one went on for the whole delay are not waited for."""
        self._count += 1
        tag.heard_before = tag.recent[-1][0] if tag.recent else 0
        recent = tag.recent = tag.recent if tag.recent and tag.recent[-1][1] <= stamp else []
        if len(recent) > 2 and recent[-1][1] - recent[-2][1] <= self.delay // _MARKS_IN_A_DELAY:
            recent.pop()
        recent.append((self._count, stamp))
        while len(recent) > 3 and stamp - recent[1][1] > self.delay:
            del recent[0]
        if not is_late and len(recent) >= 3 and stamp - recent[0][1] > self.delay:
            self._horizon = max(self._horizon, recent[0][0])

    def _heard(self) -> list[_Tag]:
        return [tag for tag in self._tags if tag.recent and tag.recent[-1][0] >= self._horizon]

    def _go_back_if_outvoted(self) -> None:
        heard, self._may_be_outvoted = self._heard(), False
        votes = sum(len(tag.late) >= _LATE_READINGS_THAT_RESET_THE_CLOCK for tag in heard)
        last_on_time = max((tag.recent[-1][0] for tag in heard if not tag.late), default=0)
        is_all_late = votes and self._count - last_on_time > _LATE_READINGS_THAT_NEED_NO_VOTE
        if 2 * votes <= len(heard) and not is_all_late:
            return
        _log.warning("the times have gone back, so rows may repeat; if not, raise --max-delay")
        late = sorted(
            (stamp, n, value)
            for n, t in enumerate(self._tags)
            if t in heard
            for stamp, value in t.late
        )
        self._aligner.go_back(late[0][0])
        self.furthest, self._contradiction = NEVER, (0, NEVER)
        self._tags, self._waiting, self._corrections = [_Tag() for _ in self._paced], [], {}
        for stamp, tag, value in late:
            self.add(tag, value, stamp)

    def _load_by_name(self, saved: dict[str, Any], signals: Sequence[str]) -> None:
        closed, aligner = saved["closed"], self._aligner
        tags = {name: tag for tag, name in enumerate(signals)}
        for name, (stamp, value) in saved["held"].items():
            if name in tags:
                row = min(-(-stamp // self.period), closed)
                aligner.assume(row, tags[name], BAD if math.isnan(value) else value)
        if closed is not None:
            list(aligner.rows(closed))  # they were given out before
            aligner.closed = closed
        readings = (item for slot in saved["waiting"].values() for item in slot.items())
        for name, (stamp, value) in sorted(readings, key=lambda item: item[1][0]):
            if name in tags:
                self.add(tags[name], value, stamp)
        for name in saved["newest"].keys() & tags.keys():
            own = self._tags[tags[name]]
            own.newest = own.reached = saved["newest"][name]
