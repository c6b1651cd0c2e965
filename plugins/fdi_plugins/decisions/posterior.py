"""An alarm on the posterior odds of a bank of models."""

import math

import numpy as np

from fdi.contracts import Change, ConfigError, DecisionRule, FloatArray, compiled
from fdi_plugins.numerics.counts import are_counts
from fdi_plugins.numerics.kalman.model_bank import LogOdds

_LAST, _EVIDENCE, _AGE = range(3)


class Posterior(DecisionRule):
    """The log-odds that any fault model holds, from the residual `multiple_model`.

        g = log (1 − P(nominal)) − log P(nominal)

    This is Shiryaev's Bayesian rule, except that the plant may also return to health. A threshold
    of 4.6 asks for a probability of 99%. The onset is where the evidence for the likeliest model
    began.
    """

    kind = "posterior"
    strict_state = True
    accepts = ("log_odds",)
    recovers = True

    def setup(self) -> None:
        if not isinstance(self.residual, LogOdds):
            raise ConfigError("works on log-odds, but only 'multiple_model' gives those")
        self._odds = self.residual
        self.state.memory = np.zeros((self.residual.size, 3))
        self.state.memory[:, _LAST] = -np.inf
        self.state.declare("memory", valid=lambda saved: are_counts(saved.memory[:, _AGE]))

    def process(self, residuals: FloatArray) -> FloatArray:
        odds, statistics = self._odds, np.empty(len(residuals))
        _pool(odds.decode(residuals), odds.failing, odds.recovering, self.state.memory, statistics)
        return statistics

    def change(self) -> Change:
        memory = self.state.memory
        return Change(int(memory[memory[:, _LAST].argmax(), _AGE]))

    def clear_below(self, threshold: float) -> float:
        return min((threshold + math.log(self._odds.failing)) / 2, threshold)

    def rarity(self, statistic: float) -> float:
        return statistic


@compiled
def _pool(
    odds: FloatArray, failing: float, recovering: float, memory: FloatArray, statistics: FloatArray
) -> None:
    """A CUSUM of each model's log-likelihood ratios runs alongside, to date the change."""
    entering = np.log(failing / len(memory))
    for t in range(len(odds)):
        best, total = -np.inf, 0.0
        for value in odds[t]:
            best = max(best, value)
        for value in odds[t]:
            total += np.exp(value - best)
        statistics[t] = best + np.log(total)
        for j in range(len(memory)):
            last, evidence = memory[j, _LAST], memory[j, _EVIDENCE]
            memory[j, _AGE] = memory[j, _AGE] + 1 if evidence > 0 else 0
            if not np.isnan(odds[t, j]):
                prior = np.logaddexp(last, entering) - np.logaddexp(0.0, last + np.log(recovering))
                evidence = min(evidence + odds[t, j] - prior, odds[t, j] - entering)
                memory[j, _LAST], memory[j, _EVIDENCE] = odds[t, j], max(evidence, 0.0)
