"""Weighing every fault of a bank against a stretch of residuals, given the faults already known."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, FloatArray, IntArray
from fdi_plugins.numerics.glr.fault_bank import FaultBank
from fdi_plugins.numerics.glr.fault_evidence import (
    Evidence,
    highest_peak,
    mean_evidence,
    noise_evidence,
    steady_gram,
)
from fdi_plugins.numerics.glr.profiles import Profile, profile_of
from fdi_plugins.numerics.glr.traces import laid, merged, new_directions, products

_MOST_REFINED = 4


class Onset(NamedTuple):
    """The bank's fault `number`, which began `age` samples before the last row."""

    number: int
    age: int


Known = tuple[Onset, ...]


class Rows(NamedTuple):
    """An episode's residuals, its values and its trust. All end at the same sample."""

    residuals: FloatArray
    values: FloatArray | None
    trust: FloatArray | None

    def without_last(self, count: int) -> "Rows":
        return Rows(*(None if own is None else own[:-count] for own in self))  # type: ignore[arg-type]


class Stretch:
    """Residuals in which a fault has the same signature whenever it begins, but for gaps.

    The onsets are the rows, and some before them. `ages` has each one's distance from the last row.
    """

    _is_followed = False

    def __init__(self, bank: FaultBank, rows: Rows) -> None:
        residuals, values, self._trust = rows
        self.bank, self._values, self._missing = bank, values, np.isnan(residuals)
        self.white = bank.prepare(residuals)
        absent = np.isnan(self.white)
        self._pattern = np.packbits([self._missing, absent]).tobytes()
        self._weights = (~absent).astype(float)
        if self._trust is not None:
            self.white *= self._trust
            self._weights *= self._trust
            self._pattern += self._trust.tobytes()
        self._before = bank.before if values is None else len(values) - len(residuals)
        self.ages = np.arange(self._before + len(residuals) - 1.0, -1, -1)
        gaps = np.flatnonzero(self._missing)
        self._gap_age = len(residuals) - 1 - gaps[-1] // absent.shape[1] if len(gaps) else np.inf
        self._profiles: dict[int, Profile] = {}
        self._removed: dict[Known, FloatArray] = {
            (): np.where(absent, 0.0, self.white).reshape(1, -1)
        }
        self._summed: dict[Known, tuple[FloatArray, FloatArray]] = {}
        self._weighed: dict[tuple[Known, bool], Evidence] = {}

    @cached_property
    def usual_sizes(self) -> FloatArray:
        """The scale of each fault's prior: its stated size, or two deviations of the residual."""
        stated, peaks = self.bank.stated_sizes, self._peaks()  # a dead sensor's is 0
        return np.where(stated > 0, stated, 2 / np.where(peaks > 0, peaks, 1.0))

    def twins(self, age: int) -> BoolArray:
        return self.bank.twins

    def weigh(self, known: Sequence[Onset], *, noises: bool = True) -> Evidence:
        """Each fault's evidence, with the sizes of the `known` ones left free."""
        if (asked := (tuple(known), noises)) not in self._weighed:
            self._weighed[asked] = self._weigh(*asked)
        return self._weighed[asked]

    def ceiling(self, known: Sequence[Onset]) -> float:
        """No fault but a noise has higher log-odds than this, which costs less than to `weigh`."""
        if self._gap_age < np.inf or self._others or not len(self.bank.shifts):
            return np.inf
        matches, energies = self._shift_sums(tuple(known))
        return highest_peak(matches, energies, self.usual_sizes[self.bank.shifts])

    def left(self, known: Sequence[Onset]) -> FloatArray:
        """What the `known` faults cannot explain. It is NaN where the residuals are."""
        left = self._remove(tuple(known))[0].reshape(self.white.shape)
        return np.where(np.isnan(self.white), np.nan, left)

    def sums(
        self, numbers: Sequence[int], ages: Sequence[int], known: Sequence[Onset], *, is_exact: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The traces' matches with what is left, and their products less what the `known` explain.

        They are those of all these shifts, at each age in turn. Rising ages are the cheapest.
        """
        bank, targets, size = self.bank, self._remove(tuple(known)), self.white.shape[1]
        if self._is_followed or not self._are_steady(numbers, max(ages), is_exact=is_exact):
            traces = np.array([self._traces(numbers, age, is_exact=is_exact) for age in ages])
            return products(
                traces, np.maximum(len(self.white) - 1 - np.array(ages), 0) * size, targets
            )
        lags, length = self._lags(ages), bank.lengths[numbers].max()
        rows, weights, targets = merged(lags, length, self._weights, targets)
        lags = lags.take(rows, axis=1)
        traces = laid(bank.signatures[numbers, :length], lags, weights)
        return products(traces, np.sum(lags < 0, axis=1) * size, targets)

    def _weigh(self, known: Known, noises: bool) -> Evidence:
        bank = self.bank
        if noises:
            found = np.array(self.weigh(known, noises=False))
            if len(bank.noises):
                found[:, bank.noises] = self._weigh_noises(self._remove(known)[0])
                found[0, bank.noises] /= bank.dispersion
            return Evidence(*found)
        found = np.zeros((len(Evidence._fields), len(bank.faults)))
        found[0] = -np.inf
        if len(bank.shifts):
            found[:, bank.shifts] = self._weigh_shifts(known)
        for number in self._others:
            found[:, [number]] = self._profile(number).weigh(self._remove(known), len(self.white))
        return Evidence(*found)

    @property
    def _others(self) -> list[int]:
        return [] if self._values is None else self.bank.others.tolist()

    def _remove(self, known: Known) -> FloatArray:
        """Flat rows: what the `known` faults leave, then an orthonormal basis of their traces."""
        if known not in self._removed:
            earlier = self._remove(known[:-1])
            added = self._recall(
                "basis", known, lambda: new_directions(self._span(*known[-1]), earlier[1:])
            )
            self._removed[known] = rows = np.concatenate([earlier, added])
            rows[0] -= np.dot(added @ rows[0], added)
        return self._removed[known]

    def _recall(self, what: str, known: Known, compute: Callable[[], FloatArray]) -> FloatArray:
        """What the residuals' values play no part in is the same at each look of a held alarm."""
        bank = self.bank
        if not all(bank.faults[number].has_known_course for number, _ in known):
            return compute()
        onsets = tuple((number, min(age, 2 * bank.length + 1)) for number, age in known)
        return bank.memo.get((what, onsets, self._before, len(self.white), self._pattern), compute)

    def _lags(self, ages: Sequence[int]) -> IntArray:
        """For each age, every row's distance from the onset."""
        capped = np.array([min(age, 2 * self.bank.length) for age in ages])
        return np.asarray(np.arange(1 - len(self.white), 1) + capped[:, None])

    def _are_steady(self, numbers: Sequence[int], age: int, *, is_exact: bool) -> bool:
        """Whether the bank's signatures will do for these shifts."""
        has_outgrown = age >= self.bank.length and not self.bank.ramps.isdisjoint(numbers)
        return not (has_outgrown or (is_exact and age >= self._gap_age))

    def _traces(self, numbers: Sequence[int], age: int, *, is_exact: bool) -> FloatArray:
        """A flat row for each of these shifts: what it adds, at size 1, to the cells present."""
        lags = self._lags([age])
        if self._are_steady(numbers, age, is_exact=is_exact):
            signatures = self.bank.signatures[numbers]
        else:
            # Before the first row, the gaps are taken to have been like those since.
            rows = np.arange(-lags[0, 0], len(self.white))
            signatures = self.bank.across_gaps(numbers, ~self._missing.take(rows, 0, mode="wrap"))
        return np.asarray(laid(signatures, lags, self._weights)[0])

    def _span(self, number: int, age: int) -> FloatArray:
        """The neighbouring onsets too, so that a date one sample off leaves nothing behind."""
        if not self.bank.faults[number].has_known_course:
            return self._profile(number).span(len(self.ages) - 1 - age)
        slips = [slip for slip in (-1, 0, 1) if age + slip >= 0]
        return np.vstack([self._traces([number], age + s, is_exact=not s) for s in slips])

    def _shift_sums(self, known: Known) -> tuple[FloatArray, FloatArray]:
        """Over shifts × onsets: the matches with what is left, and the energies that are."""
        if known not in self._summed:
            self._summed[known] = self._matches(self._remove(known)[0]), self._energies(known)
        return self._summed[known]

    def _energies(self, known: Known) -> FloatArray:
        def compute() -> FloatArray:
            if not known:
                return self._whole_energies()
            energies = self._energies(known[:-1])
            for direction in self._remove(known)[len(self._remove(known[:-1])) :]:
                energies = energies - self._matches(direction) ** 2
            return energies

        return self._recall("energies", known, compute)

    def _whole_energies(self) -> FloatArray:
        return self.bank.shift_filters.energies(self._weights, self._before)

    def _matches(self, flat: FloatArray) -> FloatArray:
        rows = flat.reshape(self.white.shape)
        rows = rows if self._trust is None else rows * self._trust  # the signatures lack it
        return self.bank.shift_filters.matches(rows, self._before)

    def _weigh_shifts(self, known: Known) -> Evidence:
        shifts = self.bank.shifts
        found = np.array(
            mean_evidence(*self._shift_sums(known), self.usual_sizes[shifts], self.ages)
        )
        if self._gap_age < np.inf:
            self._follow_leaders(found, known)
        return Evidence(*found)

    def _follow_leaders(self, found: FloatArray, known: Known) -> None:
        """Gaps change a filter's response. Weigh anew whichever leads, until one keeps its lead."""
        leaders = np.argsort(-found[0], kind="stable")[:_MOST_REFINED].tolist()
        numbers = self.bank.shifts[leaders].tolist()
        ages: set[int] = set()
        sums: dict[tuple[int, int], FloatArray] = {}
        for place, (best, number) in enumerate(zip(leaders, numbers, strict=True)):
            if found[0].argmax() != best:
                break
            ages.add(int(found[3, best]))
            if max(ages) < self._gap_age:
                continue
            # The first mostly holds. If not, all the rest are followed in one pass for each age.
            batch = numbers[place:] if place else [number]
            for age in ages:
                if (number, age) not in sums:
                    matches, gram = self.sums(batch, [age], known, is_exact=True)
                    pairs = np.array([matches, gram.diagonal()]).T
                    sums.update(zip([(n, age) for n in batch], pairs, strict=True))
            matches, energies = np.array([[sums[number, age] for age in sorted(ages)]]).transpose(
                2, 0, 1
            )
            usual = self.usual_sizes[[number]]
            found[:, [best]] = mean_evidence(
                matches, energies, usual, np.array(sorted(ages), float)
            )
            found[0, best] += np.log(len(ages) / len(self.ages))

    def _weigh_noises(self, left: FloatArray) -> Evidence:
        bank = self.bank
        matches = bank.noise_filters.matches(left.reshape(self.white.shape)) * bank.dispersion

        def gram(i: int, rows: int) -> FloatArray:
            return steady_gram(bank.signatures[bank.noises[i]] * bank.spread, rows)

        return noise_evidence(matches, bank.energies[bank.noises] * bank.dispersion, gram)

    def _peaks(self) -> FloatArray:
        return self.bank.peaks

    def _impulses(self, number: int) -> FloatArray:
        """For each onset, a flat row of what a unit impulse of this fault leaves."""
        lags = np.arange(len(self.white)) + self._before - np.arange(len(self.ages))[:, None]
        return np.asarray(laid(self.bank.signatures[[number]], lags, self._weights)[:, 0])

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
                self._profiles[number].weigh(self._remove(()), len(self.white))
        return self._profiles[number]
