"""A stream of any length in bounded memory: its peaks, and every sample near some alarms.

A block has a row for each series and a column for each sample. All that is kept are true samples.
"""

from typing import NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray, IntArray

MARGIN = 300
_MOST_DETAILED_CELLS = 2**21
_MOST_DETAILED_SAMPLES = 40_000


class Samples(NamedTuple):
    numbers: IntArray
    times: FloatArray
    values: FloatArray

    def part(self, start: int | None, stop: int | None = None) -> "Samples":
        return Samples(*(array[..., start:stop] for array in self))  # type: ignore[arg-type]


def joined(parts: list[Samples]) -> Samples:
    return Samples(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


class Envelope:
    """The lowest and the highest sample in each bin. Bins double in width as they run out."""

    def __init__(self, series: int, bins: int) -> None:
        # The first axis holds the least of the values, then the least of their negatives.
        shape = (2, series, bins - bins % 2)
        self._least = np.full(shape, np.inf)
        self._numbers, self._times = np.full(shape, -1), np.full(shape, np.nan)
        self.width, self._seen = 1, 0

    def add(self, block: Samples) -> None:
        count = len(block.numbers)
        while self._seen + count > self.width * self._least.shape[-1]:
            self._widen()
        head = min(-self._seen % self.width, count)
        tail = count - (count - head) % self.width
        for start, stop in ((0, head), (head, tail), (tail, count)):
            if start < stop:
                self._fill(block.part(start, stop))

    def peaks(self, series: int) -> Samples:
        """Two samples a bin, NaN where it has no reading, in no order."""
        used = slice(-(-self._seen // self.width))
        values = self._least[:, series, used] * [[1], [-1]]
        values[np.isinf(values)] = np.nan
        numbers, times = self._numbers[:, series, used], self._times[:, series, used]
        return Samples(numbers.ravel(), times.ravel(), values.ravel())

    def _fill(self, block: Samples) -> None:
        """Take whole bins, or a part of one."""
        count = len(block.numbers)
        width, first = min(self.width, count), self._seen // self.width
        bins = slice(first, first + count // width)
        is_absent = ~np.isfinite(block.values)
        for side, sign in enumerate((1, -1)):
            signed = sign * block.values
            signed[is_absent] = np.inf
            at = signed.reshape(len(signed), -1, width).argmin(axis=2) + np.arange(0, count, width)
            least, kept = np.take_along_axis(signed, at, axis=1), (side, slice(None), bins)
            is_new = (least < self._least[kept]) | (self._numbers[kept] < 0)
            np.copyto(self._least[kept], least, where=is_new)
            np.copyto(self._numbers[kept], block.numbers[at], where=is_new)
            np.copyto(self._times[kept], block.times[at], where=is_new)
        self._seen += count

    def _widen(self) -> None:
        half = self._least.shape[-1] // 2
        second_wins = self._least[..., 1::2] < self._least[..., ::2]
        for array, empty in ((self._least, np.inf), (self._numbers, -1), (self._times, np.nan)):
            array[..., :half] = np.where(second_wins, array[..., 1::2], array[..., ::2])
            array[..., half:] = empty
        self.width *= 2


class Details:
    """Every sample within MARGIN of an alarm, for as long as there is room."""

    def __init__(self, series: int) -> None:
        self._room = min(_MOST_DETAILED_CELLS // series, _MOST_DETAILED_SAMPLES)
        self._parts = [Samples(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros((series, 0)))]
        self._recent = self._parts[0]
        self._kept_until = self._wanted_until = 0
        self.is_complete = True

    def add(self, block: Samples, alarms: list[int]) -> None:
        if not self.is_complete:
            return
        if not alarms and self._wanted_until <= self._kept_until:
            self._recent = joined([self._recent, block.part(-MARGIN)]).part(-MARGIN)
            return
        block = joined([self._recent, block])
        self._keep(block, self._kept_until)
        for alarm in alarms:
            self._wanted_until = alarm + MARGIN + 1
            self._keep(block, max(alarm - MARGIN, self._kept_until))
        self._recent = joined([block.part(-MARGIN)])

    def samples(self) -> Samples:
        return joined(self._parts)

    def _keep(self, block: Samples, start: int) -> None:
        first = int(block.numbers[0])
        wanted = block.part(max(start - first, 0), max(self._wanted_until - first, 0))
        self.is_complete &= len(wanted.numbers) <= self._room
        part = wanted.part(0, self._room)
        if len(part.numbers):
            self._parts.append(joined([part]))  # a copy, which lets the block go
            self._room -= len(part.numbers)
            self._kept_until = int(part.numbers[-1]) + 1
