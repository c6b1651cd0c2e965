"""Adaptive thresholds, for a model whose gains and time constants are off by a stated share.

Such errors shift the residual by as much as that share of what the inputs do to it: b. If a lasting
shift of b* is the least that would set the rule off, dividing the residual by 1 + b/b* keeps the
false alarms within their budget. For `chi2` and `glr` that is the triangle inequality, and the same
as raising the threshold by (1 + b/b*)².
"""

from collections.abc import Callable

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.jit import compiled
from fdi.contracts import DecisionRule, Fault, Plant, Residual, State
from fdi.errors import ConfigError
from fdi.models.riccati import spectral_radius

_LONGEST_RESPONSE, _NEGLIGIBLE = 2048, 0.01
_HEALTHY_RUN, _SHIFTED_RUN = 10_000, 300
_SHIFTS = 2.0 ** np.arange(-6, 6, 0.25)
_MOST_DIRECTIONS = 8


class ModelError:
    def __init__(
        self, share: float, plant: Plant, residual: Residual, rule: Callable[[], DecisionRule]
    ) -> None:
        if plant.model is None or not plant.inputs:
            raise _refusal("needs a model with inputs")
        if residual.scale != "standard" or residual.signatures is None:
            raise _refusal("needs residuals whose response to the inputs is known, as `kalman`'s")
        self._rest = plant.model.usual_inputs()
        by_input, by_output = _responses(plant, residual)
        self._scale = share / _least_shift(rule, residual.size)
        length = _settling(np.concatenate([by_input, *by_output]))
        self._by_input, self._by_output = (
            np.ascontiguousarray(np.diff(steps[..., :length, :], axis=-2, prepend=0.0))
            for steps in (by_input, by_output)
        )
        # An error of phase outlasts the response that it is a share of.
        self._fading = _NEGLIGIBLE ** (1 / length)
        self.state = State(recent=np.full((length, len(self._rest)), np.nan), bound=np.zeros(1))

    def weights(self, values: FloatArray) -> FloatArray:
        """A column of what is left of each row's residual."""
        state, moves = self.state, values[:, : len(self._rest)] - self._rest
        rows = np.vstack([state.recent, moves])
        bounds = _bounds(rows, self._by_input, self._by_output, self._fading, state.bound)
        state.recent = rows[len(moves) :].copy()
        return 1 / (1 + self._scale * bounds[:, None])


def _refusal(problem: str) -> ConfigError:
    return ConfigError(problem, "model_uncertainty", is_full_key=True)


def _responses(plant: Plant, residual: Residual) -> tuple[FloatArray, FloatArray]:
    """The residual's response to a step of each input, were the model's gain off by 100%.

    The error is at that input (inputs × lags × size), or at one output (outputs × inputs × …).
    """
    assert residual.signatures is not None
    system, k = plant.system, len(plant.inputs)
    none = np.zeros(system.n_states), np.zeros(system.n_outputs)
    biases = [Fault("", unit, *none) for unit in np.eye(k)]
    by_input = residual.signatures(biases, _LONGEST_RESPONSE)
    if spectral_radius(system.A) >= 1 - 1e-9:  # its outputs have no bounded share
        return by_input, np.zeros((0, *by_input.shape))
    from scipy.signal import fftconvolve

    rest, start = np.tile(system.u0, (_LONGEST_RESPONSE, 1)), np.zeros(system.n_states)
    moved = np.array([system.simulate(rest + unit, [], start, None)[0] for unit in np.eye(k)])
    changes = np.diff(moved - system.y0, axis=1, prepend=0.0).transpose(2, 0, 1)
    sensors = residual.signatures(plant.sensor_biases(), _LONGEST_RESPONSE)
    by_output = fftconvolve(changes[..., None], sensors[:, None], axes=2)
    return by_input, by_output[:, :, :_LONGEST_RESPONSE]


def _settling(steps: FloatArray) -> int:
    apart = np.linalg.norm(steps - steps[:, -1:], axis=2)
    peaks = np.linalg.norm(steps, axis=2).max(axis=1, keepdims=True)
    return int(np.flatnonzero((apart > _NEGLIGIBLE * peaks).any(axis=0)).max(initial=0)) + 2


def _least_shift(rule: Callable[[], DecisionRule], size: int) -> float:
    """The least lasting shift that, with no noise, takes a rule as high as healthy noise does."""
    rng = np.random.default_rng(0)
    level = np.nanmax(rule().process(rng.standard_normal((_HEALTHY_RUN, size))))
    directions = np.vstack([np.eye(size)[:_MOST_DIRECTIONS], np.full(size, size**-0.5)])
    for shift in _SHIFTS.tolist():
        for direction in (*directions, *-directions):
            if np.any(rule().process(np.tile(shift * direction, (_SHIFTED_RUN, 1))) > level):
                return float(shift / 2**0.25)
    return float(_SHIFTS[-1])


@compiled
def _bounds(
    rows: FloatArray, by_input: FloatArray, by_output: FloatArray, fading: float, last: FloatArray
) -> FloatArray:
    """`rows` start with as many past ones as there are lags. Gaps in them are filled in place."""
    k, lags, _ = by_input.shape
    bounds = np.empty(len(rows) - lags)
    for t in range(lags, len(rows)):
        for j in range(k):
            if np.isnan(rows[t, j]):
                rows[t, j] = rows[t - 1, j]
            elif np.isnan(rows[t - 1, j]):  # an input's first value is taken to have lasted
                rows[t - lags : t, j] = rows[t, j]
        at_inputs = at_outputs = 0.0
        for j in range(k):
            at_inputs += _norm(rows[t - lags + 1 : t + 1, j : j + 1], by_input[j : j + 1])
        for taps in by_output:
            at_outputs += _norm(rows[t - lags + 1 : t + 1], taps)
        bounds[t - lags] = last[0] = max(at_inputs, at_outputs, fading * last[0])
    return bounds


@compiled
def _norm(recent: FloatArray, taps: FloatArray) -> float:
    """The length of the response to these inputs, through taps of inputs × lags × size."""
    squares = 0.0
    for component in range(taps.shape[2]):
        total = 0.0
        for j in range(len(taps)):
            if not np.isnan(recent[-1, j]):
                for lag in range(len(recent)):
                    total += taps[j, lag, component] * recent[-1 - lag, j]
        squares += total**2
    return float(np.sqrt(squares))
