"""The distance between a long-term and a short-term autoregression.

w is divided by its rough healthy deviation. D is about χ², and the residual is its root, scaled to
be ½ where D is two deviations above its mean. A smaller `shift` therefore sees smaller changes only
with w; with D it takes a longer window.

Every output's models restart after any alarm, so `adapt` is the same as `restart`, and under `hold`
changes in quick succession share one alarm. There is no residual until the window is full and the
reference has a quarter as much, and 4 samples a parameter (if it slides, a whole window). If the
new models still disagree strongly four windows after an alarm they restart again, so that a short
burst does not stay in the reference.

A missing value costs `order` further samples. A tag that is always slower than the rows is modelled
at its own rate, and `window` then counts its values.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Change, ConfigError, FloatArray, Residual, ResidualGenerator
from fdi_plugins.numerics.identification import two_ar_models

_BLOCK = 8192


class ArTwoModel(ResidualGenerator):
    """How far each output's recent spectrum is from its earlier one. It needs no plant model.

    A long-term reference autoregression (0) and one on the last N = `window` samples (1) are fitted
    by least squares. Each has its own mean, so the signal's offset and units do not matter. With
    prediction errors e and their variances s, the distances are:

        kullback    w = (s₀/s₁ − 1)/2 + (1 + s₀/s₁) e₀²/(2 s₀) − e₀ e₁/s₁
        brandt      D = n log s − (n − N) log s₀ − N log s₁,    s from all n samples
        cepstral    D = ((log s₁/s₀)²/2 + Σ (c₁ − c₀)²) N (n − N)/n,    4·order terms c
        one_model   w = e₀²/s₀ − 1

    Each is scaled to suit the default `shift` of `page_hinkley`, so a threshold that you give is
    not in the paper's units. The residual is neither white nor Gaussian, and inputs are not used.
    Basseville (1988), section 4.2, equations 23 to 25.
    """

    kind = "ar_two_model"
    strict_state = True
    same_in_blocks = True

    class Options(ResidualGenerator.Options):
        order: int = Field(4, ge=0, le=50)
        """How many past samples predict the next. Each spectral peak takes two."""
        window: int = Field(100, ge=8, le=20_000)
        """The samples in the short-term model. Longer sees smaller changes, but later."""
        distance: Literal["kullback", "brandt", "cepstral", "one_model"] = "kullback"
        """`kullback` dates a change best. `brandt` and `cepstral` can date it up to a window late,
        and `cepstral` is blind to a lasting shift in the mean. `one_model` is a baseline that
        misses most changes that make the signal easier to predict."""
        reference: Literal["growing", "sliding"] = "growing"
        """A `growing` reference is fitted to all samples since the last alarm, and a `sliding` one
        to the window before the last."""
        memory: int | None = Field(None, ge=8, le=10**12)
        """A growing reference's time constant in samples, to follow a slow healthy drift. Left out,
        it forgets nothing."""

    options: Options

    def setup(self) -> None:
        options, state, outputs = self.options, self.state, len(self.plant.outputs)
        size, slides = options.order + 2, options.reference == "sliding"
        if options.window < (fewest := two_ar_models.ROWS_PER_PARAMETER * size):
            raise ConfigError(f"must be at least {fewest} to fit order {options.order}", "window")
        if options.memory is not None and slides:
            raise ConfigError("is for a growing reference; a sliding one has `window`", "memory")
        if options.memory is not None and options.memory < options.window:
            raise ConfigError(f"must be at least the window, {options.window}", "memory")
        self._keep = 1.0 if options.memory is None else 1 - 1 / options.memory
        self.warm_up = 3 * options.window
        state.recent = np.zeros((outputs, options.order + 1))
        state.rows = np.zeros((outputs, options.window * (2 if slides else 1), size))
        state.moments = np.zeros((outputs, 3, size, size))
        state.counters = np.zeros((outputs, two_ar_models.N_COUNTERS), dtype=np.int64)
        state.numbers = np.zeros((outputs, two_ar_models.N_NUMBERS))

    def describe(self) -> Residual:
        return Residual(self.plant.outputs, scale="raw")

    def process(self, values: FloatArray) -> FloatArray:
        state, signals = self.state, values[:, len(self.plant.inputs) :].T.copy()
        residuals = np.full(signals.shape, np.nan)
        for i, signal in enumerate(signals):
            two_ar_models.compare(
                signal,
                two_ar_models.DISTANCES.index(self.options.distance),
                self.options.window,
                self._keep,
                state.recent[i],
                state.rows[i],
                state.moments[i],
                state.counters[i],
                state.numbers[i],
                residuals[i],
            )
        return np.ascontiguousarray(residuals.T)

    def healthy_blocks(self, rng: np.random.Generator) -> Iterator[FloatArray]:
        """White noise stands for any Gaussian autoregression: the distances hardly tell."""
        while True:
            yield rng.standard_normal((_BLOCK, len(self.plant.signals)))

    def on_alarm(self, change: Change, *, adapt: bool) -> None:
        self.restart()
        self.state.counters[:, two_ar_models.ON_TRIAL] = 1
