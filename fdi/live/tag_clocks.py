"""How far each tag of a stream has come, and so which rows need wait no longer.

It is compiled, so that a backlog goes by the very same rules as a single reading.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import IntArray
from fdi._util.jit import compiled
from fdi.io.time.scans import NEVER, Scans, jitter_of

_PERIODS_REMEMBERED, _VOTES_IN_A_SCAN = 1000, 20
_MARKS_IN_A_DELAY, _MOST_MARKS = 20, 32
_NO_CEILING = 2**63 - 1
_AGES = 2**60  # any length of time that can be added to a stamp

_TAG = np.dtype(
    [
        ("newest", "i8"),
        ("is_bad", "?"),  # whether that reading was
        ("reached", "i8"),  # no more readings are to be expected up to this time
        ("is_late", "?"),  # whether its last reading was
        ("marks", "i8"),  # how many of the next two are in use
        ("numbers", "i8", _MOST_MARKS),  # of its last readings, back to one that is the delay older
        ("stamps", "i8", _MOST_MARKS),
        ("heard_before", "i8"),  # the number of the reading before its last
        ("burst_furthest", "i8"),  # the furthest stamp of any tag when its last burst began
        ("burst_first", "i8"),  # and its own then
    ]
)
_STREAM = np.dtype(
    [
        *((name, "i8") for name in ("period", "jitter", "reach", "usual_delay", "longest_delay")),
        ("memory", "i8"),  # for how long batches are allowed for, once seen
        ("batch_delay", "i8"),
        ("batches_until", "i8"),
        ("closed", "i8"),  # the time of the last row that was given out
        ("furthest", "i8"),
        ("count", "i8"),  # of the readings, which are numbered by it
        ("horizon", "i8"),  # a tag whose last reading has a lower number is no longer heard
        ("voted", "i8"),
        ("laggard", "i8"),
    ]
)
_TAG_RECORD, _STREAM_RECORD = np.dtype((np.record, _TAG)), np.dtype((np.record, _STREAM))


class TagClocks:
    """Only tags that are still being heard count, and their median is the `present`.

    So a tag with a wrong clock cannot take the others with it. Times are in nanoseconds.
    """

    def __init__(self, count: int, period: int, delay: int, longest_delay: int) -> None:
        streams, self.tags = np.zeros(1, _STREAM), np.zeros(count, _TAG)
        # Fields are attributes for the compiled code, and items here, where that is far quicker.
        self._arrays = streams.view(_STREAM_RECORD), self.tags.view(_TAG_RECORD)
        stream = self.stream = streams[0]
        stream["period"], stream["jitter"] = period, jitter_of(period)
        stream["reach"] = Scans(period).reach
        stream["memory"] = min(_PERIODS_REMEMBERED * period, _AGES)
        stream["usual_delay"] = min(delay, _AGES)
        stream["longest_delay"] = min(longest_delay, _AGES)
        stream["batches_until"] = stream["closed"] = stream["furthest"] = NEVER
        self.forget(slice(None))

    def forget(self, tags: int | slice) -> None:
        self.tags[tags] = NEVER, False, NEVER, False, 0, 0, 0, 0, NEVER, NEVER

    def save_tag(self, number: int, late: list[Any]) -> list[Any]:
        """All but `is_bad`."""
        own = self.tags[number].item()
        newest, _, reached, is_late, marks, numbers, stamps, before, *burst = own
        recent = list(zip(numbers[:marks].tolist(), stamps[:marks].tolist(), strict=True))
        return [newest, reached, recent, late if is_late else [], before, burst]

    def load_tag(self, number: int, saved: list[Any]) -> list[Any]:
        """Gives its late readings."""
        newest, reached, recent, late, before, burst = saved
        marks = np.zeros((_MOST_MARKS, 2), np.int64)
        marks[: len(recent)] = np.reshape(recent[-_MOST_MARKS:], (-1, 2))
        count = min(len(recent), _MOST_MARKS)
        self.tags[number] = newest, False, reached, bool(late), count, *marks.T, before, *burst
        return list(late)

    @property
    def delay(self) -> int:
        return _delay(self._arrays[0])

    @property
    def present(self) -> int | None:
        found = _present(*self._arrays)
        return None if found == NEVER else found

    def heard(self) -> dict[int, int]:
        """The number of the last reading of each tag that is still heard."""
        tags = self.tags
        lasts = tags["numbers"][np.arange(len(tags)), tags["marks"] - 1]
        heard = np.flatnonzero((tags["marks"] > 0) & (lasts >= self.stream["horizon"]))
        return dict(zip(heard.tolist(), lasts[heard].tolist(), strict=True))

    def hear(self, tag: int, stamp: int, is_bad: bool) -> int:
        """Gives the reading's number, or 0 for a repeat, which changes nothing."""
        return _hear(*self._arrays, tag, stamp, is_bad)

    def complete_through(self, due: int, ceiling: int | None, *, is_idle: bool) -> int:
        """The time up to which rows are complete, if that is `due` or later.

        A vote gives no more than the `ceiling`.
        """
        return _through(*self._arrays, due, _NO_CEILING if ceiling is None else ceiling, is_idle)

    def hear_run(
        self, tags: IntArray, stamps: IntArray, is_bad: NDArray[np.bool_]
    ) -> tuple[IntArray, IntArray]:
        """Hear readings for as long as none can be late or a sign of a wrong clock.

        Gives what `hear` would for each, and the time of the last tick that was complete before
        each and after the last.
        """
        numbers, ticks = np.zeros(len(tags), np.int64), np.empty(len(tags) + 1, np.int64)
        count = _hear_run(*self._arrays, (tags, stamps, is_bad), numbers, ticks)
        return numbers[:count], ticks[: count + 1]


