"""One generator and one rule, with exact feedback from each alarm."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import MonitorConfig
from fdi.contracts import Change, DecisionRule, ResidualGenerator, State
from fdi.contracts.plugin import promises
from fdi.contracts.residual import has_feedback
from fdi.contracts.state import capture, reinstate
from fdi.errors import PluginError
from fdi.monitors.adaptation import Adaptation
from fdi.monitors.alarm_latch import AlarmLatch, Phase
from fdi.monitors.clipping import Clipper
from fdi.monitors.gaps import generate, regular_stretches
from fdi.monitors.model_error import ModelError
from fdi.monitors.uncertainty import Weighting, without_uncertain

# An alarm wastes the rest of its sub-block, so they start short and double while all is quiet.
_SHORTEST_STRIDE = 32


class Alarm(NamedTuple):
    position: int
    statistic: float
    threshold: float
    change: Change
    weight: float = 1.0
    """What uncertain readings left of the residual's loudest component."""


class Clear(NamedTuple):
    position: int


@dataclass(slots=True)
class Outcome:
    """What a monitor made of a block. `thresholds` is None where all equal the monitor's own."""

    residuals: FloatArray
    statistics: FloatArray
    thresholds: FloatArray | None
    transitions: list[Alarm | Clear]
    weight: float = 1.0
    trust: FloatArray | None = None
    """A column of what an uncertain model left of each row's residual, for the rule."""


class Block(NamedTuple):
    """Rows for a monitor. If it has `residuals`, they are already multiplied by the `weights`."""

    values: FloatArray
    weights: FloatArray | None = None
    residuals: FloatArray | None = None

    def part(self, rows: slice) -> "Block":
        values, weights, residuals = self
        return Block(
            values[rows],
            None if weights is None else weights[rows],
            None if residuals is None else residuals[rows],
        )


