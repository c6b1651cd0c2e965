"""The distance between a long-term and a short-term autoregression."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Change, ConfigError, FloatArray, Residual, ResidualGenerator
from fdi_plugins.numerics.identification import two_ar_models

_BLOCK = 8192


class ArTwoModel(ResidualGenerator):
    """How far each output's recent spectrum is from its earlier one. It needs no plant model.

    A reference autoregression (0) and one on the last N = `window` samples (1) are fitted by
    least squares, each with its own mean. With prediction errors e and their variances s:

        kullback    w = (s₀/s₁ − 1)/2 + (1 + s₀/s₁) e₀²/(2 s₀) − e₀ e₁/s₁
        brandt      D = n log s − (n − N) log s₀ − N log s₁,    s from all n samples
        cepstral    D = ((log s₁/s₀)²/2 + Σ (c₁ − c₀)²) N (n − N)/n,    4·order terms c
        one_model   w = e₀²/s₀ − 1

    w is divided by its rough healthy deviation. D is about χ², and the residual is its root,
    scaled to be ½ where D is two deviations above its mean. So `page_hinkley` needs no `shift`.
    The residual is neither white nor Gaussian. Inputs are not used.

    Both models restart after any alarm, and give no residual until the window is full and the
    reference has a quarter as much, and 4 samples a parameter (if it slides, a whole window).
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
        """How the models are compared. `one_model` is a baseline that uses only the reference."""
        reference: Literal["growing", "sliding"] = "growing"
        """Fit the reference to all since the last alarm, or to the window before the last."""
        memory: int | None = Field(None, ge=8, le=10**12)
        """The time constant, in samples, with which a growing reference forgets, if at all."""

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