@compiled
def _delay(streams: Any) -> int:
    stream = streams[0]
    has_batches = stream.closed <= stream.batches_until
    return int(max(stream.batch_delay * has_batches, stream.usual_delay))


@compiled
def _present(streams: Any, tags: Any) -> int:
    newest, count = np.empty(len(tags), np.int64), 0
    for tag in tags:
        if tag.marks and tag.numbers[tag.marks - 1] >= streams[0].horizon and not tag.is_late:
            newest[count] = tag.newest
            count += 1
    return _median_low(newest, count) if count else NEVER


@compiled
def _median_low(values: IntArray, count: int) -> int:
    """Of the first `count`, by Hoare's selection; numpy's own takes seconds to compile."""
    low, middle, high = 0, (count - 1) // 2, count - 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
    return int(values[middle])


@compiled
def _is_repeat(tag: Any, stamp: int, is_bad: bool) -> bool:
    """A polled logger writes a tag's last reading until it has a new one, or a new status."""
    return bool(stamp == tag.newest and is_bad == tag.is_bad)


@compiled
def _hear(streams: Any, tags: Any, number: int, stamp: int, is_bad: bool) -> int:
    stream, tag = streams[0], tags[number]
    if _is_repeat(tag, stamp, is_bad):
        return 0
    # A tag that catches up while no other moves is sent in batches, and has no wrong clock.
    if tag.burst_furthest != stream.furthest or stamp < tag.burst_first:
        tag.burst_furthest, tag.burst_first = stream.furthest, stamp
    elif stamp - tag.burst_first >= 2 * stream.period and tag.burst_first < stream.furthest:
        needed = 3 * (stream.furthest - tag.burst_first) // 2
        if 0 < needed <= stream.longest_delay:
            stream.batch_delay = max(needed, _delay(streams))
            stream.batches_until = stream.furthest + stream.memory
    stream.count += 1
    delay, tag.is_late = _delay(streams), stamp <= stream.closed
    _mark(tag, stream.count, stamp, delay)
    if tag.is_late:
        if stamp >= tag.newest:
            tag.newest, tag.is_bad = stamp, is_bad
        return int(stream.count)
    # Tags that were silent while this one went on for the whole delay are not waited for.
    if tag.marks >= 3 and stamp - tag.stamps[0] > delay:
        stream.horizon = max(stream.horizon, tag.numbers[0])
    # A tag that is read once a period will not be read again just before the tick.
    is_steady = abs(stamp - tag.newest - stream.period) <= stream.jitter
    tag.newest, tag.is_bad, tag.reached = stamp, is_bad, stamp + is_steady * stream.jitter
    stream.furthest = max(stream.furthest, stamp)
    return int(stream.count)


@compiled
def _mark(tag: Any, number: int, stamp: int, delay: int) -> None:
    numbers, stamps, count, first = tag.numbers, tag.stamps, tag.marks, 0
    tag.heard_before = numbers[count - 1] if count else 0
    if count and stamps[count - 1] > stamp:
        count = 0
    is_close = count > 2 and stamps[count - 1] - stamps[count - 2] <= delay // _MARKS_IN_A_DELAY
    count += not (is_close or count == _MOST_MARKS)
    numbers[count - 1], stamps[count - 1] = number, stamp
    while count - first > 3 and stamp - stamps[first + 1] > delay:
        first += 1
    tag.marks = count - first
    for i in range(tag.marks if first else 0):
        numbers[i], stamps[i] = numbers[first + i], stamps[first + i]


@compiled
def _through(streams: Any, tags: Any, due: int, ceiling: Any, is_idle: Any) -> int:
    """Most readings complete no row, and must cost little however many tags there are."""
    stream, delay, through = streams[0], _delay(streams), NEVER
    for _ in range(len(tags)):
        if tags[stream.laggard].reached < due:
            break
        stream.laggard = (stream.laggard + 1) % len(tags)
    else:
        through, newest = tags[0].reached, NEVER
        for tag in tags:
            through, newest = min(through, tag.reached), max(newest, tag.newest)
        if newest > through + delay:
            through = NEVER  # a wrong time does not show how far its tag has come
    turn = len(tags) // _VOTES_IN_A_SCAN + 1
    is_time_to_vote = is_idle or stream.count // turn > stream.voted // turn
    stream.voted = stream.count
    if is_time_to_vote and stream.furthest > due + delay:
        by_vote = min(_present(streams, tags), stream.furthest) - delay - 1
        through = max(through, min(by_vote, ceiling))
    return through


@compiled
def _hear_run(streams: Any, tags: Any, readings: Any, numbers: IntArray, ticks: IntArray) -> int:
    """Rows close as it goes, up to `tick` at most. It stops where it would have to know more."""
    stream, (places, stamps, is_bad) = streams[0], readings
    tick = ticks[0] = stream.closed
    if stream.usual_delay <= stream.reach:  # a vote may then close a row in the middle of its scan
        return 0
    for i in range(len(stamps)):
        tag, stamp, ticks[i + 1] = tags[places[i]], stamps[i], tick
        if _is_repeat(tag, stamp, is_bad[i]):
            continue
        may_go_back = stamp <= tick + stream.reach and tag.reached < tick
        may_lose_delay = stream.closed <= stream.batches_until < tick
        is_behind = stamp <= max(tag.newest, tick) or stamp + _delay(streams) < stream.furthest
        if may_go_back or may_lose_delay or is_behind:
            return i
        numbers[i] = _hear(streams, tags, places[i], stamp, is_bad[i])
        through = _through(streams, tags, tick + stream.period, np.int64(_NO_CEILING), np.False_)
        tick = ticks[i + 1] = max(tick, through // stream.period * stream.period)
    return len(stamps)
