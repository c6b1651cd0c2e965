"""Weighing every fault of a bank against a stretch of residuals, given the faults already known."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, FloatArray, IntArray
from fdi_plugins.numerics.glr.fault_bank import FaultBank
from fdi_plugins.numerics.glr.fault_evidence import (
    Evidence,
    mean_evidence,
    noise_evidence,
    steady_gram,
)
from fdi_plugins.numerics.glr.profiles import Profile, from_onset, profile_of
from fdi_plugins.numerics.glr.signatures import match
from fdi_plugins.numerics.identification.whitening import whiten

_MOST_REFINED = 4
# With gaps in no more than this share of the recent rows, following the leaders alone will do.
_FEW_GAPS, _RECENT = 0.1, 100


class Onset(NamedTuple):
    """The bank's fault `number`, which began `age` samples before the last row."""

    number: int
    age: int


class Rows(NamedTuple):
    """An episode's residuals, its values and its trust. All end at the same sample."""

    residuals: FloatArray
    values: FloatArray | None
    trust: FloatArray | None

    def without_last(self, count: int) -> "Rows":
        return Rows(*(None if own is None else own[:-count] for own in self))  # type: ignore[arg-type]


def stretch_of(bank: FaultBank, rows: Rows, *, is_rough: bool = False) -> "Stretch | None":
    """None if the faults cannot be followed through these rows."""
    residuals, values, trust = rows
    if values is not None and len(values) < len(residuals):  # after an old snapshot, which has none
        if not (bank.must_follow and len(values)):
            return stretch_of(bank, rows._replace(values=None))
        residuals = residuals[-len(values) :]
    if values is not None:
        values = values[-len(residuals) - bank.before :]
        few = 0 if bank.lists_others else _FEW_GAPS
        has_gaps = np.isnan(residuals[-_RECENT:]).any(axis=1).mean() > few
        if bank.must_follow or (bank.can_follow and has_gaps and not is_rough):
            assert bank.residual.responses is not None
            responses = bank.residual.responses(bank.places, values)
            if responses is not None:
                return FollowedStretch(bank, Rows(residuals, values, trust), responses)
    return None if bank.must_follow else Stretch(bank, Rows(residuals, values, trust))


