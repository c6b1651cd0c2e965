"""Readings that arrive in any order wait here, until their rows can be lined up as a file's are."""

import heapq
import logging
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray, IntArray
from fdi.io.time.alignment import BAD, Aligner
from fdi.io.time.scans import NEVER
from fdi.live.carry_over import by_name
from fdi.live.tag_clocks import TagClocks

Rows = Iterable[tuple[IntArray, FloatArray]]
"""Blocks of rows: their times in nanoseconds, and their values."""

_log = logging.getLogger("fdi.live")
_LATE_READINGS_THAT_RESET_THE_CLOCK, _LATE_READINGS_THAT_NEED_NO_VOTE = 10, 1000
_LEAP, _MOST_GROWTH, _MOST_HELD_BACK = 100, 20, 10_000
_COUNTS, _BATCHES = ("count", "horizon", "voted", "furthest"), ("batch_delay", "batches_until")


class Run(NamedTuple):
    """Readings that were taken together, and the rows that they completed."""

    given: IntArray
    """For each reading, how many of the rows were complete before it came."""
    is_repeated: NDArray[np.bool_]
    stamps: IntArray
    values: FloatArray


class Assembler:
    """A row is complete once every tag has reached its time, or most are `max_delay` past it.

    Once most tags have had ten late readings in a row, it goes back to their time. Tags are
    numbered, and times are in nanoseconds.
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
        self._clocks = TagClocks(len(self._paced), self.period, self._delay, self._longest_delay)
        self._tags, self._stream = self._clocks.tags, self._clocks.stream
        self._waiting: list[tuple[int, int, int, float]] = []  # stamp, number, tag and value
        self._late: dict[int, list[Any]] = {}  # a tag's last readings, if the last was late
        self._seeds: dict[int, float] = {}
        self._corrections: dict[int, float] = {}
        self._settled, self._may_be_outvoted = 0, False
        self._contradiction = 0, NEVER  # the number and stamp of the last reading that was behind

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
                self._clocks.save_tag(n, self._late.get(n, [])) for n in range(len(self._tags))
            ],
            "bad": np.flatnonzero(self._tags["is_bad"]).tolist(),
            "waiting": list(self._waiting),
            "seeds": list(self._seeds.items()),
            "corrections": list(self._corrections.items()),
            "counts": [int(self._stream[name]) for name in _COUNTS],
            "contradiction": self._contradiction,
            "batches": [int(self._stream[name]) for name in _BATCHES],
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
        self._note_closed()
        self._late = {n: self._clocks.load_tag(n, own) for n, own in enumerate(saved["tags"])}
        self._tags["is_bad"][saved.get("bad", [])] = True
        self._waiting = [tuple(reading) for reading in saved["waiting"]]
        self._seeds, self._corrections = dict(saved["seeds"]), dict(saved["corrections"])
        for name, value in zip(_COUNTS + _BATCHES, saved["counts"] + saved["batches"], strict=True):
            self._stream[name] = min(value, np.iinfo(np.int64).max)
        self._contradiction, self._settled = tuple(saved["contradiction"]), saved["counts"][0]
        self.expect_changes(saved["on_change"])

    @property
    def delay(self) -> int:
        return self._clocks.delay

    @property
    def present(self) -> int | None:
        return self._clocks.present

    @property
    def furthest(self) -> int:
        return int(self._stream["furthest"])

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting) or len(self._aligner.open_rows) > 0

    def seed(self, tag: int, value: float) -> None:
        """An old value, which stands in from the next reading on if the tag has no other."""
        self._seeds[tag] = BAD if math.isnan(value) else value

    def forget(self, tags: Iterable[int]) -> None:
        for tag in tags:
            self._aligner.forget(tag)
            self._clocks.forget(tag)

    def add(self, tag: int, value: float, stamp: int) -> str | None:
        """Take a reading, or say what is wrong with it: "late" or "repeated".

        A repeat shows nothing of the time, so neither `drop_ahead` nor `complete` is due after it.
        """
        own, is_bad = self._tags[tag], math.isnan(value)
        newest, was_late = int(own["newest"]), own["is_late"]
        if not (number := self._clocks.hear(tag, stamp, is_bad)):
            return "repeated"
        if not own["is_late"]:
            heapq.heappush(self._waiting, (stamp, number, tag, BAD if is_bad else value))
            return None
        self._may_be_outvoted, before = True, self._late[tag] if was_late else []
        self._late[tag] = [*before, (stamp, value)][-_LATE_READINGS_THAT_RESET_THE_CLOCK:]
        if stamp < newest:
            return "late"
        # What is held is out of date, and a command is not sent again.
        self._corrections[tag] = BAD if self._paced[tag] or is_bad else value
        return None if tag in self.on_change or stamp == newest else "late"

    def add_run(self, tags: IntArray, values: FloatArray, stamps: IntArray) -> Run:
        """Take the first readings as `add`, `drop_ahead` and `complete` would take each.

        It stops before one that may be late or ahead, and takes none while strays wait.
        """
        closed, is_bad = int(self._stream["closed"]), np.isnan(values)
        numbers, ticks = self._clocks.hear_run(
            tags, stamps[: 0 if self._has_strays else None], is_bad
        )
        heard, through = np.flatnonzero(numbers), int(ticks[-1])
        stamps, tags, values = stamps[heard], tags[heard], np.where(is_bad, BAD, values)[heard]
        self._settled = int(numbers.max(initial=self._settled))
        is_due = stamps <= (through + self._aligner.scans.reach if through > closed else NEVER)
        waiting = (own[~is_due].tolist() for own in (stamps, numbers[heard], tags, values))
        for reading in zip(*waiting, strict=True):
            heapq.heappush(self._waiting, reading)
        if through == closed:
            return Run(np.zeros_like(numbers), numbers == 0, stamps[:0], values[:0])
        self._hand_on(through // self.period, stamps[is_due], tags[is_due], values[is_due])
        # Rows are given out up to the last that has a reading.
        read = np.maximum(self._aligner.open_rows * self.period, closed + self.period)
        read = np.append(closed, np.unique(read))
        last_given = read[np.searchsorted(read, ticks[:-1], "right") - 1]
        none = stamps[:0], np.zeros((0, len(self._tags)))
        blocks = none, *self._rows(through // self.period, is_alive=False)
        times, rows = map(np.concatenate, zip(*blocks, strict=True))
        return Run(np.searchsorted(times, last_given, "right"), numbers == 0, times, rows)

    def drop_ahead(self, tags: Sequence[int]) -> list[tuple[int, int]]:
        """The tag and stamp of the readings that are shown to be ahead, now that these have come.

        A lead may be one device's batch, so it must outlast its tag's next reading, unless it is a
        lone leap. An input's value is needed by all the rest, so it counts from its arrival.
        """
        count, furthest, delay = int(self._stream["count"]), self.furthest, self.delay
        earlier, self._settled = self._settled, count
        own = [self._tags[tag] for tag in tags]
        on_time = (int(t["newest"]) for t in own if t["marks"] > 1 and not t["is_late"])
        if NEVER != (fresh := max(on_time, default=NEVER)) < furthest - delay:
            self._contradiction = count, fresh
        heard_at, stamp = self._contradiction
        if not heard_at or all(number > heard_at for _, number, _, _ in self._waiting):
            self._contradiction = 0, NEVER
            return []
        again = {n for n, t in zip(tags, own, strict=True) if t["heard_before"] < heard_at}
        leap = stamp + max(delay, _LEAP * self.period)
        if furthest <= (stamp + delay if again else leap):
            return []
        limit = max(stamp, self.present or NEVER) + delay
        beyond = [r for r in self._waiting if r[0] > limit and r[1] <= min(earlier, heard_at)]
        counts = Counter(tag for _, _, tag, _ in beyond)
        ahead = [r for r in beyond if r[2] in again or (r[0] > leap and counts[r[2]] == 1)]
        if ahead:
            kept = set(self._waiting) - set(ahead)
            kept |= {(stamp, n, tag, value) for _, n, tag, value in ahead if not self._paced[tag]}
            self._waiting = sorted(kept)
            self._stream["furthest"] = max(self._waiting)[0] if self._waiting else NEVER
            self._corrections |= {tag: BAD for _, _, tag, _ in ahead if self._paced[tag]}
        return [(tag, own_stamp) for own_stamp, _, tag, _ in sorted(ahead)]

    def complete(self, settled: int | None = None, *, is_idle: bool = False) -> Rows:
        """The rows that need wait no longer.

        Only stamps up to `settled` came long enough ago for the rest of a backlog to have followed.
        """
        if self._may_be_outvoted:
            self._go_back_if_outvoted()
        aligner = self._aligner
        firsts = np.sort(aligner.open_rows)[:1].tolist() if len(aligner.open_rows) else []
        firsts += [
            -((aligner.scans.reach - first[0]) // self.period) for first in self._waiting[:1]
        ]
        if not firsts:
            return ()
        due = min(firsts) * self.period
        ceiling = settled if len(self._waiting) < _MOST_HELD_BACK else None
        through = self._clocks.complete_through(due, ceiling, is_idle=is_idle)
        return self.until(through) if through >= due else ()

    def flush(self) -> Rows:
        """All the rows that have readings, but for any that are far ahead."""
        present, tags = self.present or NEVER, self._tags
        newest = int(tags["newest"][~tags["is_late"]].max(initial=NEVER))
        is_believable = newest <= present + max(self.delay, 100 * self.period)
        return self.until((newest if is_believable else present + self.delay) + self.period)

    def until(self, stamp: int, *, is_alive: bool = False) -> Rows:
        """The rows up to this time. Those after the last reading only if the source `is_alive`."""
        self._hand_on(through := stamp // self.period)
        return self._rows(through, is_alive=is_alive)

    @property
    def _has_strays(self) -> bool:
        """Readings that may be ahead, or whose effect depends on just when they are handed on."""
        first = int(self._stream["closed"]) + self._aligner.scans.reach
        newest = self._tags["newest"].tolist()
        is_stray = (not first < stamp <= newest[tag] for stamp, _, tag, _ in self._waiting)
        return bool(self._contradiction[0]) or any(is_stray)

    def _hand_on(self, through: int, *newer: Any) -> None:
        """Give the aligner what may belong to the rows up to this one, and `newer` readings."""
        aligner, due = self._aligner, []
        while self._waiting and self._waiting[0][0] <= through * self.period + aligner.scans.reach:
            stamp, _, tag, value = heapq.heappop(self._waiting)
            due.append((stamp, tag, value))
        if parts := [own for own in (tuple(zip(*due, strict=True)), newer) if own]:
            stamps, tags, values = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(stamps, kind="stable")
            aligner.add(stamps[order], tags[order], values[order])

    def _rows(self, through: int, *, is_alive: bool) -> Rows:
        aligner = self._aligner
        first = int(aligner.open_rows.min(initial=through + 1))
        if first > through and not (is_alive and through > (aligner.closed or NEVER)):
            return
        seeds = {tag: value for tag, value in self._seeds.items() if not aligner.holds(tag)}
        for tag, value in (seeds | self._corrections).items():
            aligner.assume(min(first, through), tag, value)
        self._seeds, self._corrections = {}, {}
        for rows, values in aligner.rows(through, is_alive=is_alive):
            yield rows * self.period, values
        self._note_closed()

    def _note_closed(self) -> None:
        closed = self._aligner.closed
        self._stream["closed"] = NEVER if closed is None else closed * self.period

    def _go_back_if_outvoted(self) -> None:
        heard, self._may_be_outvoted = self._clocks.heard(), False
        late = {tag: self._late[tag] for tag in heard if self._tags["is_late"][tag]}
        votes = sum(len(own) >= _LATE_READINGS_THAT_RESET_THE_CLOCK for own in late.values())
        last_on_time = max((number for tag, number in heard.items() if tag not in late), default=0)
        since = self._stream["count"] - last_on_time
        if 2 * votes <= len(heard) and not (votes and since > _LATE_READINGS_THAT_NEED_NO_VOTE):
            return
        _log.warning("the times have gone back, so rows may repeat; if not, raise --max-delay")
        readings = sorted((stamp, tag, value) for tag, own in late.items() for stamp, value in own)
        self._aligner.go_back(readings[0][0])
        self._note_closed()
        self._clocks.forget(slice(None))
        self._stream["furthest"], self._contradiction = NEVER, (0, NEVER)
        self._waiting, self._corrections = [], {}
        for stamp, tag, value in readings:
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
            self._note_closed()
        readings = (item for slot in saved["waiting"].values() for item in slot.items())
        for name, (stamp, value) in sorted(readings, key=lambda item: item[1][0]):
            if name in tags:
                self.add(tags[name], value, stamp)
        for name in saved["newest"].keys() & tags.keys():
            own = self._tags[tags[name]]
            own["newest"] = own["reached"] = saved["newest"][name]
