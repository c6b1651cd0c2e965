"""Noticing that a monitor gets readings and cannot judge them, so that silence means healthy."""

import math
from functools import partial
from numbers import Integral

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray, IntArray
from fdi._util.jit import compiled
from fdi.contracts import Call, DecisionRule, ResidualGenerator, State
from fdi.monitors.monitor import Outcome

PATIENCE = 120
"""Readings in a row that may go unjudged, beyond the `warm_up` of generator and rule."""
_LEAST_TRUST = 0.2


class BlindWatch:
    """Follows each output if the residual has one component for each, and else the whole.

    A residual or a statistic of NaN is unjudged. So is a Gaussian residual of exactly 0 for a
    reading that has moved, which is what a filter gives while it knows nothing. So is a row in
    which an uncertain model leaves the rule less than a fifth of the residual.
    """

    def __init__(self, generator: ResidualGenerator, rule: DecisionRule) -> None:
        outputs, residual = generator.plant.outputs, generator.residual
        self._is_by_output, self._first = residual.names == outputs, len(generator.plant.inputs)
        self._names = outputs if self._is_by_output else (None,)
        self._nothing = 0.0 if residual.gaussian else math.nan
        # A plugin that is older than the attribute may use its name for something else.
        waits = (own for own in (generator.warm_up, rule.warm_up) if isinstance(own, Integral))
        self._limit, size = PATIENCE + int(sum(waits)), len(self._names)
        self.state = State(unjudged=np.zeros(size), last=np.zeros(size), is_counting=False)
        self.blind_rows: BoolArray | None = None
        """Those of the last block that were within an episode, if any were."""

    def inspect(
        self, values: FloatArray, steps: FloatArray | None, outcome: Outcome
    ) -> list[tuple[int, str | None]]:
        """The row and the output of each episode that begins."""
        state, residuals, statistics = self.state, outcome.residuals, outcome.statistics
        self.blind_rows = None
        if outcome.trust is not None:
            statistics = np.where(outcome.trust[:, 0] < _LEAST_TRUST, np.nan, statistics)
        if not state.is_counting and _are_judged(residuals, statistics, self._nothing):
            return []
        readings = values[:, self._first :]
        if steps is not None:
            readings = np.where(steps[:, None] == 0, np.nan, readings)
        if not self._is_by_output:
            readings, residuals = (_any_of_each_row(own) for own in (readings, np.abs(residuals)))
        began, self.blind_rows = np.zeros(readings.shape, bool), np.zeros(len(values), bool)
        state.is_counting, is_news = _count(
            np.ascontiguousarray(readings),
            residuals,
            statistics,
            self._nothing,
            self._limit,
            state.unjudged,
            state.last,
            began,
            self.blind_rows,
        )
        places = np.argwhere(began).tolist() if is_news else []
        return [(row, self._names[i]) for row, i in places]

    def compiled_step(
        self,
        row: FloatArray,
        residuals: FloatArray,
        statistic: FloatArray,
        threshold: float,
        is_odd: IntArray,
        *,
        counts: bool,
    ) -> Call | None:
        """It also flags an alarm. Unless it `counts` unjudged readings, it flags the first."""
        state = self.state
        if not self._is_by_output or (state.is_counting and not counts):
            return None
        state.is_counting = counts
        limits = threshold, self._nothing, self._limit if counts else 0
        arrays = state.unjudged, state.last, is_odd
        return partial(_count_one, row, residuals, statistic, *limits, *arrays)


def _any_of_each_row(values: FloatArray) -> FloatArray:
    """One column, which is NaN only where all are."""
    return np.asarray(np.fmax.reduce(values, axis=1, keepdims=True))


@compiled
def _are_judged(residuals: FloatArray, statistics: FloatArray, nothing: float) -> bool:
    """Whether the last row is, and so many before it that no episode fits between them."""
    for t in range(len(residuals) - 1, -1, -PATIENCE):
        for i in range(residuals.shape[1]):
            if np.isnan(residuals[t, i] + statistics[t]) or residuals[t, i] == nothing:
                return False
    return True


@compiled
def _count(
    readings: FloatArray,
    residuals: FloatArray,
    statistics: FloatArray,
    nothing: float,
    limit: int,
    unjudged: FloatArray,
    last: FloatArray,
    began: BoolArray,
    is_blind: BoolArray,
) -> tuple[bool, bool]:
    """Returns whether any count is running, and whether any episode is."""
    is_news = False
    for t in range(len(readings)):
        is_judged, blind = not np.isnan(statistics[t]), 0
        for i in range(len(unjudged)):  # with no branch, so that it vectorises
            reading, residual = readings[t, i], residuals[t, i]
            is_lost = np.isnan(residual) | (not is_judged)
            keeps = is_lost | (residual == nothing)
            counts = keeps & (not np.isnan(reading)) & (is_lost | (reading != last[i]))
            count, before = unjudged[i] * keeps + counts, last[i] * keeps
            unjudged[i], last[i] = count, reading if counts else before
            blind += count >= limit
            began[t, i] = counts & (count == limit)
        is_blind[t] = blind > 0
        is_news |= blind > 0
    return bool(unjudged.any()), is_news


@compiled
def _count_one(
    row: FloatArray,
    residuals: FloatArray,
    statistic: FloatArray,
    threshold: float,
    nothing: float,
    limit: int,
    unjudged: FloatArray,
    last: FloatArray,
    is_odd: IntArray,
) -> None:
    is_odd[0] |= not statistic[0] <= threshold
    for i in range(len(unjudged)):
        reading = row[0, i - len(unjudged)]
        is_odd[0] |= np.isnan(residuals[0, i])
        if residuals[0, i] == nothing:
            unjudged[i], last[i] = unjudged[i] + (reading != last[i]), reading
            is_odd[0] |= unjudged[i] >= limit
        else:
            unjudged[i] = last[i] = 0
