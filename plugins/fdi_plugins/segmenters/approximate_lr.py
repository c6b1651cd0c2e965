"""Changes between two known models, from two Kalman filters."""

import numpy as np

from fdi.contracts import BoolArray, FloatArray, IntArray, Segmenter, State, compiled
from fdi_plugins.numerics.kalman.predictive_density import Changes, DensityFilter, alternative_model


class ApproximateLr(Segmenter):
    """The approximate log-likelihood ratio of a change to a known model, in O(T).

        λ̃(k) = Σ log p₁(y(t) | the past) − log p₀(y(t) | the past),  over t ≥ k

    Both filters run from the start of the record (Tsampourakis and Elvira, equation 6). The record
    starts in the nominal model, each change switches to the other, and the best such path is found
    exactly. A change's score is the ratio of the samples from it to the next.
    """

    kind = "approximate_lr"

    class Options(Segmenter.Options):
        alternative: Changes
        """The options of the model that differ after the change, such as { R = [[100]] }."""

    options: Options

    def setup(self) -> None:
        alternative = alternative_model(self.plant, self.options.alternative)
        self._filters = DensityFilter(self.plant.system), DensityFilter(alternative.system)
        nominal, changed = (
            each.run(self._first_state(each), self.values) for each in self._filters
        )
        self._increments = changed - nominal

    def curve(self, start: int, stop: int) -> FloatArray:
        return sums_to_end(self._increments[start:stop])

    def penalty_for(self, alpha: float) -> float:
        # From each first row the ratio is a martingale of mean 1: Ville's inequality, summed.
        return float(np.log(len(self.values) / alpha))

    def locate(self, count: int | None, penalty: float) -> list[tuple[int, float]]:
        rows = np.flatnonzero(~np.isnan(self._increments))
        if not len(rows):
            return []
        increments = self._increments[rows]
        if count is None:
            switches = np.zeros(len(rows), dtype=bool)
            _mark_switches(increments, penalty, switches)
            places = np.flatnonzero(switches)
        else:
            places = _best_switches(sums_to_end(increments), min(count, len(rows)))
        scores = np.add.reduceat(increments, places) * (-1) ** np.arange(len(places))
        return list(zip(rows[places].tolist(), scores.tolist(), strict=True))

    @staticmethod
    def _first_state(of: DensityFilter) -> State:
        state = State()
        of.start(state)
        return state


def sums_to_end(increments: FloatArray) -> FloatArray:
    """The sum from each row on; NaN where the row itself gives no evidence."""
    return np.where(np.isnan(increments), np.nan, np.nancumsum(increments[::-1])[::-1])


def _best_switches(sums: FloatArray, count: int) -> IntArray:
    """The k₁ < k₂ < … that maximise sums[k₁] − sums[k₂] + …, by dynamic programming."""
    earlier, records = np.zeros(len(sums)), []
    for number in range(count):
        totals = earlier + (-1) ** number * sums
        best = np.maximum.accumulate(totals)
        records.append(np.packbits(totals == best))
        earlier = np.concatenate([[-np.inf], best[:-1]])
    places = [len(sums)]
    for record in reversed(records):
        places.append(int(np.flatnonzero(np.unpackbits(record)[: places[-1]])[-1]))
    return np.array(places[:0:-1], dtype=np.int64)


@compiled
def _mark_switches(increments: FloatArray, penalty: float, switches: BoolArray) -> None:
    """Viterbi's recursion for two models. `leads` is how far the alternative's path is ahead."""
    leads = np.empty(len(increments) + 1)
    leads[0] = -np.inf
    for t in range(len(increments)):
        leads[t + 1] = min(max(leads[t], -penalty), penalty) + increments[t]
    is_changed = leads[len(increments)] > 0
    for t in range(len(increments) - 1, -1, -1):
        if leads[t] < -penalty if is_changed else leads[t] > penalty:
            switches[t], is_changed = True, not is_changed
