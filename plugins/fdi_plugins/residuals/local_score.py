"""The local approach: a small change of parameters becomes a shift in the mean of a score.

`glr` on it is the survey's ellipsoid test (31), divided by twice the number of terms. As printed,
(31) grows with the window on a healthy plant.

A Kalman filter predicts across gaps, and a missing output blanks only its own components. With a
`function`, a window that has a missing cell gives no residual.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from fdi.contracts import (
    ConfigError,
    DataError,
    FloatArray,
    Matrix,
    ResidualGenerator,
    StateSpace,
    Vector,
    compiled,
    covariance,
    spectral_radius,
    vector,
)
from fdi_plugins.numerics.kalman.filter import KalmanFilter
from fdi_plugins.numerics.local_approach.ar_part import best_predictor
from fdi_plugins.numerics.local_approach.arma import Arma, companion, fit_arma
from fdi_plugins.numerics.local_approach.base import (
    Batches,
    LocalResidual,
    ar_matrices,
    check_size,
    in_batches,
    whitener,
)
from fdi_plugins.numerics.local_approach.estimating_function import evaluate, fit_moments

_BLOCK = 8192
_FEWEST_ROWS = 8


class LocalScore(ResidualGenerator):
    """The score of an AR, ARMA or vector AR model, whose mean moves when its coefficients do.

        y(t) = A₁ y(t−1) + … + Aₚ y(t−p) + e(t) + M₁ e(t−1) + …,    around y0
        z = F^(−1/2) d/dθ log p(y(t) | past),    θ = A₁, …, Aₚ row by row, then M

    The score is the gradient of the log-likelihood, and F is the Fisher information. z is
    uncorrelated in time, but neither independent nor Gaussian. `glr` tests it for a change of any
    coefficients. With a `direction`, z is one number for `page_hinkley`, whose `shift` is then the
    size of the change in the Fisher metric, √(δθ′ F δθ). Inputs are not used.

    With a `function` H of your own, z = Σ^(−1/2) (H − mean), where Σ is H's long-run covariance. A
    config that holds a function cannot be saved; for one that can, register a subclass of
    `LocalScore` with its own `kind` and a method `estimating_function(self, recent)`.

    Equations (26), (29), (31) and (35) of Basseville (1988), after Nikiforov.
    """

    kind = "local_score"
    strict_state = True

    class Options(ResidualGenerator.Options):
        order: int | None = Field(None, ge=0, le=200)
        """p; left out, `fit` chooses. For a `function`: how many past rows it sees, or none."""
        ma_order: int = Field(0, ge=0, le=50)
        """How many MA coefficients `fit` learns, for a single output."""
        A: list[Matrix] | None = None
        """A₁ to Aₚ, each outputs × outputs or a lone number. Left out: learned by `fit`."""
        M: Vector | None = Field(None, max_length=50)
        """The MA coefficients, for a single output."""
        R: Matrix | None = None
        """The covariance of e. Left out: learned by `fit`."""
        y0: Vector | None = None
        """The outputs' means. Left out: learned by `fit`, or 0."""
        direction: Vector | None = None
        """The one change of θ to look for, of any length; for a `function`, the change of its
        mean."""
        function: SkipJsonSchema[Callable[[Any], Any] | None] = None
        """In Python: H, from the latest `order` + 1 rows (inputs, then outputs; newest last) to a
        vector whose mean is steady while the plant is healthy."""
        function_mean: Vector | None = None
        """The healthy mean of H. Left out: learned by `fit`."""
        function_covariance: Matrix | None = None
        """The long-run covariance of H. Left out: learned by `fit`."""

    options: Options

    def estimating_function(self, recent: FloatArray) -> Any:
        """H, which a subclass may write in place of the option `function`. It never sees NaN."""
        assert self.options.function is not None
        return self.options.function(recent)

    @property
    def _is_general(self) -> bool:
        is_written = type(self).estimating_function is not LocalScore.estimating_function
        return is_written or self.options.function is not None

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        options, outputs = self.options, healthy[:, len(self.plant.inputs) :]
        if self._is_general:
            found = fit_moments(self.estimating_function, healthy, options.order or 0)
        elif options.A or options.M:
            found = self._learn_noise(outputs)
        else:
            self._check_orders(options.order, options.ma_order)
            found = fit_arma(outputs, options.order, options.ma_order)
        return {key: value for key, value in found.items() if not getattr(options, key)}

    def setup(self) -> None:
        self._jacobian = self._setup_function() if self._is_general else self._setup_arma()
        self._size, self._along = len(self._jacobian), None
        if self.options.direction is not None:
            count = self._jacobian.shape[1]
            shift = self._jacobian @ vector("direction", self.options.direction, count, "parameter")
            if not shift.any():
                raise ConfigError("must not be zero", "direction")
            self._along = shift / np.linalg.norm(shift)
            self._jacobian = self._along[None] @ self._jacobian

    def describe(self) -> LocalResidual:
        count = len(self._jacobian)
        names = ("score",) if count == 1 else tuple(f"score{i + 1}" for i in range(count))
        ar = np.zeros((0, 0, 0)) if self._is_general else self._arma.A
        return LocalResidual(
            names,
            ar=ar,
            jacobian=lambda _: self._jacobian,
            batches=lambda _, scores, changes: self._batches(scores, changes),
            parameters=self._jacobian.shape[1],
            coefficients=None if self._is_general or self.options.M else self._coefficients,
        )

    def process(self, values: FloatArray) -> FloatArray:
        scores = self._function_scores(values) if self._is_general else self._arma_scores(values)
        if self._along is None:
            return scores
        energy = ~np.isnan(scores) @ self._along**2
        projection: FloatArray = np.nan_to_num(scores) @ self._along
        projection /= np.sqrt(np.where(energy > 0, energy, np.nan))
        return projection[:, None]

    def healthy_blocks(self, rng: np.random.Generator) -> Iterator[FloatArray] | None:
        return None if self._is_general else self._simulate(rng)

    def _coefficients(self, system: StateSpace) -> FloatArray:
        return best_predictor(system, len(self._arma.A))

    def _batches(self, scores: FloatArray, changes: FloatArray) -> Batches | None:
        used = np.flatnonzero(~np.isnan(scores).all(axis=1))
        if len(used) < _FEWEST_ROWS:
            return None
        rows = in_batches(used)
        roots = np.sqrt(np.sum(~np.isnan(scores[rows]), axis=1))
        sums = np.nansum(scores[rows], axis=1) / np.maximum(roots, 1)
        # A change that is not small spreads the scores too, which would pass for evidence.
        latest = sums[-len(sums) // 4 :]
        spread = np.sqrt(max(np.mean(np.diff(latest, axis=0) ** 2) / 2, 1))
        shifts = roots[:, None] * (changes @ self._jacobian.T)
        return Batches(len(scores) - 1 - rows[:, 0], sums / spread, shifts / spread)

    def _simulate(self, rng: np.random.Generator) -> Iterator[FloatArray]:
        system = self._arma.system()
        state, inputs = system.x0, np.zeros((_BLOCK, len(self.plant.inputs)))
        while True:
            outputs, state = system.simulate(inputs[:, :0], [], state, rng)
            yield np.hstack([inputs, outputs])

    def _check_orders(self, order: int | None, ma_order: int) -> None:
        m = len(self.plant.outputs)
        if ma_order and m > 1:
            key = "M" if self.options.M else "ma_order"
            raise ConfigError("an MA part needs a single output; raise the order instead", key)
        if order == 0 and not ma_order:
            raise ConfigError("must be at least 1 where there is no MA part", "order")
        check_size((order or 1) * m * m + ma_order)

    def _given_arma(self, R: FloatArray, y0: Vector | None) -> Arma:
        options, m = self.options, len(self.plant.outputs)
        A, M = ar_matrices(options.A or [], options.order, m), np.array(options.M or [])
        if options.ma_order not in (0, len(M)):
            raise ConfigError(f"is {options.ma_order}, but M has {len(M)} numbers", "ma_order")
        self._check_orders(len(A), len(M))
        for key, lags, wanted in (("A", A, "stable"), ("M", -M[:, None, None], "invertible")):
            if len(lags) and spectral_radius(companion(lags)) >= 1 - 1e-9:
                raise ConfigError(f"must be {wanted}, with all roots inside the unit circle", key)
        return Arma(A, M, R, vector("y0", y0, m, "output"))

    def _learn_noise(self, outputs: FloatArray) -> dict[str, Any]:
        if np.isnan(outputs).any(axis=1).all():
            raise DataError("no healthy row has all the outputs")
        y0 = self.options.y0 or np.nanmean(outputs, axis=0).tolist()
        spread = np.nanstd(outputs, axis=0)
        spread = np.where(spread > 0, spread, 1.0)
        kalman = KalmanFilter(self._given_arma(np.diag(spread**2), y0).system())
        kalman.start(self.state)
        errors = kalman.run(self.state, np.ascontiguousarray(outputs)) * spread
        errors = errors[~np.isnan(errors).any(axis=1)]
        return {"y0": y0, "R": errors.T @ errors / len(errors)}

    def _setup_arma(self) -> FloatArray:
        options, m = self.options, len(self.plant.outputs)
        if not (options.A or options.M) or options.R is None:
            key = "R" if options.A or options.M else "A"
            raise ConfigError("is required; `fit` can learn it", key)
        self._arma = arma = self._given_arma(covariance("R", options.R, m, "outputs"), options.y0)
        try:
            noise_root = np.linalg.cholesky(arma.R)
        except np.linalg.LinAlgError:
            raise ConfigError("must be positive definite", "R") from None
        gradient_covariance = arma.gradient_covariance()
        whiten = whitener(gradient_covariance)
        if np.diag(whiten @ gradient_covariance @ whiten.T).min() < 0.9:
            problem = "has coefficients that no data can tell apart, as when AR and MA roots cancel"
            raise ConfigError(problem, "A")
        root, (F, G) = np.linalg.inv(whiten), arma.gradient_filter()
        self._transition, self._gain = whiten @ F @ root, whiten @ G @ noise_root
        self._filter = KalmanFilter(arma.system())
        self._filter.start(self.state)
        self.state.gradient = np.zeros(len(F))
        self.state.declare("rank", high=len(self.state.x))
        by_output = np.kron(np.linalg.inv(noise_root), root.T).reshape(m * len(F), m, -1, m)
        return by_output.transpose(0, 2, 1, 3).reshape(m * len(F), -1)

    def _arma_scores(self, values: FloatArray) -> FloatArray:
        # The filter's innovations stay white across gaps, so the score's mean stays zero.
        outputs = np.ascontiguousarray(values[:, len(self.plant.inputs) :])
        innovations = self._filter.run(self.state, outputs)
        scores = np.empty((len(values), self._size))
        _score(innovations, self._transition, self._gain, self.state.gradient, scores)
        return scores

    def _setup_function(self) -> FloatArray:
        options = self.options
        for key in ("A", "M", "R", "y0", "ma_order"):
            if getattr(options, key):
                raise ConfigError("is for an ARMA model, so it cannot go with a function", key)
        for key in ("function_mean", "function_covariance"):
            if not getattr(options, key):
                raise ConfigError("is required; `fit` can learn it", key)
        self._mean = np.array(options.function_mean)
        self._whiten = whitener(
            covariance("function_covariance", options.function_covariance, len(self._mean), "terms")
        )
        self.state.past = np.full((options.order or 0, len(self.plant.signals)), np.nan)
        return self._whiten

    def _function_scores(self, values: FloatArray) -> FloatArray:
        rows = np.concatenate([self.state.past, values])
        self.state.past = rows[len(values) :].copy()
        terms, places = evaluate(self.estimating_function, rows, len(self.state.past), self._size)
        scores = np.full((len(values), self._size), np.nan)
        scores[places] = (terms - self._mean) @ self._whiten.T
        return scores


@compiled
def _score(
    innovations: FloatArray,
    transition: FloatArray,
    gain: FloatArray,
    gradient: FloatArray,
    scores: FloatArray,
) -> None:
    """The whitened innovation ⊗ the whitened gradient, which the innovations drive."""
    size, following = len(gradient), np.empty(len(gradient))
    for t in range(len(innovations)):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += transition[j, k] * gradient[k]
            for i in range(innovations.shape[1]):
                scores[t, i * size + j] = innovations[t, i] * gradient[j]
                if not np.isnan(innovations[t, i]):
                    total += gain[j, i] * innovations[t, i]
            following[j] = total
        for j in range(size):
            gradient[j] = following[j]
