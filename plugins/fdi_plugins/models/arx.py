"""An autoregressive model with inputs: what `fit` learns when it is given no model."""

from typing import Annotated, Any

import numpy as np
import scipy.linalg
from pydantic import Field

from fdi.contracts import (
    ConfigError,
    DataError,
    FloatArray,
    Matrix,
    Model,
    StateSpace,
    Vector,
    covariance,
    matrix,
    spectral_radius,
    survey,
    vector,
)
from fdi_plugins.numerics.identification.arx import choose_order, fit_arx
from fdi_plugins.numerics.identification.special_signals import (
    best_smoothing,
    follows_inputs,
    is_sparse,
    lone_model,
    off_level,
)
from fdi_plugins.numerics.local_approach.arma import companion

# A constant signal is taken to be known to this share of its value.
_CONSTANT_PRECISION = 1e-6


class Arx(Model):
    """Each output from the recent past of all signals, around an operating point (u0, y0).

        y(t) = A₁ y(t−1) + … + Aₚ y(t−p) + B₀ u(t) + … + Bₚ u(t−p) + e(t)

    `fit` learns the model by ridge regression. The order, each output's penalty and the covariance
    of e come from five-fold cross-validation over stretches of time. A fit to growing data has its
    poles drawn in, so that it cannot explode. For a `drifting` output, y is its distance from its
    own smoothed past.
    """

    kind = "arx"

    class Options(Model.Options):
        order: int | None = Field(None, ge=1, le=200)
        """p, for `fit`. Left out, it is chosen by cross-validation."""
        drifting: dict[str, Annotated[float, Field(ge=0, lt=1)]] | None = None
        """Outputs whose level wanders, each with the weight of the past in that level. Left out,
        `fit` finds them; with `{}`, no output is taken to drift."""
        alone: list[str] | None = None
        """For `fit`: outputs to model apart. Left out: the constant, sparse and interpolated."""
        floors: Vector | None = None
        """For `fit`: each output's least noise. Left out, that of its rounding."""
        A: list[Matrix] | None = None
        """A₁ to Aₚ, each outputs × outputs."""
        B: list[Matrix] | None = None
        """B₀ to Bₚ, each outputs × inputs."""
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
        options, k = self.options, len(self.plant.inputs)
        if options.A is not None:
            return {}
        self._require_values(healthy)
        rows = int(np.sum(~np.isnan(healthy[:, k:]).all(axis=1)))
        drifting, alone, floors = {}, [], []
        for name, column in zip(self.plant.outputs, healthy[:, k:].T, strict=True):
            traits = survey(column)
            if traits.is_constant or traits.real_points is not None or is_sparse(column, rows):
                alone.append(name)
            if traits.drifts and name in alone:
                drifting[name] = 0.0
            elif traits.drifts and not follows_inputs(column, healthy[:, :k]):
                drifting[name] = best_smoothing(column)
            size = abs(float(np.nanmean(column))) or 1.0
            rounding = traits.resolution / np.sqrt(12) if traits.real_points is None else 0.0
            floors.append(
                _CONSTANT_PRECISION * size
                if traits.is_constant
                else max(rounding, 1e-7 * traits.noise)
            )
        chosen = {"drifting": drifting, "alone": alone, "floors": floors}
        self.options = options.model_copy(update=chosen | options.model_dump(exclude_none=True))
        together = self._together()
        order = options.order or (
            choose_order(self._centred(healthy)[:, together], k) if len(together) > k else 1
        )
        return self.options.model_dump() | {"order": order}

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.A is not None:
            return {}
        chosen = (
            self.choose(healthy) if self.options.floors is None or not self.options.order else {}
        )
        options = self.options = self.options.model_copy(update=chosen)
        self._require_values(healthy)
        k, m, order = len(self.plant.inputs), len(self.plant.outputs), options.order or 1
        values, together = self._centred(healthy), self._together()
        floors, mean = vector("floors", options.floors, m, "output"), np.nanmean(healthy, axis=0)
        lags, R = np.zeros((order + 1, m, k + m)), np.zeros((m, m))
        if rows := [column - k for column in together[k:]]:
            fitted = fit_arx(values[:, together], k, order, floors[rows])
            lags[np.ix_(range(order + 1), rows, together)], R[np.ix_(rows, rows)] = fitted
        for name in options.alone or ():
            i, drifts = self.plant.outputs.index(name), name in (options.drifting or ())
            lags[1, i, k + i], variance = lone_model(
                healthy[:, k + i] - mean[k + i], name, drifts=drifts
            )
            R[i, i] = max(variance, floors[i] ** 2)
        lags[1:, :, k:] = _not_explosive(lags[1:, :, k:])
        inputs = {"B": lags[:, :, :k].tolist(), "u0": mean[:k]} if k else {}
        return chosen | inputs | {"A": lags[1:, :, k:].tolist(), "R": R, "y0": mean[k:]}

    def drifting_outputs(self) -> tuple[str, ...]:
        return tuple(self.options.drifting or ())

    def remarks(self) -> dict[str, str]:
        remarks = dict.fromkeys(self.options.alone or (), "modelled apart from the others")
        for name in self.drifting_outputs():
            remarks[name] = "drifts, so it is compared with its recent past"
        return remarks

    def linear(self) -> StateSpace:
        options, k, m = self.options, len(self.plant.inputs), len(self.plant.outputs)
        if not options.A or options.R is None:
            raise ConfigError("is required; `fit` can learn it", "R" if options.A else "A")
        order = len(options.A)
        if options.order not in (None, order):
            raise ConfigError(f"is {options.order}, but A has {order} matrices", "order")
        gains = options.B or []
        if len(gains) != order + 1 and (k or gains):
            raise ConfigError(f"needs {order + 1} matrices, B₀ to Bₚ, but has {len(gains)}", "B")
        A = np.vstack([matrix("A", lag, (m, m), "outputs × outputs") for lag in options.A])
        B = np.zeros(((order + 1) * m, 0))
        if k:
            B = np.vstack([matrix("B", lag, (m, k), "outputs × inputs") for lag in gains])
        R = covariance("R", options.R, m, "outputs")

        # Observer form: the first block of the state is the part of y that the past predicts.
        # The drifting outputs' levels follow it.
        drifting = options.drifting or {}
        levels = np.eye(m)[[self.plant.output_index(name, "drifting") for name in drifting]]
        gain = np.vstack([A, levels * (1 - np.array(list(drifting.values())))[:, None]])
        predicted = np.eye(m, len(gain))
        carried = scipy.linalg.block_diag(np.eye(order * m, k=m), np.eye(len(levels)))
        return StateSpace(
            A=gain @ predicted + carried,
            B=np.pad(B[m:], ((0, len(levels)), (0, 0))) + gain @ B[:m],
            C=np.hstack([np.eye(m, order * m), levels.T]),
            D=B[:m],
            Q=gain @ R @ gain.T,
            R=R,
            S=gain @ R,
            u0=vector("u0", options.u0, k, "input"),
            y0=vector("y0", options.y0, m, "output"),
            x0=np.zeros(len(gain)),
        )

    def _together(self) -> list[int]:
        """The columns of the regression: the inputs, and the outputs that are not alone."""
        k = len(self.plant.inputs)
        alone = {k + self.plant.output_index(name, "alone") for name in self.options.alone or ()}
        return [column for column in range(len(self.plant.signals)) if column not in alone]

    def _centred(self, healthy: FloatArray) -> FloatArray:
        values: FloatArray = healthy - np.nanmean(healthy, axis=0)
        for name, smoothing in (self.options.drifting or {}).items():
            column = len(self.plant.inputs) + self.plant.output_index(name, "drifting")
            values[:, column] = off_level(values[:, column], smoothing)
        return values

    def _require_values(self, healthy: FloatArray) -> None:
        for name, count in zip(self.plant.signals, np.sum(~np.isnan(healthy), axis=0), strict=True):
            if count < 3:
                raise DataError(f"{name!r} has too few healthy values to learn from")


def _not_explosive(A: FloatArray) -> FloatArray:
    """Draw in the poles of a fit to growing data, or its filter would get lost across a gap."""
    if (radius := spectral_radius(companion(A))) <= 1:
        return A
    return np.asarray(A / radius ** np.arange(1, len(A) + 1)[:, None, None])
