"""Each output's error, given the other signals but not its own past.

For each output `fit` tries six views, from the inputs alone to all signals with curves and lags,
each on four fifths of the record. A bias passes whole into the error, so the view with the smallest
held-out extremes finds the smallest fault. A richer view is taken only if its extremes are a fifth
smaller, and it is better in four of the five stretches.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import (
    ConfigError,
    FloatArray,
    Matrix,
    Options,
    Vector,
    matrix,
    row_product,
    suggest,
    vector,
)
from fdi_plugins.numerics.identification.features import BLOCKS, KNOTS, Features
from fdi_plugins.numerics.identification.soft_sensors import (
    VIEWS,
    Choice,
    Regressions,
    regressions,
    shared_signals,
)
from fdi_plugins.numerics.soft_sensor import SoftSensor

_FEATURES_IN_CACHE = 2**16


class Fit(Options):
    """How one output is predicted."""

    view: str
    """What predicts it, such as "inputs", "all" or "all, curved and lagged"."""
    penalty: float = Field(gt=0)
    """Of the ridge, for each row, on standardised signals."""


class Regression(SoftSensor):
    """Each output less what the inputs and the other outputs predict: a bank of soft sensors.

        zᵢ = (yᵢ − Σ fᵢⱼ(xⱼ)) / σᵢ    over the signals j ≠ i

    The f come from ridge regression, and σ is the error on held-out rows. Each f is a straight
    line, unless those rows show clearly that it pays to bend it at the quartiles of x, or to add
    lags: the means of x over about 6 and 48 samples. A missing output is replaced by its
    prediction. A missing input holds its last value, and σ grows with that value's age.
    """

    kind = "regression"
    strict_state = True
    same_in_blocks = True

    class Options(SoftSensor.Options):
        curves: bool = True
        """Whether `fit` may bend a relation."""
        lags: bool = True
        """Whether `fit` may use the other outputs' past. It may always use the inputs'."""
        fits: dict[str, Fit] | None = None
        """By output, how it is predicted. `fit` chooses."""
        shared: list[str] | None = None
        """The signals that are logged together often enough to predict others. `fit` finds them."""
        weights: Matrix | None = None
        """Outputs × features: what turns the features into errors. `fit` learns them."""
        lag_effect: Vector | None = None
        """How much the lags usually add to each prediction. `fit` learns it."""

    options: Options

    def choose(self, healthy: FloatArray) -> dict[str, Any]:
        options, signals = self.options, self.plant.signals
        if options.weights is not None:
            return {}
        scaling, floors = self._survey(healthy)
        self._read(scaling)
        found, is_fresh = self._features(healthy)
        shared = shared_signals(is_fresh)
        views = [
            name
            for name, view in VIEWS.items()
            if (options.curves or not view.curves)
            and (not view.others or (options.on == "all" and (options.lags or not view.lags)))
        ]
        choices: dict[int, Choice] = {}
        for group in regressions(found, is_fresh, shared, len(self.plant.inputs)):
            choices |= dict(zip(group.targets.tolist(), group.choose(views), strict=True))
        fits = {signals[i]: Fit(view=c.view, penalty=c.penalty) for i, c in sorted(choices.items())}
        chosen = {"scaling": scaling, "fits": fits, "shared": [signals[i] for i in shared]}
        return chosen | self._spreads([c.errors for _, c in sorted(choices.items())], floors)

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.weights is not None:
            return {}
        chosen = self.choose(healthy) if self.options.scaling is None else {}
        options = self.options = self.Options.parse(dict(self.options) | chosen)
        assert options.scaling is not None
        self._read(options.scaling)
        found, is_fresh = self._features(healthy)
        k, n = len(self.plant.inputs), len(self.plant.signals)
        shared = np.array(self.plant.columns(options.shared or (), "shared"), dtype=np.int64)
        weights = np.zeros((n - k, BLOCKS * n + 1))
        for group in regressions(found, is_fresh, shared, k):
            views, penalties = zip(*self._fits_of(group), strict=True)
            weights[group.targets - k] = group.weights(views, penalties)
        behind = found.values[:, 1 + KNOTS :] - found.values[:, :1]
        effects = behind.reshape(len(behind), -1) @ weights[:, (1 + KNOTS) * n : -1].T
        return chosen | {"weights": weights, "lag_effect": np.sqrt(np.mean(effects**2, axis=0))}

    def setup(self) -> None:
        super().setup()
        options, n, m = self.options, len(self.plant.signals), len(self.plant.outputs)
        if options.weights is None:
            raise ConfigError("is required; `fit` can learn it", "weights")
        weights = matrix("weights", options.weights, (m, BLOCKS * n + 1), "outputs × features")
        self._weights, self._offsets = np.ascontiguousarray(weights[:, :-1].T), weights[:, -1]
        self._lag_effect = vector("lag_effect", options.lag_effect, m, "output")
        # A hinge counts by the share of the healthy rows that lie above its knot.
        shares = np.ones(BLOCKS)
        shares[1 : 1 + KNOTS] = np.linspace(1, 0, KNOTS + 2)[1:-1]
        blocks = self._weights.reshape(BLOCKS, n, m)
        self._slopes = np.tensordot(shares, blocks, 1)
        self._bends = np.abs(blocks[1:]).sum(axis=0) / 2
        used = np.flatnonzero(self._weights.any(axis=1))
        self._used = used if 2 * len(used) < len(self._weights) else None
        self._weights = self._weights if self._used is None else self._weights[used]
        self._rows_at_a_time = max(_FEATURES_IN_CACHE // (BLOCKS * n), 64) // 8 * 8

    def remarks(self) -> dict[str, str]:
        remarks = {}
        for (name, fit), noise in zip((self.options.fits or {}).items(), self._noise, strict=False):
            if (
                self.options.on == "all"
                and noise < 0.9
                and fit.penalty < 100
                and (view := VIEWS.get(fit.view))
            ):
                source = "the other tags" if view.others else "the inputs"
                manner = " along curves" * view.curves + " with lags" * (view.lags and view.others)
                error = noise * self._std[self.plant.signals.index(name)]
                remarks[name] = f"follows {source}{manner}, with errors of about {error:.2g}"
        return remarks

    def _errors(self, found: Features) -> FloatArray:
        features = found.values.reshape(len(found.values), -1)
        if self._used is not None:
            features = features.take(self._used, axis=1)
        return row_product(features, self._weights) + self._offsets

    def _fits_of(self, group: Regressions) -> Iterator[tuple[str, float]]:
        for target in group.targets:
            fit = (self.options.fits or {}).get(self.plant.signals[target])
            if fit is None or fit.view not in VIEWS:
                problem = f"needs a view for each output; {suggest(fit and fit.view, VIEWS)}"
                raise ConfigError(problem, "fits")
            yield fit.view, fit.penalty
