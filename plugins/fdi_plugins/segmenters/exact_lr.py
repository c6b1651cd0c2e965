"""Changes between two known models, with a Kalman filter for every candidate.

As in `fdi simulate`, a change to the state equation at sample k first shows in the outputs at
k + 1. Tsampourakis and Elvira call that change k + 1.
"""

from copy import copy

import numpy as np

from fdi.contracts import ConfigError, FloatArray, State
from fdi_plugins.numerics.kalman.filter import covariance_factor, unsettle
from fdi_plugins.numerics.kalman.predictive_density import DensityFilter
from fdi_plugins.segmenters.approximate_lr import ApproximateLr, sums_to_end

_CHECK_EVERY = 64
_MERGED = 1e-10
_ROUNDING = 1e-13


class ExactLr(ApproximateLr):
    """The exact log-likelihood ratio of a change to a known model with the same states.

        λ(k) = Σ log p⁽ᵏ⁾(y(t) | the past) − log p₀(y(t) | the past),  over t ≥ k

    The filter of candidate k takes over the nominal one's state (Tsampourakis and Elvira,
    equation 5): the alternative gives output k and the step that follows it. It is followed until
    it has merged with the alternative's own filter, so the cost is O(T²) only where they never do.
    Several changes are found by the approximate ratio, then placed and scored by the exact one.
    """

    kind = "exact_lr"

    def setup(self) -> None:
        super().setup()
        before, after = (each.system.n_states for each in self._filters)
        if before != after:
            raise ConfigError(
                f"has {after} states and the model {before}, so the state cannot carry over a "
                "change; use approximate_lr",
                "alternative",
            )
        nominal, alternative = self._filters
        self._whole = _ratios(nominal, alternative, self._first_state(nominal), self.values)

    def curve(self, start: int, stop: int) -> FloatArray:
        nominal, alternative = self._filters
        if (start, stop) == (0, len(self.values)):
            return self._whole
        state = self._first_state(nominal)
        nominal.run(state, self.values[:start])
        return _ratios(nominal, alternative, state, self.values[start:stop])

    def locate(self, count: int | None, penalty: float) -> list[tuple[int, float]]:
        rows = [row for row, _ in super().locate(count, penalty)]
        if len(rows) <= 1:
            scores = np.fmax(self._whole, -np.inf)
            is_supported = scores.max() > (penalty if count is None else -np.inf)
            return [(int(scores.argmax()), float(scores.max()))] if is_supported else []

        before, after = self._filters
        found, start, state = list[tuple[int, float]](), 0, self._first_state(before)
        for stop in [*rows[1:], len(self.values)]:
            scores = np.fmax(_ratios(before, after, state, self.values[start:stop]), -np.inf)
            if found:
                scores[0] = -np.inf  # that row is the last change
            row = start + int(scores.argmax())
            found.append((row, float(scores.max())))
            before.run(state, self.values[start:row])
            state, start, before, after = _handed_to(after, state), row, after, before
        return found


def _ratios(
    before: DensityFilter, after: DensityFilter, first: State, values: FloatArray
) -> FloatArray:
    """λ(k) for each row of `values`, where `first` is the state of `before` at the first."""
    unchanged = before.run(_copy(first), values)
    # The candidate at the first row is the one that all later ones merge with.
    leader, densities, checkpoints = _handed_to(after, first), [], []
    for start in range(0, len(values), _CHECK_EVERY):
        densities.append(after.run(leader, values[start : start + _CHECK_EVERY]))
        checkpoints.append(_copy(leader))
    increments = np.concatenate(densities) - unchanged
    tails = np.append(sums_to_end(np.nan_to_num(increments)), 0.0)

    ratios, state, reach = np.full(len(values), np.nan), _copy(first), 0
    for k in range(len(values)):
        if not np.isnan(increments[k]):
            candidate, t, total = _handed_to(after, state), k, 0.0
            # Neighbours take about as long to merge, so begin with the last one's reach.
            check = own = k // _CHECK_EVERY
            check += reach
            while True:
                stop = min((check + 1) * _CHECK_EVERY, len(values))
                total += np.nansum(after.run(candidate, values[t:stop]) - unchanged[t:stop])
                t = stop
                if t == len(values) or _have_merged(candidate, checkpoints[check], after):
                    break
                check += 1 + (check - own) // 4
            ratios[k] = total + tails[t]
            reach = (check - own) // (2 if k % _CHECK_EVERY == 0 else 1)
        before.run(state, values[k : k + 1])
    return ratios


def _copy(state: State) -> State:
    return State(**{name: copy(value) for name, value in vars(state).items()})


def _handed_to(successor: DensityFilter, state: State) -> State:
    state = _copy(state)
    state.operating_point = np.concatenate([successor.system.u0, successor.system.y0])
    unsettle(state, covariance_factor(state))
    return state


def _have_merged(one: State, other: State, of: DensityFilter) -> bool:
    scale = of.steady.scale
    if (np.abs(one.x - other.x) > _MERGED * scale + _ROUNDING * np.abs(other.x)).any():
        return False
    if one.settled and other.settled and not (one.rank or other.rank):
        return True
    first, second = covariance_factor(one), covariance_factor(other)
    apart = first @ first.T - second @ second.T
    return bool((np.abs(apart) <= _MERGED * np.outer(scale, scale)).all())