class Stretch:
    """Residuals in which a fault has the same signature whenever it begins, but for gaps.

    The onsets are the rows, and some before them. `ages` has each one's distance from the last row.
    """

    def __init__(self, bank: FaultBank, rows: Rows) -> None:
        residuals, values, self._trust = rows
        self.bank, self._values, self._missing = bank, values, np.isnan(residuals)
        self.white = bank.prepare(residuals) * (1.0 if self._trust is None else self._trust)
        self._before = bank.before if values is None else len(values) - len(residuals)
        self.ages = np.arange(self._before + len(residuals) - 1.0, -1, -1)
        self._profiles: dict[int, Profile] = {}
        self._weighed: dict[tuple[tuple[Onset, ...], bool], Evidence] = {}

    @cached_property
    def usual_sizes(self) -> FloatArray:
        """The scale of each fault's prior: its stated size, or two deviations of the residual."""
        stated = [abs(f.size or 0) * (not f.is_multiplicative) for f in self.bank.faults]
        peaks = self._peaks()  # a dead sensor's is 0
        return np.where(np.array(stated) > 0, stated, 2 / np.where(peaks > 0, peaks, 1.0))

    def twins(self, age: int) -> BoolArray:
        return self.bank.twins

    def weigh(self, known: Sequence[Onset], *, noises: bool = True) -> Evidence:
        """Each fault's evidence, with the sizes of the `known` ones left free."""
        if (asked := (tuple(known), noises)) not in self._weighed:
            self._weighed[asked] = self._weigh(known, noises)
        return self._weighed[asked]

    def _weigh(self, known: Sequence[Onset], noises: bool) -> Evidence:
        bank, (left, basis) = self.bank, self.remove(known)
        found = np.zeros((len(Evidence._fields), len(bank.faults)))
        found[0] = -np.inf
        if len(bank.shifts):
            found[:, bank.shifts] = self._weigh_shifts(left, basis)
        for number in bank.others.tolist() if self._values is not None else ():
            found[:, [number]] = self._profile(number).weigh(left, basis)
        if noises and len(bank.noises):
            found[:, bank.noises] = self._weigh_noises(left)
            found[0, bank.noises] /= bank.dispersion
        return Evidence(*found)

    def remove(self, known: Sequence[Onset]) -> tuple[FloatArray, FloatArray]:
        """What the `known` faults cannot explain, and an orthonormal basis of what they can."""
        white = self.white
        if not known:
            return white, np.empty((0, *white.shape))
        columns = np.vstack([self._span(number, age) for number, age in known])
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        _, strengths, directions = np.linalg.svd(columns, full_matrices=False)
        directions = directions[strengths > 1e-7]
        explained = (directions @ np.nan_to_num(white).ravel()) @ directions
        return white - explained.reshape(white.shape), directions.reshape(-1, *white.shape)

    def traces(self, numbers: Sequence[int], age: int, *, is_exact: bool = True) -> FloatArray:
        """A flat row for each of these shifts: what it adds, at size 1, to the cells present."""
        bank, rows, missing = self.bank, len(self.white), self._missing
        lags = np.arange(rows) + min(age, 2 * bank.length) - (rows - 1)
        is_ramp = any(bank.faults[number].profile == "ramp" for number in numbers)
        if (is_exact and missing[lags >= 0].any()) or (is_ramp and lags[-1] >= bank.length):
            # Before the first row, the gaps are taken to have been like those since.
            present = ~missing[(np.arange(lags[-1] + 1) - lags[0]) % rows]
            traces = bank.across_gaps(tuple(numbers), present.tobytes())
        else:
            traces = bank.signatures[list(numbers)]
        return self._flat(traces[:, np.clip(lags, 0, traces.shape[1] - 1)] * (lags >= 0)[:, None])

    def _span(self, number: int, age: int) -> FloatArray:
        """The neighbouring onsets too, so that a date one sample off leaves nothing behind."""
        if not self.bank.faults[number].has_known_course:
            return self._profile(number).span(len(self.ages) - 1 - age)
        slips = [slip for slip in (-1, 0, 1) if age + slip >= 0]
        return np.vstack([self.traces([number], age + s, is_exact=not s) for s in slips])

    def _weigh_shifts(self, left: FloatArray, basis: FloatArray) -> Evidence:
        shifts = self.bank.shifts
        signatures = self.bank.signatures[shifts]
        matches, energies = match(signatures, left, self._before, self._trust)
        for direction in basis:
            energies -= match(signatures, direction, self._before, self._trust)[0] ** 2
        found = np.array(mean_evidence(matches, energies, self.usual_sizes[shifts], self.ages))
        # Gaps change a filter's response, which is followed for the leaders alone.
        refined: set[int] = set()
        ages: set[int] = set()
        while (best := int(found[0].argmax())) not in refined and len(refined) < _MOST_REFINED:
            ages.add(int(found[3, best]))
            if self._missing[-max(ages) - 1 :].any():
                found[:, [best]] = self._weigh_at(shifts[best], sorted(ages), left, basis)
            refined.add(best)
        return Evidence(*found)

    def _weigh_at(
        self, number: int, ages: list[int], left: FloatArray, basis: FloatArray
    ) -> Evidence:
        traces = np.vstack([self.traces([number], age) for age in ages])
        overlaps = traces @ basis.reshape(len(basis), traces.shape[1]).T
        energies = np.sum(traces**2, axis=1) - np.sum(overlaps**2, axis=1)
        matches, usual = traces @ np.nan_to_num(left).ravel(), self.usual_sizes[[number]]
        evidence = mean_evidence(matches[None], energies[None], usual, np.array(ages, dtype=float))
        return evidence._replace(log_odds=evidence.log_odds + np.log(len(ages) / len(self.ages)))

    def _weigh_noises(self, left: FloatArray) -> Evidence:
        responses = self.bank.signatures[self.bank.noises] * self.bank.spread
        matches = match(responses, left * self.bank.spread)[0]
        strengths = np.sum(responses**2, axis=(1, 2))
        return noise_evidence(matches, strengths, lambda i, rows: steady_gram(responses[i], rows))

    def _peaks(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.bank.signatures, axis=2).max(axis=1))

    def _impulses(self, number: int) -> FloatArray:
        """For each onset, a flat row of what a unit impulse of this fault leaves."""
        signature = self.bank.signatures[number]
        lags = np.arange(len(self.white)) + self._before - np.arange(len(self.ages))[:, None]
        return self._flat(signature[np.clip(lags, 0, len(signature) - 1)] * (lags >= 0)[..., None])

    def _profile(self, number: int) -> Profile:
        if number not in self._profiles:
            assert self._values is not None
            fault, bank = self.bank.faults[number], self.bank
            self._profiles[number] = profile_of(fault)(
                fault,
                partial(self._impulses, number),
                self._values[:, fault.signal],
                float(self.usual_sizes[number]),
                bank.dispersion,
            )
            if fault.profile == "oscillation":  # which must find its frequency to be removed
                self._profiles[number].weigh(*self.remove([]))
        return self._profiles[number]

    def _flat(self, traces: FloatArray) -> FloatArray:
        return (traces * self._weights).reshape(len(traces), -1)

    @cached_property
    def _weights(self) -> FloatArray:
        return np.where(np.isnan(self.white), 0.0, 1.0 if self._trust is None else self._trust)


