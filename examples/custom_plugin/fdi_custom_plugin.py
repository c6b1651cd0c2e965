"""A preprocessor, a residual generator, a decision rule, and the hook that hands them to fdi."""

import numpy as np
from pydantic import Field

from fdi.contracts import (
    ConfigError,
    DecisionRule,
    Preprocessor,
    ResidualGenerator,
    Vector,
    hookimpl,
)


class Lead(Preprocessor):
    """Takes a first-order lag out of each signal, so that a slow one shows a change at once."""

    kind = "lead"

    class Options(Preprocessor.Options):
        poles: Vector | None = None
        """Each signal's correlation with its last reading. Left out, `fit` learns them."""

    def learn(self, healthy):
        centred = np.nan_to_num(healthy.values - np.nanmean(healthy.values, axis=0))
        poles = np.sum(centred[1:] * centred[:-1], axis=0) / (np.sum(centred**2, axis=0) + 1e-300)
        return {"poles": self.options.poles or poles.tolist()}

    def setup(self):
        if len(self.options.poles or []) != len(self.plant.signals):
            raise ConfigError("needs a number for each signal; `fit` learns them", "poles")
        self.state.last = np.full(len(self.plant.signals), np.nan)

    def step(self, values):
        last, self.state.last = self.state.last, values
        return values - self.options.poles * last


class Increment(ResidualGenerator):
    """Each output's change since its last reading, over the usual size of such a change."""

    kind = "increment"

    class Options(ResidualGenerator.Options):
        std: Vector | None = None
        """The healthy standard deviation of each output's change. Left out, `fit` learns it."""

    def learn(self, healthy):
        changes = np.diff(healthy[:, len(self.plant.inputs) :], axis=0)
        return {"std": self.options.std or np.nanstd(changes, axis=0).tolist()}

    def setup(self):
        std = self.options.std or []
        if len(std) != len(self.plant.outputs) or min(std) <= 0:
            raise ConfigError("needs a positive number for each output; `fit` learns them", "std")
        self.state.last = np.full(len(std), np.nan)

    def process(self, values):
        residuals = np.empty((len(values), len(self.plant.outputs)))
        for t, outputs in enumerate(values[:, len(self.plant.inputs) :]):
            residuals[t] = (outputs - self.state.last) / self.options.std
            self.state.last = np.where(np.isnan(outputs), self.state.last, outputs)
        return residuals


class Energy(DecisionRule):
    """An exponentially weighted mean of the squared residuals. It sees them grow noisier."""

    kind = "energy"
    recovers = True
    sees_spread = True

    class Options(DecisionRule.Options):
        weight: float = Field(0.1, gt=0, le=1)
        """The newest sample's share of the mean."""

    def setup(self):
        self.state.energy = 1.0

    def step(self, residual):
        self.state.energy += self.options.weight * (np.mean(residual**2) - self.state.energy)
        return self.state.energy


@hookimpl
def register_plugins(register):
    register(Lead)
    register(Increment)
    register(Energy)