class Monitor:
    def __init__(
        self, config: MonitorConfig, generator: ResidualGenerator, rule: DecisionRule
    ) -> None:
        self.name = str(config.name)
        self.generator, self.rule = generator, rule
        self.holds = config.after_alarm == "hold"
        self.adapts = config.after_alarm == "adapt"
        self.is_open_loop = not self.adapts and (
            promises(type(generator), "reacts_only_to_adapt") or not has_feedback(generator)
        )
        """Whether no alarm changes its residuals."""
        self.clear_after = config.clear_after
        self.threshold = self.clear_below = math.inf
        self._latch = AlarmLatch(config.clear_after, generator.residual.size)
        self._adaptation = Adaptation(generator.residual.size, rule.sees_spread)
        self._clip, self._clips = Clipper(config, generator.residual), bool(config.clip)
        self._weighting = Weighting(generator.plant, generator.residual)
        self.model_error: ModelError | None = None
        self._size, self._stride = generator.residual.size, _SHORTEST_STRIDE

    def set_threshold(self, threshold: float, clear_below: float | None = None) -> None:
        self.threshold = float(threshold)
        own = self.rule.clear_below(self.threshold) if clear_below is None else clear_below
        self.clear_below = float(own)
        self.rule.held_threshold = self.threshold if self.holds else math.inf

    @property
    def in_alarm(self) -> bool:
        return self._latch.phase is Phase.HELD

    @property
    def is_at_rest(self) -> bool:
        """Whether it has nothing to do but hand residuals to its rule, and watch the threshold."""
        is_busy = self._latch.state.review_in or self._adaptation.state.active or self.in_alarm
        return not (is_busy or self._clips or self.model_error)

    def states(self) -> dict[str, State]:
        allowance = {"model_error": self.model_error.state} if self.model_error else {}
        return allowance | {
            "residual": self.generator.state,
            "baseline": self._adaptation.state,
            "decision": self.rule.state,
            "alarm": self._latch.state,
        }

    def block_of(
        self, values: FloatArray, steps: FloatArray | None, uncertainty: FloatArray | None
    ) -> Block:
        """In open loop this runs the generator, for all the monitors that share it."""
        weights = None
        if uncertainty is not None and self._weighting.is_possible:
            weights = self._weighting.weights(uncertainty)
        elif uncertainty is not None:
            values = without_uncertain(values, uncertainty)
        if not self.is_open_loop:
            return Block(values, weights)
        residuals = generate(self.generator, values, steps, self._generate, self._size)
        return Block(values, weights, residuals if weights is None else residuals * weights)

    def process(self, values: FloatArray) -> Outcome:
        return self.judge(Block(values), None)

    def judge(self, block: Block, steps: FloatArray | None) -> Outcome:
        """`steps` has each row's periods since the last one; 0 leaves a row out."""
        if steps is None and len(block.values) == 1:
            outcome, cleared, fired = self._run(block, False)
            if fired >= 0 or cleared >= 0 or self._latch.state.review_in:
                self._follow_up(outcome, 0, cleared, fired)
            return outcome
        stages = (self.generator, self.rule) if block.residuals is None else (self.rule,)
        stretches = regular_stretches(self.generator, len(block.values), steps, stages)
        pieces, position = [], 0
        for end, skipped in stretches:
            while position < end:
                rows = slice(position, min(position + self._stride, end))
                pieces.append(self._advance(block.part(rows), position, skipped))
                position += len(pieces[-1].statistics)
        return pieces[0] if len(pieces) == 1 else self._join(pieces, block.residuals)

    def survey(self, values: FloatArray, near: float | None = None) -> FloatArray:
        """The statistics with no alarm raised, as if no gap lowered a threshold `near` this."""
        residuals = self.generator.process(values)
        statistics = self.rule.process(self._clip(residuals))
        if self.rule.thresholds(1.0) is None:
            return statistics
        near = float(np.nanquantile(statistics, 0.999)) if near is None else near
        thresholds = self.rule.thresholds(near)
        return statistics if thresholds is None else statistics - thresholds + near

    def _advance(self, block: Block, offset: int, skipped: bool) -> Outcome:
        """Run the rows up to and including the first alarm among them."""
        state = self._latch.state
        if state.review_in:  # only a held alarm has a review ahead
            block = block.part(slice(state.review_in))
        length = len(block.values)
        before = self._capture(with_generator=block.residuals is None) if length > 1 else []
        outcome, cleared, fired = self._run(block, skipped)
        if 0 <= fired < length - 1:
            for stage, captured in before:
                reinstate(stage, captured)
            outcome, cleared, _ = self._run(block.part(slice(fired + 1)), skipped)
        self._follow_up(outcome, offset, cleared, fired)
        if fired < 0 and length == self._stride:
            self._stride *= 2
        return outcome

    def _follow_up(self, outcome: Outcome, offset: int, cleared: int, fired: int) -> None:
        if cleared >= 0:
            outcome.transitions.append(Clear(offset + cleared))
        if fired >= 0:
            limit = self.threshold if outcome.thresholds is None else outcome.thresholds[fired]
            statistic, change = float(outcome.statistics[fired]), self.rule.change()
            outcome.transitions.append(
                Alarm(offset + fired, statistic, float(limit), change, outcome.weight)
            )
            self._react(change, outcome.residuals[fired])
            self._stride = _SHORTEST_STRIDE
        elif self._latch.state.review_in:
            is_high = not self.rule.recovers and outcome.statistics[-1] > self.threshold
            if self._latch.needs_fresh_evidence(len(outcome.statistics), may_be_wound_up=is_high):
                self.rule.restart()

    def _generate(self, values: FloatArray) -> FloatArray:
        residuals = self.generator.process(values)
        if residuals.shape != (len(values), self._size):
            raise _wrong_shape(self.generator, residuals, (len(values), self._size))
        return residuals

    def _run(self, block: Block, skipped: bool) -> tuple[Outcome, int, int]:
        (values, weights, residuals), rule = block, self.rule
        length = len(values)
        if residuals is None:
            residuals = np.full((length, self._size), np.nan) if skipped else self._generate(values)
            residuals = residuals if weights is None else residuals * weights
        if self.adapts:
            self._adaptation.apply(residuals)
        judged, trust = self._clip(residuals) if self._clips else residuals, None
        if self.model_error is not None:
            judged = judged * (trust := self.model_error.weights(values))
        statistics = rule.process(judged)
        if statistics.shape != (length,):
            raise _wrong_shape(rule, statistics, (length,))
        thresholds = rule.thresholds(self.threshold)
        outcome = Outcome(residuals, statistics, thresholds, [], trust=trust)
        levels = statistics if thresholds is None else statistics - thresholds + self.threshold
        if length == 1 and not self._latch.state.review_in and not levels.item() > self.threshold:
            return outcome, -1, -1
        cleared, fired = self._latch.scan(levels, residuals, self.threshold, self.clear_below)
        if fired >= 0 and weights is not None:
            outcome.weight = float(weights[fired, np.nan_to_num(residuals[fired] ** 2).argmax()])
        return outcome, cleared, fired

    def _react(self, change: Change, residual: FloatArray) -> None:
        self.generator.on_alarm(change, adapt=self.adapts)
        if self.adapts and self.generator.residual.scale == "standard":
            self._adaptation.begin()
        if self.holds:
            self._latch.hold(residual, int(change.age), rule_recovers=self.rule.recovers)
        else:
            self.rule.restart()

    def _capture(self, *, with_generator: bool) -> list[tuple[State, dict[str, Any]]]:
        states = self.states()
        if not with_generator:
            del states["residual"]
        return [(state, capture(state)) for state in states.values()]

    def _join(self, pieces: list[Outcome], residuals: FloatArray | None) -> Outcome:
        thresholds, trusts = None, [piece.trust for piece in pieces if piece.trust is not None]
        if any(piece.thresholds is not None for piece in pieces):
            thresholds = np.concatenate([self._thresholds_of(piece) for piece in pieces])
        return Outcome(
            np.concatenate([own.residuals for own in pieces]) if residuals is None else residuals,
            np.concatenate([piece.statistics for piece in pieces]),
            thresholds,
            [transition for piece in pieces for transition in piece.transitions],
            trust=np.concatenate(trusts) if trusts else None,
        )

    def _thresholds_of(self, outcome: Outcome) -> FloatArray:
        if outcome.thresholds is None:
            return np.broadcast_to(self.threshold, len(outcome.statistics))
        return outcome.thresholds


def _wrong_shape(stage: object, found: FloatArray, wanted: tuple[int, ...]) -> PluginError:
    return PluginError(f"{type(stage).__name__}.process gave shape {found.shape}, not {wanted}")
