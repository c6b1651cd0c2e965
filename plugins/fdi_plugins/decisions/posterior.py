"""An alarm on the posterior odds of a bank of models."""

import math

import numpy as np

from fdi.contracts import Change, ConfigError, DecisionRule, FloatArray, compiled
from fdi_plugins.numerics.model_bank import LogOdds

_LAST, _EVIDENCE, _AGE = range(3)


class Posterior(DecisionRule):
    """The log-odds that any fault model holds, from the residual `multiple_model`.

        g = log (1 − P(nominal)) − log P(nominal)

    This is Shiryaev's Bayesian rule, with a way back. A threshold of 4.6 asks for a probability
    of 99%. The onset is where the evidence that raised the odds began.
    """

    kind = "posterior"
    accepts = ("raw",)
    recovers = True

    def setup(self) -> None:
        if not isinstance(self.residual, LogOdds):
            raise ConfigError("works on log-odds, but only 'multiple_model' gives those")
        self._odds = self.residual
        self.state.memory = np.array([-np.inf, 0.0, 0.0])

    def process(self, residuals: FloatArray) -> FloatArray:
        odds, statistics = self._odds, np.empty(len(residuals))
        _pool(odds.decode(residuals), odds.failing, odds.recovering, self.state.memory, statistics)
        return statistics

    def change(self) -> Change:
        return Change(int(self.state.memory[_AGE]))

    def clear_below(self, threshold: float) -> float:
        return min((threshold + math.log(self._odds.failing)) / 2, threshold)

    def rarity(self, statistic: float) -> float:
        return statistic


@compiled
def _pool(
    odds: FloatArray, failing: float, recovering: float, memory: FloatArray, statistics: FloatArray
) -> None:
    """A CUSUM of each sample's own log-likelihood ratio runs alongside, to date the change."""
    for t in range(len(odds)):
        memory[_AGE] = memory[_AGE] + 1 if memory[_EVIDENCE] > 0 else 0
        best, total = -np.inf, 0.0
        for value in odds[t]:
            best = max(best, value)
        for value in odds[t]:
            total += np.exp(value - best)
        pooled = statistics[t] = best + np.log(total)
        if np.isnan(pooled):
            continue
        healthy = 1 / (1 + np.exp(memory[_LAST]))
        healthy = healthy * (1 - failing) + (1 - healthy) * recovering
        evidence = memory[_EVIDENCE] + pooled - np.log((1 - healthy) / healthy)
        memory[_LAST], memory[_EVIDENCE] = pooled, max(min(evidence, pooled - np.log(failing)), 0)
