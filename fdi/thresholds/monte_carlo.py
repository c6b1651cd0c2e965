"""Finding the threshold at which a monitor raises false alarms at a given rate.

One pass with no threshold records the statistic, from which the number of episodes at any level
can be read cheaply. That curve ignores restarts and feedback, so passes of the real monitor over
the same samples then correct it. Beyond the simulated length, the curve's tail is extended.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.parallel import one_ahead
from fdi._util.progress import progress
from fdi.contracts import Calibration, DecisionRule, ResidualGenerator
from fdi.contracts.residual import has_feedback
from fdi.monitors.monitor import Alarm, Monitor
from fdi.thresholds import extrapolation
from fdi.thresholds.alarm_counts import EpisodeCurve
from fdi.thresholds.healthy_streams import HealthyStream, first_samples
from fdi.thresholds.splitting import Splitter

_FEWER_WHEN_RARE, _FEWER_WHEN_RECOUNTED = 2, 10
_SHARE_CHECKED, _FEWEST_CHECKED = 8, 100
_FEWEST_SAMPLES = 50_000
_MOST_CORRECTIONS, _FAR_TOO_MANY, _BATCHES = 8, 3, 32
# Caps on the work, in cells of residual and in calls of a plain-Python step.
_MOST_CELLS = 16_000_000
_MOST_STEPS = 1_000_000
_USUAL_SAMPLES = 2_000_000
# Nearer than this to the counted level, a fitted tail is as good as splitting.
_SPLIT_BEYOND = 8
_TRIALS_PER_ALARM = 2
_WIDEST_LOG_INTERVAL = 20.0


def search(
    stream: HealthyStream, run_length: float, alarms: int, most_samples: int, seed: int
) -> Calibration:
    monitor = stream.monitor()
    # Whoever asks for a longer simulation than usual has accepted the wait.
    work = int(min(most_samples, affordable(monitor) * max(most_samples / _USUAL_SAMPLES, 1)))
    length = int(max(min(alarms * run_length, work), min(_FEWEST_SAMPLES, most_samples)))
    with progress(f"threshold of {monitor.name}") as advance:
        return _Search(stream, monitor, length, seed, advance).calibration(run_length, alarms)


def affordable(monitor: Monitor) -> int:
    is_plain_python = (
        type(monitor.rule).process is DecisionRule.process
        or type(monitor.generator).process is ResidualGenerator.process
    )
    by_cells = _MOST_CELLS // monitor.generator.residual.size
    return min(by_cells, _MOST_STEPS) if is_plain_python else by_cells


def _unmet_note(run_length: float, achieved: float) -> str:
    return (
        f"no threshold gives one false alarm in {run_length:,.0f} samples; "
        f"the nearest gives one in about {achieved:,.0f}"
    )


class _Search:
    def __init__(
        self,
        stream: HealthyStream,
        monitor: Monitor,
        length: int,
        seed: int,
        advance: Callable[[float], None],
    ) -> None:
        self._stream, self._length, self._seed, self._advance = stream, length, seed, advance
        self._rarity, self._has_feedback = monitor.rule.rarity, has_feedback(monitor.generator)
        self._bunching = 1.0  # the variance of the latest count, over a Poisson count's
        statistics = np.concatenate([monitor.survey(block) for block in self._blocks(length)])
        self._curve = EpisodeCurve(statistics, monitor.clear_after if monitor.holds else 0)

    def calibration(self, run_length: float, alarms: int) -> Calibration:
        curve, wanted = self._curve, self._length / run_length
        counted = max(wanted, min(alarms / _FEWER_WHEN_RARE, curve.rare))
        if self._stream.record is not None:
            level = self._level_for(counted)[0]
            if wanted < counted:
                log_factor = math.log(counted / wanted)
                level = extrapolation.by_peaks(curve.peaks(level), level, log_factor).threshold
            clear_below = curve.clear_below(level)
            return Calibration(threshold=level, clear_below=clear_below, method=self._stream.method)

        if counted > _SPLIT_BEYOND * wanted and (found := self._split(run_length, counted, alarms)):
            return self._report(found, "splitting", run_length)
        level, seen = self._level_for(counted)
        error = math.sqrt(self._bunching / max(seen, 1))
        if wanted < counted:
            found = self._extended(level, math.log(max(seen, wanted) / wanted))
            found = found._replace(error=math.hypot(error, found.error))
            if self._has_feedback:
                found = self._recounted(level, seen, wanted) or found
            return self._report(found, "extrapolation", run_length)
        achieved = self._length / max(seen, 1)
        is_unmet = abs(math.log(achieved / run_length)) > 0.1 + 2 * error
        notes = (_unmet_note(run_length, achieved),) if is_unmet else ()
        return self._report(
            extrapolation.Estimate(level, error), self._stream.method, achieved, notes
        )

    def _report(
        self,
        found: extrapolation.Estimate,
        method: str,
        run_length: float,
        notes: tuple[str, ...] = (),
    ) -> Calibration:
        factor = math.exp(min(1.96 * found.error, _WIDEST_LOG_INTERVAL))
        if factor > 2:
            notes += (
                f"the false-alarm rate is known only within a factor of {factor:,.0f}; "
                "more `samples` and `alarms` in the threshold's options would narrow that",
            )
        return Calibration(
            threshold=found.threshold,
            clear_below=self._curve.clear_below(found.threshold),
            method=method,
            interval=(run_length / factor, run_length * factor),
            notes=notes,
        )

    def _split(
        self, run_length: float, counted: float, alarms: int
    ) -> extrapolation.Estimate | None:
        curve, level = self._curve, self._curve.level_for(counted)
        if not self._stream.is_ideal or self._rarity(level) is not None:
            return None
        splitter = Splitter(self._stream.monitor().rule, curve.typical, self._seed, self._advance)
        blocks = self._blocks(self._length)
        trials = _TRIALS_PER_ALARM * alarms
        return splitter.threshold(blocks, level, run_length, trials, self._length)

    def _extended(self, level: float, log_factor: float) -> extrapolation.Estimate:
        if self._rarity(level) is None:
            return extrapolation.by_peaks(self._curve.peaks(level), level, log_factor)
        if self._stream.is_ideal:
            return extrapolation.by_formula(self._rarity, level, log_factor)
        return extrapolation.by_fitted_formula(
            self._rarity, self._curve.peaks(level), level, log_factor
        )

    def _recounted(self, level: float, seen: float, wanted: float) -> extrapolation.Estimate | None:
        """A generator that reacts to alarms has another tail than the recorded one: count again."""
        aim = max(wanted, seen / _FEWER_WHEN_RECOUNTED)
        higher = self._extended(level, math.log(max(seen / aim, 1))).threshold
        fewer = self._count(higher, self._length, seen)
        if not 0 < fewer < seen / 2:
            return None
        spans = math.log(fewer / wanted) / math.log(seen / fewer)
        error = math.sqrt(self._bunching * (1 / seen + (1 + spans) ** 2 * (1 / fewer - 1 / seen)))
        return extrapolation.Estimate(higher + spans * (higher - level), error)

    def _level_for(self, alarms: float) -> tuple[float, float]:
        """The level at which the real monitor raises about `alarms`, and how many it does."""
        curve, sample = self._curve, self._length // _SHARE_CHECKED
        level = curve.level_for(alarms)
        expected = len(curve.peaks(level, sample))
        # A handful of alarms, or a curve that cannot reach the count, may agree by chance.
        is_telling = self._stream.record is not None or (
            expected >= _FEWEST_CHECKED and len(curve.peaks(level)) >= 0.95 * alarms
        )
        if is_telling and abs(self._count(level, sample, alarms) - expected) <= 0.01 * expected:
            return level, alarms
        return self._corrected(level, alarms)

    def _corrected(self, level: float, alarms: float) -> tuple[float, float]:
        curve, episodes, recorded = self._curve, alarms, level
        too_low: tuple[float, float] | None = None
        too_high: tuple[float, float] | None = None
        counts: dict[float, float] = {}
        for _ in range(_MOST_CORRECTIONS):
            if level not in counts:
                counts[level] = self._count(level, self._length, alarms)
            surplus = math.log(max(counts[level], 1) / alarms)
            if surplus > 0:
                too_low = level, surplus
            elif self._stream.record is not None and too_high and surplus < too_high[1]:
                # Fewer at a lower level: episodes merge, as where a slow tag holds each for long.
                return (too_high[0] if too_low else recorded), alarms
            else:
                too_high = level, surplus
            episodes *= math.exp(-surplus)
            if too_low and too_high:
                level = float(np.interp(0, [too_high[1], too_low[1]], [too_high[0], too_low[0]]))
            elif too_high and episodes > curve.most:  # restarts keep it lower than recorded
                level = curve.lowest + (level - curve.lowest) * max(math.exp(surplus), 0.25)
            else:
                level = curve.level_for(episodes)
            if abs(surplus) < 0.1:
                return level, alarms
        if self._stream.record is not None:
            return level, alarms
        return min(counts.items(), key=lambda tried: abs(math.log(max(tried[1], 1) / alarms)))

    def _count(self, level: float, length: int, alarms: float) -> float:
        """The real monitor's alarms in `length` samples; estimated, if far beyond `alarms`."""
        monitor = self._stream.monitor()
        monitor.set_threshold(level, self._curve.clear_below(level))
        most = _FAR_TOO_MANY * alarms if self._stream.record is None else math.inf
        positions: list[int] = []
        done = 0
        for block in self._blocks(length):
            transitions = monitor.process(block).transitions
            positions += [done + event.position for event in transitions if type(event) is Alarm]
            done += len(block)
            if len(positions) > most:
                break
        batches = np.histogram(positions, _BATCHES, (0, done))[0]
        self._bunching = max(float(batches.var(ddof=1) / batches.mean()), 1) if positions else 1
        return len(positions) * length / done

    def _blocks(self, length: int) -> Iterator[FloatArray]:
        for block in one_ahead(first_samples(length, self._stream, self._seed)):
            yield block
            self._advance(len(block))
