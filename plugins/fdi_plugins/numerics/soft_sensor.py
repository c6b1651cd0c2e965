"""What the generators share that predict each output from the other signals."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np

from fdi.contracts import (
    BoolArray,
    ConfigError,
    DataError,
    Fault,
    FloatArray,
    Matrix,
    Options,
    Residual,
    ResidualGenerator,
    Vector,
    compiled,
    matrix,
    row_product,
    survey,
    vector,
)
from fdi_plugins.numerics.identification import features
from fdi_plugins.numerics.identification.features import KNOTS, MEMORIES, Features

# No relation is trusted to finer than this share of a tag's spread, or of a constant's value.
_FINEST, _FINEST_OF_A_CONSTANT = 3e-3, 5e-4
_BAND, _LEAST_BAND, _RIVAL = 0.998, 3.0, 0.8
# The error of a stale reading lasts, so it does not average out in a rule as noise does.
_LASTING, _DEAD_AFTER = 6.0, 3
# At the start the lags are unknown, and may be off by this many times their usual effect.
_UNSETTLED, _SETTLED_AFTER = 3.0, 40 * MEMORIES[-1]
_MOST_PATTERNS = 64


class Scaling(Options):
    """Each signal as the healthy data show it."""

    mean: Vector
    """In its own units."""
    std: Vector
    """In its own units. All that follows is in these standard deviations."""
    knots: Matrix
    """Rows for the lowest reading, the quartiles, and the highest."""
    step: Vector
    """The root mean square change from one row to the next."""
    spacing: Vector
    """How many rows a reading usually has to last."""


class SoftSensor(ResidualGenerator):
    """A subclass writes `_errors` and sets `_slopes` and `_bends`, all on standardised signals."""

    class Options(ResidualGenerator.Options):
        on: Literal["all", "inputs"] = "all"
        """What predicts an output: the inputs and the other outputs, or the inputs alone."""
        scaling: Scaling | None = None
        """Each signal's healthy spread and pace. `fit` learns it."""
        noise: Vector | None = None
        """Each output's held-out error, in its standard deviations. `fit` learns it."""
        band: Vector | None = None
        """The half-width of each output's healthy band, in units of `noise`. `fit` learns it."""

    options: Options
    _slopes: FloatArray
    """Signals × outputs: how a lasting offset of each signal moves each error."""
    _bends: FloatArray
    """Signals × outputs: by how much that slope may be off."""
    _rows_at_a_time = 4096

    def setup(self) -> None:
        options, n, m = self.options, len(self.plant.signals), len(self.plant.outputs)
        if options.scaling is None or options.noise is None:
            raise ConfigError("is required; `fit` can learn it", "noise")
        self._read(options.scaling)
        self._noise = vector("noise", options.noise, m, "output")
        self._band = vector("band", options.band or [_LEAST_BAND] * m, m, "output")
        if min(self._noise.min(), self._std.min()) <= 0:
            raise ConfigError("must be greater than 0, as must each std", "noise")
        self._lag_effect = np.zeros(m)
        self._stand_ins = lru_cache(_MOST_PATTERNS)(self._stand_ins_for)
        features.start(self.state, n)

    def describe(self) -> Residual:
        return Residual(self.plant.outputs, signatures=self._signatures)

    def process(self, values: FloatArray) -> FloatArray:
        errors, spread = self._judge(values)
        _standardise(errors, spread, values)
        return errors

    def expect(self, values: FloatArray) -> FloatArray:
        k = len(self.plant.inputs)
        errors, spread = self._judge(values, held := np.empty_like(values[:, k:]))
        band = spread * self._band
        expected = held - self._without_the_worst(errors, band)
        parts = np.array([expected, expected - band, expected + band])
        return np.hstack(list(parts * self._std[k:] + self._mean[k:]))

    def elapse(self, periods: float) -> None:
        features.elapse(self.state, periods)

    def _errors(self, found: Features) -> FloatArray:
        raise NotImplementedError

    def _without_the_dead(self, errors: FloatArray, is_dead: BoolArray) -> None:
        """As if each output that has stopped coming read what the others predict of it."""
        rows = np.flatnonzero(is_dead.any(axis=1))
        for run in np.split(rows, np.flatnonzero(np.diff(is_dead[rows], axis=0).any(axis=1)) + 1):
            dead, own = np.flatnonzero(is_dead[run[0]]), errors[run]
            errors[run] = own - row_product(own[:, dead], self._stand_ins(tuple(dead.tolist())))

    def _stand_ins_for(self, dead: tuple[int, ...]) -> FloatArray:
        """What each dead output's error takes from every error. Its own becomes its offset."""
        slopes = self._slopes[np.add(len(self.plant.inputs), dead)]
        offsets = np.linalg.pinv(slopes[:, dead], rcond=1e-6)
        taken: FloatArray = offsets @ slopes
        taken[:, dead] = np.eye(len(dead)) - offsets
        return taken

    @cached_property
    def _doubts(self) -> tuple[Any, Any, Any, Any, Any, Any]:
        cross, bends = (np.square(own, order="C") for own in (self._cross_slopes, self._bends))
        return self._spacing, self._step**2, self._noise**2, self._lag_effect**2, cross, bends

    @property
    def _cross_slopes(self) -> FloatArray:
        n, m = self._slopes.shape
        return np.asarray(self._slopes * (1 - np.eye(n, m, k=m - n)))

    def _judge(
        self, values: FloatArray, held: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Each output's error, and the standard deviation that it has when healthy.

        `held` receives the standardised readings that the errors belong to, missing ones filled.
        """
        errors, spread = np.empty((2, len(values), len(self.plant.outputs)))
        is_dead = np.zeros(errors.shape, dtype=bool)
        for first in range(0, len(values), self._rows_at_a_time):
            rows = slice(first, first + self._rows_at_a_time)
            scaled = _scaled(values[rows], self._mean, self._std)
            found = features.features_of(scaled, self._knots, self.state)
            errors[rows] = self._errors(found)
            _fill_spread(found.ages, found.running, *self._doubts, spread[rows], is_dead[rows])
            if held is not None:
                held[rows] = found.values[:, 0, len(self.plant.inputs) :]
        if is_dead.any():
            self._without_the_dead(errors, is_dead)
        return errors, spread

    def _without_the_worst(self, errors: FloatArray, band: FloatArray) -> FloatArray:
        """Where one output's offset explains the errors, the others are not predicted from it.

        A rival that explains them nearly as well keeps its error, or it might follow its own fault.
        """
        slopes = self._slopes[len(self.plant.inputs) :]
        rows = np.flatnonzero((np.abs(errors) > band).any(axis=1))
        scaled, weights = errors[rows] / band[rows], band[rows] ** -2
        energies = weights @ (slopes**2).T
        left = errors[rows] * (errors[rows] * energies - 2 * (errors[rows] * weights) @ slopes.T)
        left = np.where(np.abs(scaled) > 0.5, left, np.inf)
        worst, least = left.argmin(axis=1), left.min(axis=1, keepdims=True, initial=0)
        is_rival = left < _RIVAL * least
        cross = self._cross_slopes[len(self.plant.inputs) :]
        errors[rows] -= errors[rows, worst][:, None] * cross[worst] * ~is_rival
        return errors

    def _signatures(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        """To first order, and once any lags have settled."""
        offsets = np.array([np.append(-fault.input, fault.output) for fault in faults])
        settled = offsets / self._std @ self._slopes / self._noise
        return np.array(
            [np.outer(f.shape(length), s) for f, s in zip(faults, settled, strict=True)]
        )

    def _read(self, scaling: Scaling) -> None:
        n = len(self.plant.signals)
        self._mean, self._std, self._step, self._spacing = (
            vector(f"scaling.{key}", getattr(scaling, key), n, "signal")
            for key in ("mean", "std", "step", "spacing")
        )
        self._knots = matrix("scaling.knots", scaling.knots, (KNOTS + 2, n), "5 × signals")

    def _survey(self, healthy: FloatArray) -> tuple[Scaling, FloatArray]:
        """The scaling, and the least error to allow each output."""
        columns, floors = [], []
        for name, column in zip(self.plant.signals, healthy.T, strict=True):
            rows = np.flatnonzero(~np.isnan(column))
            if len(rows) < 3:
                raise DataError(f"{name!r} has too few healthy values to learn from")
            readings, gaps, traits = column[rows], np.diff(rows), survey(column)
            mean = readings.mean()
            std = (abs(mean) or 1.0) if traits.is_constant else readings.std()
            knots = (np.quantile(readings, np.linspace(0, 1, KNOTS + 2)) - mean) / std
            step = np.sqrt(np.mean(np.diff(readings) ** 2 / gaps)) / std
            columns.append((mean, std, step, np.quantile(gaps, 0.9) - 1, *knots))
            rounding = traits.resolution / std / 2
            floors.append(_FINEST_OF_A_CONSTANT if traits.is_constant else max(rounding, _FINEST))
        mean, std, step, spacing, *knots = np.transpose(columns).tolist()
        scaling = Scaling(mean=mean, std=std, step=step, spacing=spacing, knots=knots)
        return scaling, np.array(floors[len(self.plant.inputs) :])

    def _features(self, healthy: FloatArray) -> tuple[Features, BoolArray]:
        """Of the rows that have an output, and which of their readings are recent enough to use."""
        found = features.features_of((healthy - self._mean) / self._std, self._knots)
        rows = ~np.isnan(healthy[:, len(self.plant.inputs) :]).all(axis=1)
        found = found if rows.all() else Features(*(part[rows] for part in found))
        return found, found.ages <= self._spacing + 1

    @staticmethod
    def _spreads(errors: Sequence[FloatArray], floors: FloatArray) -> dict[str, Any]:
        """The options `noise` and `band`, from each output's held-out errors."""
        noise = np.maximum([np.sqrt(np.mean(own**2)) for own in errors], floors)
        reach = np.array([np.quantile(np.abs(own), _BAND) for own in errors])
        return {"noise": noise, "band": np.maximum(reach / noise, _LEAST_BAND)}


@compiled
def _scaled(values: FloatArray, mean: FloatArray, std: FloatArray) -> FloatArray:
    scaled, weights = np.empty(values.shape), 1 / std
    for t in range(len(values)):
        for j in range(len(mean)):
            scaled[t, j] = (values[t, j] - mean[j]) * weights[j]
    return scaled


@compiled
def _fill_spread(
    ages: FloatArray,
    running: FloatArray,
    spacing: FloatArray,
    steps: FloatArray,
    noise: FloatArray,
    lag_effect: FloatArray,
    cross: FloatArray,
    bends: FloatArray,
    spread: FloatArray,
    is_dead: BoolArray,
) -> None:
    """Stale readings and unsettled lags add to the noise. All the constants come squared."""
    n, m = cross.shape
    for t in range(len(ages)):
        unsettled, stale = 0.0, 0
        if running[t] < _SETTLED_AFTER:
            unsettled = _UNSETTLED * np.exp(-running[t] / MEMORIES[-1])
        for i in range(m):
            spread[t, i] = noise[i] + unsettled**2 * lag_effect[i]
        for j in range(n):
            stale += ages[t, j] > spacing[j]
        for j in range(n if stale else 0):
            overdue = ages[t, j] - spacing[j]
            if overdue > 0:
                on_cross, on_bends = min(overdue * steps[j], 2.0), 0.0
                if j >= n - m and overdue >= _DEAD_AFTER:  # its stand-in has that output's error
                    on_cross, on_bends, is_dead[t, j - n + m] = noise[j - n + m], on_cross, True
                for i in range(m):
                    spread[t, i] += _LASTING**2 * (on_cross * cross[j, i] + on_bends * bends[j, i])
        for i in range(m):
            spread[t, i] = np.sqrt(spread[t, i])


@compiled
def _standardise(errors: FloatArray, spread: FloatArray, values: FloatArray) -> None:
    k = np.uint64(values.shape[1] - errors.shape[1])
    for t in range(len(errors)):
        for i in range(np.uint64(errors.shape[1])):
            errors[t, i] = np.nan if np.isnan(values[t, k + i]) else errors[t, i] / spread[t, i]
