"""A state-space model in innovation form, identified from data."""

from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fdi.contracts import (
    ConfigError,
    DataError,
    FloatArray,
    Matrix,
    Model,
    State,
    StateSpace,
    Vector,
    covariance,
    matrix,
    vector,
)
from fdi_plugins.models.arx import Arx
from fdi_plugins.numerics.identification.cva import CanonicalStates
from fdi_plugins.numerics.identification.special_signals import off_level
from fdi_plugins.numerics.kalman.filter import KalmanFilter

_FOLDS = 5
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96, 128)
_ROWS_FOR_THE_ORDER = 20_000
_MOST_REGRESSORS = 400
_ROWS_PER_REGRESSOR = 30
_SHARED_WITH_ARX = {"drifting", "alone", "floors"}


class Subspace(Model):
    """A state-space model that is identified from data by canonical variate analysis (CVA).

        x′ = A x + B (u − u0) + K e,    y − y0 = C x + D (u − u0) + e

    `fit` learns a long `arx` model and keeps as states the few combinations of the past that best
    predict the future, in the manner of SSARX (Jansson, 2003). The order is chosen on held-out
    rows, and the predictor A − K C is always stable. For a `drifting` output, y is its distance
    from its smoothed past.
    """

    kind = "subspace"

    class Options(Model.Options):
        order: int | None = Field(None, ge=1, le=1000)
        """The number of states, for `fit`. Left out, it is chosen by cross-validation."""
        horizon: int | None = Field(None, ge=1, le=200)
        """For `fit`: the samples of past and of future. Left out, up to twice the ARX order."""
        drifting: dict[str, Annotated[float, Field(ge=0, lt=1)]] | None = None
        """Outputs whose level wanders, each with the weight of the past in that level."""
        alone: list[str] | None = None
        """For `fit`: outputs to regress apart. Left out: the constant, sparse and interpolated."""
        floors: Vector | None = None
        """For `fit`: each output's least noise. Left out, that of its rounding."""
        A: Matrix | None = None
        """States × states."""
        B: Matrix | None = None
        """States × inputs."""
        C: Matrix | None = None
        """Outputs × states."""
        D: Matrix | None = None
        """Outputs × inputs."""
        K: Matrix | None = None
        """The predictor's gain, states × outputs."""
        R: Matrix | None = None
        """The covariance of e."""
        u0: Vector | None = None
        """The inputs at the operating point."""
        y0: Vector | None = None
        """The outputs at the operating point."""

    options: Options

    @classmethod
    def states_equations(cls, options: Options) -> bool:
        return options.A is not None

    def choose(self, healthy: FloatArray) -> dict[str, Any]:
        options, m = self.options, len(self.plant.outputs)
        if options.A is not None:
            return {}
        chosen = self._arx().choose(healthy)
        horizon = options.horizon
        if horizon is None:
            rows = int(np.sum(~np.isnan(healthy).all(axis=1)))
            affordable = min(rows // 3, _MOST_REGRESSORS) // healthy.shape[1]
            needed = -(-(options.order or 1) // m)
            horizon = max(chosen["order"], min(2 * chosen["order"], affordable), needed)
        if (options.order or 1) > horizon * m:
            raise ConfigError(f"can be at most horizon × outputs, which is {horizon * m}", "order")
        chosen = {key: chosen[key] for key in _SHARED_WITH_ARX} | {"horizon": horizon}
        self.options = options.model_copy(update=chosen)
        return chosen | {"order": options.order or self._best_order(healthy, horizon * m)}

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        options = self.options
        if options.A is not None:
            return {}
        is_open = None in (options.order, options.horizon, options.floors)
        chosen = self.choose(healthy) if is_open else {}
        self.options = options.model_copy(update=chosen)
        return chosen | self._matrices(*self._analyse(healthy), self.options.order or 1)

    def drifting_outputs(self) -> tuple[str, ...]:
        return self._arx().drifting_outputs()

    def remarks(self) -> dict[str, str]:
        return self._arx().remarks()

    def linear(self) -> StateSpace:
        options, k, m = self.options, len(self.plant.inputs), len(self.plant.outputs)
        for key in "ACKR" + "B" * bool(k):
            if getattr(options, key) is None:
                raise ConfigError("is required; `fit` can learn it", key)
        n = len(options.A or ())
        if options.order not in (None, n):
            raise ConfigError(f"is {options.order}, but A has {n} states", "order")

        def read(key: str, shape: tuple[int, int], meaning: str) -> FloatArray:
            given = getattr(options, key)
            return np.zeros(shape) if given is None else matrix(key, given, shape, meaning)

        A, B = read("A", (n, n), "states × states"), read("B", (n, k), "states × inputs")
        C, D = read("C", (m, n), "outputs × states"), read("D", (m, k), "outputs × inputs")
        R = covariance("R", options.R or [], m, "outputs")

        # The drifting outputs' levels follow the state.
        drifting = options.drifting or {}
        levels = np.eye(m)[[self.plant.output_index(name, "drifting") for name in drifting]]
        follow = levels * (1 - np.array(list(drifting.values())))[:, None]
        K = np.vstack([read("K", (n, m), "states × outputs"), follow])
        return StateSpace(
            A=np.block([[A, np.zeros((n, len(levels)))], [follow @ C, np.eye(len(levels))]]),
            B=np.vstack([B, follow @ D]),
            C=np.hstack([C, levels.T]),
            D=D,
            Q=K @ R @ K.T,
            R=R,
            S=K @ R,
            u0=vector("u0", options.u0, k, "input"),
            y0=vector("y0", options.y0, m, "output"),
            x0=np.zeros(len(K)),
        )

    def _arx(self) -> Arx:
        shared = self.options.model_dump(include=_SHARED_WITH_ARX, exclude_none=True)
        return Arx(Arx.Options.parse(shared | {"order": self.options.horizon}), self.plant)

    def _analyse(self, healthy: FloatArray) -> tuple[CanonicalStates, FloatArray]:
        """The canonical variates, and the operating point."""
        k, long = len(self.plant.inputs), self._arx().learn(self._whole_rows(healthy))
        lags = np.pad(long["A"], ((1, 0), (0, 0), (k, 0)))
        lags[:, :, :k] = long.get("B", 0.0)
        mean = np.concatenate([long.get("u0", []), long["y0"]])
        values = healthy - mean
        for name, smoothing in (self.options.drifting or {}).items():
            column = k + self.plant.output_index(name, "drifting")
            values[:, column] = off_level(values[:, column], smoothing)
        return CanonicalStates(lags, long["R"], values), mean

    def _whole_rows(self, healthy: FloatArray) -> FloatArray:
        """Without the rows that have holes, if plenty remain: filling them in biases the fit."""
        together = ~np.isin(self.plant.signals, self.options.alone or [])
        holed, window = np.isnan(healthy[:, together]).any(axis=1), (self.options.horizon or 1) + 1
        usable = np.sum(np.convolve(~holed, np.ones(window)) == window)
        if usable < _ROWS_PER_REGRESSOR * window * together.sum():
            return healthy
        return np.where(np.outer(holed, together), np.nan, healthy)

    def _matrices(self, states: CanonicalStates, mean: FloatArray, order: int) -> dict[str, Any]:
        k = len(self.plant.inputs)
        found = states.model(order)._asdict() | {"u0": mean[:k], "y0": mean[k:]}
        return {key: array.tolist() for key, array in found.items() if array.size}

    def _best_order(self, healthy: FloatArray, most: int) -> int:
        """The lowest order whose held-out deviance is within half a percent of the best."""
        orders = [order for order in _ORDERS if order < most] + [most] * (most <= _ORDERS[-1])
        seen = np.flatnonzero(~np.isnan(healthy).all(axis=1))[:_ROWS_FOR_THE_ORDER]
        healthy, losses = healthy[: seen[-1] + 1], []
        for fold in np.array_split(seen, min(_FOLDS, len(seen))):
            others = healthy.copy()
            others[fold] = np.nan
            with suppress(DataError):  # some tag may have all its values in this fold
                fitted, rows = self._analyse(others), healthy[fold[0] : fold[-1] + 1]
                losses.append([self._deviance(self._matrices(*fitted, n), rows) for n in orders])
        if not losses:
            raise DataError("there are too few healthy rows to choose the order; give `order`")
        loss = np.mean(losses, axis=0)
        return orders[int(np.argmax(loss <= loss.min() + 0.005))]

    def _deviance(self, matrices: dict[str, Any], rows: FloatArray) -> float:
        """−2 log-likelihood for each cell, after the rows that only find the state."""
        system = Subspace(self.options.model_copy(update=matrices), self.plant).system
        kalman, state, log_roots = KalmanFilter(system), State(), np.empty(len(rows))
        kalman.start(state)
        first = min(2 * (self.options.horizon or 1), len(rows) // 2)
        errors = kalman.run(state, np.ascontiguousarray(rows), log_roots)[first:]
        total = np.nansum(errors**2) + 2 * log_roots[first:].sum()
        return float(total / max(np.sum(~np.isnan(errors)), 1))
