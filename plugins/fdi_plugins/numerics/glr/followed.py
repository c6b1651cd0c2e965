"""Stretches in which a fault's signature depends on when it begins, and when to use one."""

from collections.abc import Callable, Sequence

import numpy as np

from fdi.contracts import BoolArray, FloatArray, compiled
from fdi_plugins.numerics.glr.fault_bank import FaultBank
from fdi_plugins.numerics.glr.fault_evidence import Evidence, mean_evidence, noise_evidence
from fdi_plugins.numerics.glr.stretch import Known, Rows, Stretch

# With gaps in no more than this share of the recent rows, following the leaders alone will do.
_FEW_GAPS, _RECENT = 0.1, 100


def stretch_of(bank: FaultBank, rows: Rows, *, is_rough: bool = False) -> Stretch | None:
    """None if the faults cannot be followed through these rows."""
    residuals, values, trust = rows
    if values is not None and len(values) < len(residuals):  # after an old snapshot, which has none
        if not (bank.must_follow and len(values)):
            return stretch_of(bank, rows._replace(values=None))
        residuals = residuals[-len(values) :]
    if values is not None:
        values = values[-len(residuals) - bank.before :]
        few = 0 if bank.lists_others else _FEW_GAPS
        may_follow = bank.can_follow and not is_rough
        if bank.must_follow or (
            may_follow and np.isnan(residuals[-_RECENT:]).any(axis=1).mean() > few
        ):
            assert bank.residual.responses is not None
            responses = bank.residual.responses(bank.places, values)
            if responses is not None:
                return FollowedStretch(bank, Rows(residuals, values, trust), responses)
    return None if bank.must_follow else Stretch(bank, Rows(residuals, values, trust))


class FollowedStretch(Stretch):
    """Residuals in which each onset has its own signature, from the responses to every impulse."""

    _is_followed = True

    def __init__(self, bank: FaultBank, rows: Rows, responses: FloatArray) -> None:
        super().__init__(bank, rows)
        taps = np.eye(bank.residual.size)[None] if bank.taps is None else bank.taps
        flat = list(_white_traces(responses, taps / bank.spread, self._weights))
        self._responses: list[FloatArray] = [flat[place] for place in bank.place_of]
        self._recalled: dict[tuple[str, Known], FloatArray] = {}
        self._shifts: dict[int, FloatArray] = {}
        for number in bank.shifts.tolist():
            traces = self._responses[number]
            for _ in range(("impulse", "step", "ramp").index(bank.faults[number].profile)):
                traces = _summed_to_the_end(traces.T).T
            self._shifts[number] = traces

    def twins(self, age: int) -> BoolArray:
        if not self.bank.must_follow:
            return self.bank.twins
        onset = max(len(self.ages) - 1 - age, 0)
        traces = (self._shifts.get(n, own) for n, own in enumerate(self._responses))
        return self.bank.alike(np.array([own[onset] for own in traces]))

    def _recall(self, what: str, known: Known, compute: Callable[[], FloatArray]) -> FloatArray:
        """The responses may depend on the values, so nothing outlasts this stretch."""
        if (what, known) not in self._recalled:
            self._recalled[what, known] = compute()
        return self._recalled[what, known]

    def _traces(self, numbers: Sequence[int], age: int, *, is_exact: bool) -> FloatArray:
        if age >= len(self.ages) and not self.bank.must_follow:
            return super()._traces(numbers, age, is_exact=is_exact)
        return np.array([self._shifts[n][max(len(self.ages) - 1 - age, 0)] for n in numbers])

    def _span(self, number: int, age: int) -> FloatArray:
        if number in self._shifts and age >= len(self.ages) - 1:
            # What it had done to the filter before is a blend of its first impulses.
            return np.vstack([self._shifts[number][:2], self._responses[number][1:4]])
        return super()._span(number, age)

    def _whole_energies(self) -> FloatArray:
        return np.array([np.einsum("ij,ij->i", own, own) for own in self._shifts.values()])

    def _matches(self, flat: FloatArray) -> FloatArray:
        return np.array([traces @ flat for traces in self._shifts.values()])

    def _weigh_shifts(self, known: Known) -> Evidence:
        return mean_evidence(
            *self._shift_sums(known), self.usual_sizes[self.bank.shifts], self.ages
        )

    def _weigh_noises(self, left: FloatArray) -> Evidence:
        dispersion = self.bank.dispersion
        responses = [self._responses[number][self._before :] for number in self.bank.noises]
        matches = np.array([own @ left for own in responses]) * dispersion
        strengths = np.array([np.einsum("ij,ij", own, own) / len(own) for own in responses])
        strengths = np.maximum(strengths * dispersion, 1e-60)

        def gram(i: int, rows: int) -> FloatArray:
            latest = responses[i][-rows:, -rows * self.white.shape[1] :]  # all else is 0
            return np.asarray(latest @ latest.T)[::-1, ::-1] * dispersion

        return noise_evidence(matches, strengths, gram)

    def _peaks(self) -> FloatArray:
        if not self.bank.must_follow:
            return super()._peaks()
        traces = (self._shifts.get(n, own) for n, own in enumerate(self._responses))
        return np.array([np.abs(own[self._before :]).max() for own in traces])

    def _impulses(self, number: int) -> FloatArray:
        return self._responses[number]


def _white_traces(responses: FloatArray, taps: FloatArray, weights: FloatArray) -> FloatArray:
    """Places × onsets × cells: the responses in the last rows, made white and given `weights`.

    The onsets are adjacent in memory, so that each row takes one product for all of them.
    """
    (places, onsets, length, size), rows = responses.shape, len(weights)
    cells = responses.transpose(0, 2, 3, 1).reshape(places, length * size, onsets)
    filters = weights[..., None] * taps[::-1].reshape(-1, size).T
    white = np.zeros((places, rows, size, onsets))
    for t, end in enumerate(range(length - rows + 1, length + 1)):
        span = min(t + 1, len(taps)) * size
        latest = cells[:, end * size - span : end * size, :end]
        np.matmul(filters[t, :, -span:], latest, out=white[:, t, :, :end])
    return white.reshape(places, rows * size, onsets).transpose(0, 2, 1)


@compiled
def _summed_to_the_end(terms: FloatArray) -> FloatArray:
    """Along each row. NumPy's cumsum takes several times as long."""
    sums = np.empty(terms.shape)
    for i in range(len(terms)):
        total = 0.0
        for k in range(terms.shape[1] - 1, -1, -1):
            total += terms[i, np.uint64(k)]
            sums[i, np.uint64(k)] = total
    return sums
