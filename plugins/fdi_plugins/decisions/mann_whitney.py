"""The Mann-Whitney rank test of the latest samples against earlier ones.

The false-alarm rate holds for independent residuals of any distribution. Ties make it lower.
"""

from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import Change, DecisionRule, FloatArray, IntArray, Matrix, compiled, matrix
from fdi_plugins.numerics.counts import are_counts

_SEEN, _STORED, _AGE, _CLOCK = range(4)
_FEWEST_REFERENCES, _QUANTILES = 20, 100


class MannWhitney(DecisionRule):
    """A shift of level, from ranks alone, so that heavy tails and skew raise no more false alarms.

        g = max over k ≤ window of  U² / (2 k m (k + m + 1) / 3),    U = Σ Σ sign(z − r)

    The sums are over the last k residuals z and the m references r, which are the residuals before
    the window. So g is half the squared Mann-Whitney statistic at the likeliest onset, in the worst
    component. No one sample can raise an alarm, however large. While g is above the threshold of a
    held alarm the references stay as they are, so a lasting fault keeps it up.

    Mann and Whitney (1947); section 10 of Basseville (1988).

    >>> import fdi
    >>> rule = {"kind": "mann_whitney", "threshold": 9}
    >>> detector = fdi.load({"signals": {"outputs": ["y"]}, "monitors": [{"decision": rule}]})
    >>> record = np.random.default_rng(0).standard_cauchy(400) + np.repeat([0, 20], 200)
    >>> [alarm.onset_index for alarm in detector.run(record).alarms]
    [200]
    """

    kind = "mann_whitney"
    strict_state = True
    same_in_blocks = True
    accepts = ("standard", "llr", "raw")
    recovers = True

    class Options(DecisionRule.Options):
        window: int = Field(50, ge=10, le=10_000)
        """How many of the latest samples are tried as the onset."""
        reference: int = Field(500, ge=_QUANTILES, le=100_000)
        """How many samples before the window they are ranked among."""
        quantiles: Matrix | None = None
        """Components × 100 healthy quantiles, as the first references. `fit` learns them. Without
        them, the first `window` + 20 samples are taken as healthy and give no statistic."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.quantiles is not None or np.isnan(healthy).all(axis=0).any():
            return {}
        levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        return {"quantiles": np.nanquantile(healthy, levels, axis=0).T}

    def setup(self) -> None:
        options, state, size = self.options, self.state, self.residual.size
        state.references = np.zeros((size, options.reference))
        # For each place in the window: the residual, its Σ sign, and when it came.
        state.windows = np.zeros((size, 3, options.window))
        state.counters = np.zeros((size, 4), dtype=np.int64)
        state.latest = np.zeros(size)
        state.declare("windows", valid=lambda saved: are_counts(saved.windows[:, 2]))
        self.warm_up = options.window + _FEWEST_REFERENCES
        if options.quantiles is not None:
            given = matrix("quantiles", options.quantiles, (size, _QUANTILES), "components × 100")
            # Spread out, so that those left are a fair sample as the oldest are replaced.
            state.references[:, :_QUANTILES] = given[:, np.arange(_QUANTILES) * 61 % _QUANTILES]
            state.counters[:, _STORED], self.warm_up = _QUANTILES, 0

    def process(self, residuals: FloatArray) -> FloatArray:
        state, statistics = self.state, np.full(len(residuals), np.nan)
        memory = state.references, state.windows, state.counters, state.latest
        _rank(residuals, self.held_threshold, *memory, statistics)
        return statistics

    def change(self) -> Change:
        worst = int(self.state.latest.argmax())
        return Change(age=int(self.state.counters[worst, _AGE]), component=worst)

    def clear_below(self, threshold: float) -> float:
        return threshold / 2


@compiled
def _rank(
    residuals: FloatArray,
    held_threshold: float,
    references: FloatArray,
    windows: FloatArray,
    counters: IntArray,
    latest: FloatArray,
    statistics: FloatArray,
) -> None:
    room, window = references.shape[1], windows.shape[2]
    for i in range(residuals.shape[1]):
        own, values, signs, times = references[i], windows[i, 0], windows[i, 1], windows[i, 2]
        seen, stored, clock = counters[i, _SEEN], counters[i, _STORED], counters[i, _CLOCK]
        for t in range(len(residuals)):
            z, clock = residuals[t, i], clock + 1
            counters[i, _AGE] += 1
            if np.isnan(z):
                continue
            place = seen % window
            if seen >= window and latest[i] <= held_threshold:
                new, old, is_full = values[place], own[stored % room], stored >= room
                for j in range(window):
                    x = values[j]
                    signs[j] += (
                        int(x > new) - int(x < new) - is_full * (int(x > old) - int(x < old))
                    )
                own[stored % room] = new
                stored += 1
            m, total = min(stored, room), 0
            for j in range(m):
                total += int(z > own[j]) - int(z < own[j])
            values[place], signs[place], times[place] = z, total, clock
            seen += 1
            if m < _FEWEST_REFERENCES:
                continue
            best, u, onset = 0.0, 0.0, place
            for k in range(1, min(seen, window) + 1):
                u += signs[place - k + 1]  # a negative index wraps round
                ratio = 1.5 * u * u / (k * m * (k + m + 1))
                if ratio > best:
                    best, onset = ratio, place - k + 1
            latest[i], counters[i, _AGE] = best, clock - times[onset]
            if not statistics[t] > best:
                statistics[t] = best
        counters[i, _SEEN], counters[i, _STORED], counters[i, _CLOCK] = seen, stored, clock
