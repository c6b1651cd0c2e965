"""A residual generator and a decision rule, and the hook that hands them to fdi."""

import numpy as np
from pydantic import Field

from fdi.contracts import ConfigError, DecisionRule, ResidualGenerator, Vector, hookimpl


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
    register(Increment)
    register(Energy)
