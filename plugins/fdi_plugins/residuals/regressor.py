"""A scikit-learn regressor as the model of normal behaviour."""

from typing import Any

import numpy as np

from fdi.contracts import ConfigError, DataError, FloatArray, IntArray, Matrix, matrix
from fdi_plugins.numerics.identification.features import Features
from fdi_plugins.numerics.soft_sensor import SoftSensor
from fdi_plugins.numerics.stored_estimators import Estimator, nearest_neighbours, restored

_FOLDS, _FEWEST_ROWS, _MOST_PROBES = 5, 10, 200


class Regressor(SoftSensor):
    """As `regression`, but each output is predicted by a copy of your scikit-learn regressor.

        zᵢ = (yᵢ − fᵢ(the other signals)) / σᵢ

    `fit` trains the copies f on the standardised inputs and other outputs, and takes σ from their
    errors on held-out rows. They are stored with skops, never pickled, so they may hold only
    classes of scikit-learn's own. It needs the extra `sklearn`.
    """

    kind = "regressor"
    strict_state = True

    class Options(SoftSensor.Options):
        estimator: Estimator | None = None
        """A regressor, a pipeline or the path of a .skops file. Left out, 10 nearest neighbours."""
        fitted: Estimator | None = None
        """The trained copies, as saved. `fit` writes them."""
        slopes: Matrix | None = None
        """Signals × outputs: the mean effect of each signal on each error. `fit` learns it."""

    options: Options

    def choose(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.fitted is not None:
            return {}
        scaling, floors = self._survey(healthy)
        self._read(scaling)
        errors = []
        for features, target in self._lessons(healthy):
            held_out = np.empty(len(target))
            for fold in np.array_split(np.arange(len(target)), _FOLDS):
                model = self._trained(np.delete(features, fold, axis=0), np.delete(target, fold))
                held_out[fold] = target[fold] - np.ravel(model.predict(features[fold]))
            errors.append(held_out)
        return {"scaling": scaling} | self._spreads(errors, floors)

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.fitted is not None:
            return {}
        chosen = self.choose(healthy) if self.options.scaling is None else {}
        self._read(chosen.get("scaling") or self.options.scaling)  # type: ignore[arg-type]
        n, m = len(self.plant.signals), len(self.plant.outputs)
        models, slopes = [], np.eye(n, m, k=m - n)
        for number, (features, target) in enumerate(self._lessons(healthy)):
            models.append(self._trained(features, target))
            slopes[self._sources(number), number] = -_mean_slopes(models[-1], features)
        return chosen | {"fitted": models, "slopes": slopes}

    def setup(self) -> None:
        super().setup()
        n, m = len(self.plant.signals), len(self.plant.outputs)
        if self.options.fitted is None or self.options.slopes is None:
            raise ConfigError("is required; `fit` can learn it", "fitted")
        self._models = restored(self.options.fitted, "fitted")
        if not isinstance(self._models, list) or len(self._models) != m:
            raise ConfigError("needs a trained regressor for each output", "fitted")
        self._slopes = matrix("slopes", self.options.slopes, (n, m), "signals × outputs")
        self._bends = np.abs(self._cross_slopes) / 2

    def _errors(self, found: Features) -> FloatArray:
        now, k = found.values[:, 0], len(self.plant.inputs)
        predictions = [
            np.ravel(m.predict(now[:, self._sources(i)])) for i, m in enumerate(self._models)
        ]
        return np.asarray(now[:, k:] - np.transpose(predictions))

    def _sources(self, output: int) -> IntArray:
        k = len(self.plant.inputs)
        others = np.delete(np.arange(len(self.plant.signals)), k + output)
        if not len(sources := others if self.options.on == "all" else others[:k]):
            raise ConfigError("has nothing to predict from: name inputs, or more outputs", "on")
        return sources

    def _lessons(self, healthy: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """For each output, its features and its readings."""
        (found, is_fresh), k, lessons = self._features(healthy), len(self.plant.inputs), []
        for number, name in enumerate(self.plant.outputs):
            sources = self._sources(number)
            rows = is_fresh[:, sources].all(axis=1) & (found.ages[:, k + number] == 0)
            if rows.sum() < _FEWEST_ROWS:
                raise DataError(f"{name!r} is too seldom logged with all that predicts it")
            lessons.append((found.values[rows, 0][:, sources], found.values[rows, 0, k + number]))
        return lessons

    def _trained(self, features: FloatArray, target: FloatArray) -> Any:
        given = self.options.estimator
        template = nearest_neighbours(10) if given is None else restored(given, "estimator")
        if not (hasattr(template, "fit") and hasattr(template, "predict")):
            raise ConfigError("needs the methods `fit` and `predict`", "estimator")
        from sklearn.base import clone

        model = clone(template)
        # Two fits to the same data must give the same detector.
        unseeded = (
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        )
        return model.set_params(**dict.fromkeys(unseeded, 0)).fit(features, target)


def _mean_slopes(model: Any, features: FloatArray) -> FloatArray:
    """Over one standard deviation, since a tree has no derivative."""
    probes = features[:: len(features) // _MOST_PROBES + 1]
    steps = np.eye(features.shape[1]) / 2
    return np.array([np.mean(model.predict(probes + s) - model.predict(probes - s)) for s in steps])
