"""Multilevel splitting: rare alarms of any rule on white noise, from copies of its state.

An excursion lasts until the statistic is back at its floor. Those that climb highest are copied at
the moment they passed a level, and each copy goes on with fresh noise. The chance of a peak that
no direct run would see is then the product of the shares kept at each level.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import DecisionRule
from fdi.contracts.state import capture, reinstate
from fdi.thresholds.extrapolation import Estimate, by_peaks

_KEPT = 0.25
# Where more than this share of the best began that high, fresh noise has added too little.
_MOST_INHERITED = 0.75
_FEWEST_TRIALS, _FIRST_CHUNK, _LONGEST_TRIAL = 200, 16, 2**17
# Copies of one excursion are not independent, which about doubles the binomial variance.
_KINSHIP = 2.0


class _Start(NamedTuple):
    state: dict[str, Any]
    statistic: float


class _Trial(NamedTuple):
    start: _Start
    noise: FloatArray
    statistics: FloatArray
    peak: float


class Splitter:
    def __init__(
        self, rule: DecisionRule, floor: float, seed: int, advance: Callable[[float], None]
    ) -> None:
        self._rule, self._floor, self._advance = rule, floor, advance
        self._rng = np.random.default_rng([seed, 1])
        self._chunk = _FIRST_CHUNK

    def threshold(
        self, blocks: Iterator[FloatArray], level: float, run_length: float, trials: int, work: int
    ) -> Estimate | None:
        """From the excursions of `blocks` past `level`, in about `work` more samples.

        None if the statistic has too little memory for copies of it to get anywhere.
        """
        starts, length = self._excursions(blocks, level, trials)
        if len(starts) < 2 or (remaining := math.log(run_length * len(starts) / length)) <= 0:
            return None
        variance, stages = 1 / len(starts), math.ceil(remaining / -math.log(_KEPT))
        for stage in range(2 * stages):
            tried = self._try_many(starts, trials, work // stages)
            peaks = np.array([trial.peak for trial in tried])
            is_last = remaining <= -math.log(_KEPT) * 1.2
            share = math.exp(-remaining) if is_last else _KEPT
            higher = float(np.quantile(peaks, 1 - share))
            kept = [trial for trial in tried if trial.peak > higher]
            inherited = sum(trial.start.statistic > higher for trial in kept)
            if not kept or (not is_last and inherited > _MOST_INHERITED * len(kept)):
                if not stage:
                    return None
                break
            variance += _KINSHIP * (1 - share) / len(kept)
            if is_last:
                return Estimate(higher, math.sqrt(variance))
            remaining += math.log(len(kept) / len(tried))
            level, starts = higher, [self._passing(trial, higher) for trial in kept]
        rest = by_peaks(np.unique(peaks), level, max(remaining, 0.0))
        return Estimate(rest.threshold, math.sqrt(variance + rest.error**2))

    def _excursions(
        self, blocks: Iterator[FloatArray], level: float, most: int
    ) -> tuple[list[_Start], int]:
        """The state as each excursion passes `level`, and how many samples that took."""
        rule, length, was_high = self._rule, 0, False
        starts: list[_Start] = []
        for block in blocks:
            before, statistics = capture(rule.state), rule.process(block)
            telling = np.flatnonzero((statistics > level) | (statistics <= self._floor))
            is_high = np.concatenate([[was_high], statistics[telling] > level])
            rises, was_high = telling[is_high[1:] & ~is_high[:-1]], bool(is_high[-1])
            if len(rises):
                after, position = capture(rule.state), 0
                reinstate(rule.state, before)
                for rise in rises.tolist():
                    rule.process(block[position : rise + 1])
                    starts.append(_Start(capture(rule.state), float(statistics[rise])))
                    position = rise + 1
                reinstate(rule.state, after)
            length += len(block)
            if len(starts) >= most:
                break
        return starts, length

    def _try_many(self, starts: list[_Start], trials: int, work: int) -> list[_Trial]:
        tried: list[_Trial] = []
        order = self._rng.permutation(len(starts))
        while len(tried) < trials and (work > 0 or len(tried) < _FEWEST_TRIALS):
            tried.append(self._try(starts[order[len(tried) % len(starts)]]))
            work -= len(tried[-1].noise)
        self._chunk = max(int(np.median([len(t.statistics) for t in tried])), _FIRST_CHUNK)
        return tried

    def _try(self, start: _Start) -> _Trial:
        rule, chunk, noises, pieces = self._rule, self._chunk, [], []
        reinstate(rule.state, start.state, keep_random=True)
        start = _Start(capture(rule.state), start.statistic) if _is_random(start) else start
        while True:
            noises.append(self._rng.standard_normal((chunk, rule.residual.size)))
            statistics = rule.process(noises[-1])
            self._advance(chunk)
            is_over = statistics <= self._floor
            end = int(is_over.argmax())
            pieces.append(statistics[: end + 1] if is_over[end] else statistics)
            if is_over[end] or chunk > _LONGEST_TRIAL:
                break
            chunk += chunk // 2
        statistics = np.concatenate(pieces)
        peak = float(np.fmax.reduce(statistics, initial=start.statistic))
        return _Trial(start, np.concatenate(noises), statistics, peak)

    def _passing(self, trial: _Trial, level: float) -> _Start:
        """Replay a trial up to the sample at which it passed `level`."""
        if trial.start.statistic > level:
            return trial.start
        position = int((trial.statistics > level).argmax())
        reinstate(self._rule.state, trial.start.state)
        self._rule.process(trial.noise[: position + 1])
        return _Start(capture(self._rule.state), float(trial.statistics[position]))


def _is_random(start: _Start) -> bool:
    """A rule's own random numbers must differ between copies, and yet be the same in a replay."""
    return any(isinstance(entry, dict) for entry in start.state.values())