class FollowedStretch(Stretch):
    """Residuals in which each onset has its own signature, from the responses to every impulse."""

    def __init__(self, bank: FaultBank, rows: Rows, responses: FloatArray) -> None:
        super().__init__(bank, rows)
        white = whiten(bank.taps, responses[:, :, self._before :]) / bank.spread
        flat = [self._flat(own) for own in white]
        self._responses: list[FloatArray] = [flat[place] for place in bank.place_of]
        self._shifts: dict[int, FloatArray] = {}
        for number in bank.shifts.tolist():
            traces = self._responses[number]
            for _ in range(("impulse", "step", "ramp").index(bank.faults[number].profile)):
                traces = from_onset(traces)
            self._shifts[number] = traces

    def twins(self, age: int) -> BoolArray:
        if not self.bank.must_follow:
            return self.bank.twins
        onset = max(len(self.ages) - 1 - age, 0)
        traces = (self._shifts.get(n, own) for n, own in enumerate(self._responses))
        return self.bank.alike(np.array([own[onset] for own in traces]))

    def traces(self, numbers: Sequence[int], age: int, *, is_exact: bool = True) -> FloatArray:
        if age >= len(self.ages) and not self.bank.must_follow:
            return super().traces(numbers, age, is_exact=is_exact)
        return np.array([self._shifts[n][max(len(self.ages) - 1 - age, 0)] for n in numbers])

    def _span(self, number: int, age: int) -> FloatArray:
        if number in self._shifts and age >= len(self.ages) - 1:
            # What it had done to the filter before is a blend of its first impulses.
            return np.vstack([self._shifts[number][:2], self._responses[number][1:4]])
        return super()._span(number, age)

    def _weigh_shifts(self, left: FloatArray, basis: FloatArray) -> Evidence:
        targets = np.vstack([np.nan_to_num(left)[None], basis]).reshape(len(basis) + 1, -1)
        products = np.array([traces @ targets.T for traces in self._shifts.values()])
        energies = self._energies - np.sum(products[..., 1:] ** 2, axis=2)
        usual = self.usual_sizes[self.bank.shifts]
        return mean_evidence(products[..., 0], energies, usual, self.ages)

    @cached_property
    def _energies(self) -> FloatArray:
        return np.array([np.einsum("ij,ij->i", own, own) for own in self._shifts.values()])

    def _weigh_noises(self, left: FloatArray) -> Evidence:
        noises: IntArray = self.bank.noises
        responses = (
            np.array([self._responses[n][self._before :] for n in noises]) * self.bank.spread
        )
        matches = responses @ np.nan_to_num(left).ravel() * self.bank.spread
        strengths = np.maximum(np.sum(responses**2, axis=2).mean(axis=1), 1e-60)

        def gram(i: int, rows: int) -> FloatArray:
            return np.asarray(responses[i, -rows:] @ responses[i, -rows:].T)[::-1, ::-1]

        return noise_evidence(matches, strengths, gram)

    def _peaks(self) -> FloatArray:
        if not self.bank.must_follow:
            return super()._peaks()
        traces = (self._shifts.get(n, own) for n, own in enumerate(self._responses))
        return np.array([np.abs(own[self._before :]).max() for own in traces])

    def _impulses(self, number: int) -> FloatArray:
        return self._responses[number]
