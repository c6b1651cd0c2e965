"""From messages to events: the policy for what is late, repeated, malformed, bad or silent."""

import math
from datetime import datetime, tzinfo
from time import monotonic_ns
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi.contracts import Message
from fdi.contracts.source import IGNORED, Block, ReadingBlock, RowBlock
from fdi.errors import ConfigError, DataError
from fdi.io.layout.matching import SPELT
from fdi.io.options import Rules
from fdi.io.time.scans import NEVER
from fdi.live.asset import Asset
from fdi.live.drop_log import DropLogs
from fdi.live.problems import Problems
from fdi.live.row_assembly import Assembler, Rows
from fdi.live.stats import Stats
from fdi.live.stream_clock import StreamClock
from fdi.live.timing import Timing

_MOST_TOPICS_KEPT, _ROWS_ON_A_RETAINED_VALUE = 100, 100
_MESSAGES_AT_AN_END, _SHORTEST_GOOD_RUN, _FEWEST_ROWS_FED_AT_ONCE = 2, 64, 8
_MOMENT = 10**9  # nanoseconds
_UNSORTED = ". Or the file is not in time order: `fdi run` reads such files"
_REASONS = {
    "late": "its row was complete before it came; its clock may be behind, or --max-delay short",
    "repeated": "it has the time of the reading before, which is harmless if your logger polls",
    "ahead": "its time is more than --max-delay ahead of the other tags'; is its clock right?",
}


