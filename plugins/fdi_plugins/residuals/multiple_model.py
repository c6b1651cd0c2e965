"""The posterior log-odds of a bank of models.

It predicts across gaps in time, in whole periods. `after_alarm = "adapt"` is refused, and `restart`
does not reset the bank.
"""

import numpy as np

from fdi.contracts import FloatArray, Residual, ResidualGenerator
from fdi_plugins.numerics.kalman.model_bank import BankOptions, ModelBank, with_fitted


class ModelOdds(ResidualGenerator):
    """Each fault model's posterior odds against the nominal one, for the rule `posterior`.

        r = log(1 + healthy_for · P(model | the samples) / P(nominal | the samples))

    r is 0 for a rejected model, and the log-odds plus a constant for a likely one. It is neither
    white nor Gaussian. The probabilities are computed as in the diagnosis `multiple_model`, which
    on this residual needs no options and runs no filters of its own.
    """

    kind = "multiple_model"
    strict_state = True

    class Options(BankOptions, ResidualGenerator.Options):
        pass

    options: Options
    learn_faults = staticmethod(with_fitted)

    def setup(self) -> None:
        self._bank = ModelBank(self.options, self.plant, self.state)

    def describe(self) -> Residual:
        return self._bank.described

    def process(self, values: FloatArray) -> FloatArray:
        logs = self._bank.filters.run(values)
        odds = self._bank.described.encode(logs[:, 1:] - logs[:, :1])
        odds[~self._bank.filters.judged] = np.nan
        return odds
