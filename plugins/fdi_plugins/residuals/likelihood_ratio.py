"""The approximate likelihood ratio between two state-space models.

A sample that either filter spends on learning an unknown state gives no evidence: at the start,
after a very long gap, and until each input has had its first value. Other missing cells only weaken
the evidence. Each term's error falls by the pole of the alternative's filter at every sample, so
the total error is bounded.
"""

from typing import Any, cast

import numpy as np

from fdi.contracts import Change, FloatArray, Plant, Residual, ResidualGenerator, State
from fdi_plugins.numerics.kalman.predictive_density import Changes, DensityFilter, alternative_model
from fdi_plugins.residuals.kalman import Kalman


class LikelihoodRatio(ResidualGenerator):
    """Each sample's evidence for a known alternative model, from two Kalman filters.

        s = log p₁(y | the past) − log p₀(y | the past)

    p₀ is the density that the healthy model's filter predicts, and p₁ the alternative's. The exact
    log-likelihood ratio of a change at sample k would need a filter for each k. Those filters soon
    merge with the alternative's own, so the sum of s from k on approximates it (Tsampourakis and
    Elvira), and `page_hinkley` finds the best k. On a healthy plant the mean of exp(s) is 1, so a
    threshold h gives a run length of at least exp(h) samples.

    With `after_alarm = "adapt"` the two models swap places at each alarm, so the next alarm marks
    the return to health. The bound exp(h) then still holds, but a simulated false-alarm rate does
    not.
    """

    kind = "likelihood_ratio"
    strict_state = True

    class Options(ResidualGenerator.Options):
        alternative: Changes
        """The options of the model that differ after the change, such as { R = [[100]] }."""

    options: Options

    def setup(self) -> None:
        changed = self.plant.with_model(alternative_model(self.plant, self.options.alternative))
        self._nominal = _Densities(self.plant, _Share(self.state, "nominal_"))
        self._alternative = _Densities(changed, _Share(self.state, "alternative_"))
        self._both = self._nominal, self._alternative
        self.timing_tolerance = min(each.timing_tolerance for each in self._both)
        self.state.sign = 1.0

    def describe(self) -> Residual:
        return Residual(("llr",), scale="llr")

    def process(self, values: FloatArray) -> FloatArray:
        ratio = self._alternative.process(values) - self._nominal.process(values)
        return float(self.state.sign) * ratio[:, None]

    def elapse(self, periods: float) -> None:
        for each in self._both:
            each.elapse(periods)

    def on_alarm(self, change: Change, *, adapt: bool) -> None:
        if adapt:
            self.state.sign = -self.state.sign


class _Share:
    """The entries of a state whose names have one prefix, so that two filters can share it."""

    def __init__(self, state: State, prefix: str) -> None:
        vars(self).update(_state=state, _prefix=prefix)

    def declare(self, *names: str, **limits: Any) -> None:
        def of_share(limit: Any) -> Any:
            return (lambda saved: limit(_Share(saved, self._prefix))) if callable(limit) else limit

        limits = {key: of_share(limit) for key, limit in limits.items()}
        self._state.declare(*(self._prefix + name for name in names), **limits)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._state, self._prefix + name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._state, self._prefix + name, value)


class _Densities(Kalman):
    """Log densities, with the Kalman generator's handling of gaps and uneven steps."""

    def __init__(self, plant: Plant, state: _Share) -> None:
        super().__init__(Kalman.Options(), plant)
        self.state = cast(State, state)
        self.setup()
        self._filter = DensityFilter(plant.system)
        self._filter.start(self.state)
        self.state.declare("learning_for", high=0)

    def _no_results(self, rows: int) -> FloatArray:
        return np.full(rows, np.nan)
