"""Noticing that the inputs have left the healthy record.

A slow output can seldom be shown to be unrelated to an input. On one that only ever moves smoothly,
a sudden jump still shows, which is what `pace` is for.
"""

from typing import Any

import numpy as np

from fdi.contracts import (
    ConfigError,
    FloatArray,
    IntArray,
    Matrix,
    Preprocessor,
    Rows,
    Vector,
    compiled,
    independent_levels,
    matrix,
    vector,
)

_TOLERANCE = 0.05
# Outside the record, an output may move by this many of its standard deviations for each of the
# input's. It is steep, since nothing says that the plant keeps its slope there.
_UNKNOWN_SLOPE = 4.0
_MEMORY, _NEGLIGIBLE = 100.0, 0.005
_BINS, _UNRELATED, _MOST_ROWS = 8, 0.25, 100_000


class InputRange(Preprocessor):
    """Trusts a learned model less where an input, or the inputs together, leave the healthy range.

        an output's added uncertainty = 4 σ(output) · (distance beyond the range) / σ(input)

    The range is that of the healthy data plus 5% at each end, for each input and along their
    principal axes. Leaving it raises one `unfamiliar` event that names the input. Only the outputs
    that may depend on that input are affected, and they recover within some hundred samples of its
    return.
    """

    kind = "input_range"
    strict_state = True
    same_in_blocks = True
    is_guard = True
    is_for_learned_models = True

    class Options(Preprocessor.Options):
        enabled: bool = True
        """False turns it off."""
        axes: Matrix | None = None
        """Directions × inputs: each input, then any principal axes. `fit` learns them."""
        low: Vector | None = None
        """The least familiar value along each direction."""
        high: Vector | None = None
        """The greatest familiar value along each direction."""
        slopes: Matrix | None = None
        """Directions × outputs: the uncertainty that each unit beyond the range adds."""
        pace: Vector | None = None
        """Each output's largest healthy step in one sample, in standard deviations, up to 1."""

    options: Options

    def learn(self, healthy: Rows) -> dict[str, Any]:
        k = len(self.plant.inputs)
        if not k or not self.options.enabled or self.options.axes is not None:
            return {}
        readings = healthy.values if healthy.readings is None else healthy.readings
        inputs, outputs = readings[:, :k], healthy.values[:, k:]
        if np.isnan(inputs).all(axis=0).any():
            return {}
        std = _spreads(inputs)
        axes, complete = np.eye(k), inputs[~np.isnan(inputs).any(axis=1)] / std
        if k > 1 and len(complete) > 10 * k:
            moving = np.ptp(complete, axis=0) > 0
            principal = np.zeros((int(moving.sum()), k))
            if len(principal) > 1:
                principal[:, moving] = np.linalg.eigh(np.cov(complete[:, moving].T))[1].T
                axes = np.vstack([axes, principal])
        along = _along(inputs, axes / std)
        low, high = np.nanmin(along, axis=0), np.nanmax(along, axis=0)
        margin = _TOLERANCE * np.maximum(high - low, 1)
        every = len(inputs) // _MOST_ROWS + 1
        depends = np.array([_may_depend(outputs[::every], u[::every]) for u in inputs.T])
        slopes = _UNKNOWN_SLOPE * _spreads(outputs) * ((np.abs(axes) > 0.1) @ depends)
        steps = np.fmax.reduce(np.abs(np.diff(outputs, axis=0)), initial=0)
        pace = np.where(steps > 0, np.minimum(steps / _spreads(outputs), 1), 1)
        limits = {"axes": axes / std, "low": low - margin, "high": high + margin}
        return limits | {"slopes": slopes, "pace": pace}

    def setup(self) -> None:
        options, k = self.options, len(self.plant.inputs)
        self.is_idle = not (options.enabled and options.axes)
        if self.is_idle:
            return
        n, m = len(options.axes or ()), len(self.plant.outputs)
        self._axes = matrix("axes", options.axes or [], (n, k), "directions × inputs")
        if n < k or not np.diag(self._axes).all():
            raise ConfigError("must begin with a direction for each input", "axes")
        self._low = vector("low", options.low, n, "direction")
        self._high = vector("high", options.high, n, "direction")
        self._slopes = matrix("slopes", options.slopes or [], (n, m), "directions × outputs")
        self._pace = vector("pace", options.pace or [1] * m, m, "output")
        self._culprits = np.abs(self._axes / np.abs(self._axes).max(axis=0)).argmax(axis=1)
        self.state.directions, self.state.calm_for = np.zeros((n, 3)), np.full(1, _MEMORY)

    def process(self, rows: Rows) -> None:
        if self.is_idle:
            return
        uncertainty = np.zeros((len(rows.values), len(self.plant.outputs)))
        began = np.full(len(uncertainty), -1)
        limits, state = (self._axes, self._low, self._high, self._slopes), self.state
        if _follow(rows.values, *limits, state.directions, state.calm_for, uncertainty, began):
            rows.widen(uncertainty, self._pace)
            rows.unfamiliar = uncertainty.max(axis=1) > 0
            for row in np.flatnonzero(began >= 0).tolist():
                name = self.plant.inputs[self._culprits[began[row]]]
                rows.problems.append((row, name, "unfamiliar"))


