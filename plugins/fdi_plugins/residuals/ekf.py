"""The innovations of an extended Kalman filter.

A diagnosis follows each fault through the linearisations along the estimate's path. A rule has the
signatures of one linearisation, at the steady state for `u0`, which is searched for from `x0`. A
`scheduled` model has none, nor has a model with no detectable steady state: linear generators then
refuse it, and `glr` looks in any direction.

Each Jacobian that the model does not give takes 2n calls, and each Runge-Kutta step four of f.
"""

import numpy as np

from fdi.contracts import (
    Change,
    ConfigError,
    FloatArray,
    NonlinearModel,
    Residual,
    ResidualGenerator,
    steady_filter,
)
from fdi_plugins.numerics.kalman.extended import ExtendedFilter
from fdi_plugins.residuals.kalman import Kalman

_LONGEST_GAP_PREDICTED = 1000
# A rough guess is off by this many times what the outputs can resolve.
_ROUGH = 1e3


class Ekf(ResidualGenerator):
    """The whitened innovations of an extended Kalman filter, for a nonlinear model.

        z = Ω^(−1/2) (y − h(x̂, u)),    Ω = H P H′ + R,    H = ∂h/∂x at x̂

    x̂ is the predicted state and P the covariance of its error. z is white and Gaussian as long as
    the model is nearly linear across that error. On a linear model it is `kalman`. See Basseville
    (1988), section 8.2.2.

    With no `P0`, as many samples as there are states go to refining `x0`, and give no residual. A
    reading that would take the state out of the model's domain, such as a level below zero, shows
    in the residual but does not correct the state.
    """

    kind = "ekf"
    strict_state = True
    same_in_blocks = True

    def setup(self) -> None:
        model = self.plant.model
        self._filter: ExtendedFilter | None = None
        self._kalman = Kalman(Kalman.Options(), self.plant)
        if not isinstance(model, NonlinearModel):
            self._kalman.state = self.state
            self._kalman.setup()
            self.timing_tolerance = self._kalman.timing_tolerance
            return
        rough = model.sizes[: len(model.x0)]
        try:
            self._kalman.setup()
        except ConfigError:  # no sound linearisation
            self._signatures, rough = None, np.maximum(rough, 1.0)
        else:
            self._signatures = self._kalman.describe().signatures
            rough = np.maximum(rough, _ROUGH * steady_filter(model.system).scale)
        self._filter = ExtendedFilter(model, rough)
        self._filter.start(self.state)
        if model.continuous:
            self.timing_tolerance = 0.01

    def describe(self) -> Residual:
        if self._filter is None:
            return self._kalman.describe()
        return Residual(
            self.plant.outputs,
            white=True,
            gaussian=True,
            signatures=self._signatures,
            responses=self._filter.responses,
            varies=True,
        )

    def process(self, values: FloatArray) -> FloatArray:
        if self._filter is None:
            return self._kalman.process(values)
        return self._filter.run(self.state, values)

    def elapse(self, periods: float) -> None:
        if self._filter is None:
            self._kalman.elapse(periods)
        elif periods > _LONGEST_GAP_PREDICTED:
            self._filter.forget(self.state)
        else:
            whole = max(round(periods), 1)
            if self._filter.model.continuous and abs(periods - whole) > self.timing_tolerance:
                self._filter.stretch(self.state, periods - whole + 1)
            super().elapse(whole)

    def on_alarm(self, change: Change, *, adapt: bool) -> None:
        if self._filter is None:
            self._kalman.on_alarm(change, adapt=adapt)
