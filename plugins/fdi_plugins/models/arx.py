"""An autoregressive model with inputs: what `fit` learns when it is given no model."""

from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import (
    ConfigError,
    FloatArray,
    Matrix,
    Model,
    StateSpace,
    Vector,
    covariance,
    matrix,
    vector,
)
from fdi_plugins.numerics.arx_fit import fit_arx


class Arx(Model):
    """Each output from the recent past of all signals, around an operating point (u0, y0).

        y(t) = A₁ y(t−1) + … + Aₚ y(t−p) + B₀ u(t) + … + Bₚ u(t−p) + e(t)

    `fit` learns it by ridge regression. The order, each output's penalty and the covariance of e
    all come from data that the coefficients were not fitted on.
    """

    kind = "arx"

    class Options(Model.Options):
        order: int | None = Field(None, ge=1, le=200)
        """p, for `fit`. Left out, it is chosen by cross-validation."""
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

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.A is not None:
            return {}
        return fit_arx(healthy, self.plant, self.options.order)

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
        C = np.eye(m, order * m)
        return StateSpace(
            A=A @ C + np.eye(order * m, k=m),
            B=B[m:] + A @ B[:m],
            C=C,
            D=B[:m],
            Q=A @ R @ A.T,
            R=R,
            S=A @ R,
            u0=vector("u0", options.u0, k, "input"),
            y0=vector("y0", options.y0, m, "output"),
            x0=np.zeros(order * m),
        )