def _spreads(values: FloatArray) -> FloatArray:
    """Standard deviations. For a constant, a tenth of its value."""
    present = ~np.isnan(values)
    spreads = np.ones(values.shape[1])
    for i in np.flatnonzero(present.any(axis=0)):
        readings = values[present[:, i], i]
        spreads[i] = readings.std() if np.ptp(readings) > 0 else abs(readings[0]) / 10 or 0.1
    return spreads


def _along(inputs: FloatArray, axes: FloatArray) -> FloatArray:
    """NaN only along the directions in which a missing input has a part."""
    along = np.nan_to_num(inputs) @ axes.T
    return np.where(np.isnan(inputs) @ (axes != 0).T, np.nan, along)


def _may_depend(outputs: FloatArray, source: FloatArray) -> list[bool]:
    """False for the outputs that the record shows to have nothing to do with this input."""
    from scipy.signal import lfilter

    known = source[~np.isnan(source)]
    if not len(known) or np.ptp(known) == 0:
        return [True] * outputs.shape[1]
    centred = np.nan_to_num(source - known.mean())
    drivers = [lfilter([1 / memory], [1, 1 / memory - 1], centred) for memory in (1, 8, 64)]
    bins = [np.digitize(u, np.quantile(u, np.linspace(0, 1, _BINS + 1)[1:-1])) for u in drivers]
    verdicts = []
    for column in outputs.T:
        readings = column[seen := ~np.isnan(column)]
        if len(readings) < 2 or np.ptp(readings) == 0:
            verdicts.append(False)
            continue
        scaled = (readings - readings.mean()) / readings.std()
        explained = max(_explained(scaled, own[seen]) for own in bins)
        verdicts.append(np.sqrt(explained) + 2 / np.sqrt(independent_levels(readings)) > _UNRELATED)
    return verdicts


def _explained(scaled: FloatArray, bins: IntArray) -> float:
    """The squared correlation ratio."""
    sums, counts = np.bincount(bins, scaled), np.bincount(bins)
    return float(np.sum(sums**2 / np.maximum(counts, 1)) / len(scaled))


@compiled
def _follow(
    values: FloatArray,
    axes: FloatArray,
    low: FloatArray,
    high: FloatArray,
    slopes: FloatArray,
    directions: FloatArray,
    calm_for: FloatArray,
    uncertainty: FloatArray,
    began: IntArray,
) -> bool:
    """Fill in the uncertainty, and the direction in which each episode began. True if any."""
    is_eventful, k = False, axes.shape[1]
    scaled, shares = np.empty((2, k)), np.empty(axes.shape)
    for d in range(len(axes)):
        for j in range(k):
            shares[d, j] = axes[d, j] / axes[j, j]
    lingering, latest, absent = directions[:, 0], directions[:, 1], directions[:, 2]
    for t in range(len(values)):
        calm_for[0] += 1
        for j in range(k):
            own = scaled[0, j] = axes[j, j] * values[t, j]
            # An input that is out by itself casts no more doubt on the other inputs' outputs.
            scaled[1, j] = own if np.isnan(own) else min(max(own, low[j]), high[j])
        for d in range(len(axes)):
            along, which = 0.0, int(d >= k)
            for j in range(k):
                term = shares[d, j] * scaled[which, j]
                along += term if shares[d, j] else 0.0
            absent[d] = absent[d] + 1 if np.isnan(along) else 0
            if not absent[d]:
                latest[d] = max(along - high[d], low[d] - along, 0.0)
            # A transmitter may fail high and then die, which must not blind the monitors for good.
            excess = latest[d] if absent[d] <= _MEMORY else 0.0
            # One wild reading must not blind the monitors for long.
            lingering[d] += (min(excess, 10.0) - lingering[d]) / _MEMORY
            if not excess and lingering[d] < _NEGLIGIBLE:
                lingering[d] = 0.0
                continue
            if calm_for[0] > _MEMORY:
                began[t] = d
            calm_for[0], is_eventful = 0, True
            for i in range(slopes.shape[1]):
                uncertainty[t, i] = max(uncertainty[t, i], max(excess, lingering[d]) * slopes[d, i])
    return is_eventful
