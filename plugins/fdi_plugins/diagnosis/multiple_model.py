"""Diagnosis by the posteriors of a bank of Kalman filters.

Separate filters are exact for `arx` models while no cell is missing, since past outputs fix the
state, and a step then costs the square of the state's size and not its cube. Mixing costs up to
M² n² a sample for M models of n states.

Missing outputs are left out, and a row with none leaves the probabilities as they were. A missing
input holds its last value, which mixed filters trust. With a bank of its own, the diagnosis takes
the rows as evenly spaced. A fitted model's probabilities are too sure wherever the plant is not
linear and Gaussian.
"""

import numpy as np
from pydantic import Field

from fdi.contracts import Candidate, Diagnosis, Episode, FloatArray, Verdict
from fdi_plugins.numerics.kalman.model_bank import (
    NOMINAL,
    BankOptions,
    LogOdds,
    ModelBank,
    with_fitted,
)

_MOST_CANDIDATES = 10
# One or two samples may be outliers, which the widest model explains best.
_SHORTEST_WAIT = 4


class MultipleModel(Diagnosis):
    """Names the model that predicts the plant best, from a Kalman filter for each.

        μⱼ(t) ∝ pⱼ(y(t) | the past) Σᵢ Πᵢⱼ μᵢ(t−1)

    μⱼ is model j's probability. The plant is taken to switch between the nominal model and the
    `models` as a Markov chain Π, so a rejected model can come back. Models that share a state mix
    their estimates before each step, which is the interacting multiple model (IMM) algorithm.
    Others run separate filters, which are slower to follow a switch, except for `arx` models.

    The trace has each μ as `<monitor>.posterior.<model>`, and a verdict has their means over the
    latest samples of the alarm. A verdict of `nominal` says that no fault model fits better than
    the healthy one. On the residual `multiple_model`, and with no `models`, it reads that
    residual's bank.
    """

    kind = "multiple_model"
    strict_state = True
    history = 1

    class Options(BankOptions, Diagnosis.Options):
        window: int = Field(20, ge=1, le=10_000)
        """How many samples a verdict averages over, and so the longest wait for the first."""
        confidence: float = Field(0.9, gt=0, lt=1)
        """The probability at which it names a fault sooner, or revises its verdict."""

    options: Options
    learn_faults = staticmethod(with_fitted)

    def setup(self) -> None:
        self._bank: ModelBank | None = None
        if isinstance(self.residual, LogOdds) and not self.options.models:
            described = self.residual
        else:
            self._bank = ModelBank(self.options, self.plant, self.state)
            described = self._bank.described
        self._odds = described
        self._names = (NOMINAL, *described.names)
        self._sizes, self._profiles = (None, *described.sizes), (None, *described.profiles)
        self.columns = tuple(f"posterior.{name}" for name in self._names)
        faults = len(described.names)
        prior = [1 - described.failing] + [described.failing / faults] * faults
        self.state.recent, self.state.reported = np.array([prior]), -1
        self.state.declare("recent", shape=(range(1, self.options.window + 1), len(prior)))

    def observe(self, values: FloatArray, residuals: FloatArray) -> FloatArray:
        if self._bank is None:
            posteriors = _from_odds(self._odds.decode(residuals), self.state.recent[-1:])
        else:
            posteriors = np.exp(self._bank.filters.run(values))
        window = self.options.window
        self.state.recent = np.concatenate([self.state.recent, posteriors[-window:]])[-window:]
        return posteriors

    def diagnose(self, episode: Episode) -> Verdict | None:
        if episode.waited == 0:
            self.state.reported = -1
        means = self.state.recent[-episode.waited - 1 :].mean(axis=0)
        best = int(means.argmax())
        is_sure = best > 0 and means[best] >= self.options.confidence
        if self.state.reported < 0:
            is_due = episode.last_look or episode.waited >= self.options.window - 1
            if not (is_due or (is_sure and episode.waited >= _SHORTEST_WAIT)):
                return None
        elif best == self.state.reported or not is_sure:
            return None
        self.state.reported = best
        return Verdict(
            [
                Candidate(self._names[j], float(means[j]), self._sizes[j], None, self._profiles[j])
                for j in np.argsort(-means, kind="stable")[:_MOST_CANDIDATES].tolist()
            ]
        )

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int:
        return 1 if self.state.reported < 0 else self.options.window


def _from_odds(odds: FloatArray, last: FloatArray) -> FloatArray:
    """The posteriors. A row with no odds keeps those of the row before."""
    logs = np.hstack([np.zeros((len(odds), 1)), odds])
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    posteriors = np.concatenate([last, weights / weights.sum(axis=1, keepdims=True)])
    known = np.where(np.isnan(posteriors[:, 0]), 0, np.arange(len(posteriors)))
    return posteriors[np.maximum.accumulate(known)[1:]]