class Intake:
    """Makes one asset's messages into its rows. With `is_live`, they come as they are measured."""

    def __init__(
        self,
        asset: Asset,
        options: Rules,
        timing: Timing,
        stats: Stats,
        log: DropLogs,
        *,
        is_live: bool,
    ) -> None:
        detector, self._asset, self._stats = asset.detector, asset, stats
        self._assembler, self._signals = timing.assembler(detector, options), detector.signals
        self._places = {name: n for n, name in enumerate(detector.signals)}
        self._sentinels, self._matcher = set(options.sentinels), options.matcher
        self._clock, self._is_live = StreamClock(options, detector.needs_times), is_live
        self.problems = Problems(asset, stats, log)
        self._whole: list[str] = []  # the topics that have brought all the signals at once
        self._patience: int | None = None  # how long an idle row waits, by the stream's clock
        self._change_delay = timing.change_delay(detector.config.signals.seconds or 0)
        self.is_silent, self._lines_up_rows = False, options.period is not None
        self._in_touch_since, self._idle_from, self._marks = monotonic_ns(), 0, [(0, NEVER)]
        self._unconfirmed: dict[str, int] = {}  # the outputs with only a retained value, and since

    @property
    def _index(self) -> int:
        return self._asset.standing.samples

    @property
    def headway(self) -> object:
        """Changes with each row, unless a frozen source gives the last one's time again."""
        standing, signals = self._asset.standing, self._asset.detector.config.signals
        return (signals.out_of_order == "skip" and standing.last_sample) or standing.samples

    def save(self) -> dict[str, Any]:
        return {
            "episodes": dict(self.problems.episodes),
            "is_silent": self.is_silent,
            "assembly": self._assembler and self._assembler.save(self._signals),
            "clock": self._clock.save(),
            "whole": list(self._whole),
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.problems.episodes, self.is_silent = saved["episodes"], saved["is_silent"]
        self._whole = saved.get("whole", [])
        # Release 1 kept the kind of times with the assembly.
        self._clock.load(saved.get("clock") or saved["assembly"] or {"zoned": None})
        if self._assembler and saved["assembly"]:
            self._assembler.load(saved["assembly"], self._signals)

    def take(self, message: Message) -> None:
        if message.is_retained:
            self._seed(message)
            return
        self._asset.is_changed |= message.problem != IGNORED
        heard: dict[int, int] = {}
        parts = [message, *message.more]
        for part in parts:
            try:
                heard |= self._take_part(part, message)
            except DataError as error:
                self.problems.drop("malformed", message.topic, str(error))
        if heard and self._assembler:
            self._settle(self._assembler, heard, is_timed=any(part.time for part in parts))

    def take_block(self, block: Block) -> None:
        """Messages at its ends go one by one, and see to the clocks for those in between.

        So do any that need attention, and the more often that is, the more go with them.
        """
        done, last, few = 0, len(block) - _MESSAGES_AT_AN_END, _MESSAGES_AT_AN_END
        is_usable = block.signals == self._signals
        while done < len(block):
            end = min(done + few, last) if done < last else len(block)
            for message in block.part(slice(done, end)).messages():
                self.take(message)
            taken = self._take_run(block.part(slice(end, last))) if is_usable and end < last else 0
            done, few = end + taken, _MESSAGES_AT_AN_END if taken >= _SHORTEST_GOOD_RUN else 2 * few

    def _take_run(self, block: Block) -> int:
        """Gives how many of its messages could be taken together."""
        if block.stamps is None:
            return 0 if self._asset.detector.needs_times else self._take_rows(block)
        if not self._clock.passes_on(block.zone):
            return 0
        taken = (
            self._take_readings(block)
            if isinstance(block, ReadingBlock)
            else self._take_rows(block)
        )
        self._clock.vote(block.zone is not None, taken)
        return taken

    def _take_rows(self, block: Block) -> int:
        if self._lines_up_rows or not self._asset.takes_blocks:
            return 0
        self._feed_block(self._without_sentinels(block.values), block.stamps, block.zone)
        return len(block)

    def _take_readings(self, block: ReadingBlock) -> int:
        """Bad statuses and repeats are reported among the rows, just where they would be singly."""
        assert block.stamps is not None
        if self._unconfirmed:
            return 0
        values = self._without_sentinels(np.where(block.is_bad, np.nan, block.values))
        assembler = self._needed_assembler()
        run = assembler.add_run(block.tags, values, block.stamps)
        if not run.is_repeated.all():
            self.is_silent = False
            self._follow(assembler, assembler.furthest)
        self._log_repeats(block.part(np.flatnonzero(run.is_repeated)))
        places, kinds = np.nonzero(np.c_[block.is_bad[: len(run.given)], run.is_repeated])
        columns = places, kinds, block.tags[places], run.given[places]
        start, fed = self._index, 0
        for place, kind, tag, given in zip(*(own.tolist() for own in columns), strict=True):
            problem, signal = ("bad_status", "repeated")[kind], self._signals[tag]
            if self.problems.count(problem, signal, start + given):
                self._feed_rows([(run.stamps[fed:given], run.values[fed:given])])
                (time,), fed = block.part(slice(place, place + 1)).moments(), given
                self.problems.tell(problem, signal, time)
        self._feed_rows([(run.stamps[fed:], run.values[fed:])])
        return len(run.given)

    def _log_repeats(self, repeats: ReadingBlock) -> None:
        tags, firsts, counts = np.unique(repeats.tags, return_index=True, return_counts=True)
        for tag, time, count in zip(tags, repeats.part(firsts).moments(), counts, strict=True):
            about = _REASONS["repeated"], self._signals[tag], time
            self.problems.log("repeated", "", *about, count=int(count))

    def _without_sentinels(self, values: FloatArray) -> FloatArray:
        return np.where(np.isin(values, [*self._sentinels]), np.nan, values)

    def tick(self, *, is_alive: bool = False) -> None:
        """Nothing has arrived, so complete the rows whose time is up."""
        assembler, wait = self._assembler, self._change_delay if is_alive else self._patience
        # What is known since we got in touch says nothing of the time before.
        if (
            assembler
            and wait is not None
            and monotonic_ns() - self._in_touch_since > wait
            and (is_alive or monotonic_ns() > self._idle_from)
        ):
            self._feed_rows(assembler.until(self._clock.peek() - wait, is_alive=is_alive))
        if assembler and self._patience is not None:
            self._feed_rows(assembler.complete(self._settled(assembler), is_idle=True))
        self.problems.sum_up()

    def flush(self) -> None:
        """Stop waiting for the rest of any row."""
        if self._assembler:
            self._feed_rows(self._assembler.flush())

    def get_in_touch(self, *, sends_changes: bool = False, has_lost_all: bool = False) -> None:
        """Changes may have been missed meanwhile, so their tags cannot be held any longer."""
        self._in_touch_since, assembler = monotonic_ns(), self._assembler
        self._clock.doubt()
        if assembler and sends_changes:
            assembler.expect_changes(self._places.values())
        if assembler and (lost := self._places.values() if has_lost_all else assembler.on_change):
            self.flush()
            assembler.forget(lost)

    def fall_silent(self) -> None:
        self.flush()
        self.is_silent, now = True, self._clock.moment(self._clock.peek())
        for signal in self._signals:
            self.problems.tell("silent", signal, now)

    def _take_part(self, part: Message, message: Message) -> dict[int, int]:
        """Gives the stamp of each tag whose reading is news."""
        if part.problem not in (None, "bad_status"):
            self.problems.drop(
                str(part.problem), message.topic, part.reason, next(iter(self._named(part)), None)
            )
            return {}
        values = self._named(part)
        if part.is_row and not values:
            raise DataError("it has none of the signals")
        if part.values and not values:
            return {}
        time, stamp = (None, None) if part.time is None else self._admit(part.time)
        if part.problem:
            values = dict.fromkeys(values, math.nan)
            for signal in values:
                self.problems.report("bad_status", signal, time)
        if self._is_row(part, values, message.topic):
            self._take_row(values, time, stamp)
            return {}
        assembler = self._needed_assembler()
        if stamp is None:
            stamp, self._patience = self._clock.stamp(), assembler.period // 3
        else:  # a file gives the same rows however slowly it is written
            self._patience = assembler.delay if message.topic else None
            self._idle_from = monotonic_ns() + assembler.delay
        if message.is_change:
            assembler.expect_changes(map(self._places.__getitem__, values))
        if not values:
            self._feed_rows(assembler.until(stamp - 1, is_alive=True))
        heard = {}
        for signal, value in values.items():
            self._unconfirmed.pop(signal, None)
            if mistake := assembler.add(self._places[signal], value, stamp):
                reason = _REASONS[mistake] + _UNSORTED * (mistake == "late" and not message.topic)
                self.problems.drop(mistake, message.topic, reason, signal, time)
            else:
                self.is_silent = False
            if mistake != "repeated":
                heard[self._places[signal]] = stamp
        return heard

    def _seed(self, message: Message) -> None:
        for part in (message, *message.more):
            if self._assembler and part.problem in (None, "bad_status"):
                for signal, value in self._named(part).items():
                    self._assembler.seed(self._places[signal], math.nan if part.problem else value)
                    if self._assembler.is_paced(self._places[signal]):
                        self._unconfirmed.setdefault(signal, self._index)

    def _admit(self, time: datetime) -> tuple[datetime, int]:
        was_zoned, admitted = self._clock.is_zoned, self._clock.admit(time)
        if self._assembler and was_zoned not in (None, self._clock.is_zoned):
            self._assembler.restart()
        return admitted

    def _is_row(self, part: Message, values: dict[str, float], topic: str) -> bool:
        """Rows that never have all the signals are one device's readings."""
        if part.is_row and len(values) == len(self._places) and topic not in self._whole:
            self._whole = [*self._whole, topic][-_MOST_TOPICS_KEPT:]
        can_merge = self._assembler is not None and bool(part.time or topic)
        return part.is_row and not (can_merge and (self._lines_up_rows or topic not in self._whole))

    def _take_row(self, values: dict[str, float], time: datetime | None, stamp: int | None) -> None:
        if self._assembler and self._assembler.is_waiting:
            self.flush()
        if stamp is not None:
            self._clock.set(stamp)
        elif self._is_live and self._asset.detector.needs_times:
            time = self._clock.moment(self._clock.stamp())
        self._count_row([values.get(name, math.nan) for name in self._places], time)

    def _settle(self, assembler: Assembler, heard: dict[int, int], *, is_timed: bool) -> None:
        for tag, stamp in assembler.drop_ahead(list(heard)):
            signal = self._signals[tag]
            self.problems.drop("ahead", "", _REASONS["ahead"], signal, self._clock.moment(stamp))
        self._feed_rows(assembler.complete(self._settled(assembler)))
        if is_timed:
            self._follow(assembler, max(heard.values()))

    def _follow(self, assembler: Assembler, stamp: int) -> None:
        self._clock.follow(stamp, assembler.delay, lambda: assembler.present)

    def _settled(self, assembler: Assembler) -> int | None:
        """How far a broker's stamps had come a moment ago. A backlog may come topic by topic."""
        marks, now = self._marks, monotonic_ns()
        if self._patience is None:
            return None
        if now - marks[-1][0] > _MOMENT // 10:
            marks.append((now, assembler.furthest))
        while len(marks) > 1 and now - marks[1][0] > min(_MOMENT, assembler.delay):
            del marks[0]
        return marks[0][1]

    def _needed_assembler(self) -> Assembler:
        if self._assembler is None:
            problem = "is needed to put the readings of single tags together into rows"
            raise ConfigError(problem, "signals.period")
        return self._assembler

    def _named(self, message: Message) -> dict[str, float]:
        values = {name: value for name, value in message.values.items() if name in self._places}
        for name, value in message.values.items():
            match = None if name in self._places else self._matcher.match(str(name))
            if match and match.rank >= SPELT:
                values.setdefault(match.signal, value)
        return {
            name: math.nan if v is None or v in self._sentinels else float(v)
            for name, v in values.items()
        }

    def _feed_rows(self, rows: Rows) -> None:
        for stamps, values in rows:
            is_many = len(stamps) >= _FEWEST_ROWS_FED_AT_ONCE
            is_plain = is_many and self._asset.takes_blocks and not self._unconfirmed
            # The first shows the detector what kind of times there are.
            alone = 1 if is_plain else len(stamps)
            for stamp, row in zip(stamps[:alone].tolist(), values[:alone].tolist(), strict=True):
                self._count_row(row, time := self._clock.moment(stamp))
                for signal, since in list(self._unconfirmed.items()):
                    if self._index - since >= _ROWS_ON_A_RETAINED_VALUE:
                        del self._unconfirmed[signal]
                        self.problems.tell("silent", signal, time)
            if is_plain:
                self._feed_block(values[1:], stamps[1:] // 1000 * 1000, self._clock.zone)

    def _feed_block(self, values: FloatArray, stamps: IntArray | None, zone: tzinfo | None) -> None:
        before = self.headway
        self._asset.feed_block(RowBlock(self._signals, values, stamps, zone))
        self._stats.samples += len(values)
        self.is_silent &= self.headway == before

    def _count_row(self, values: list[float], time: datetime | None) -> None:
        before = self.headway
        self._asset.feed(values, time)
        self._stats.samples += 1
        self.is_silent &= self.headway == before
