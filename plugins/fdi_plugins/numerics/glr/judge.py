"""From a stretch of residuals to an opinion: how many changes it holds, and what each is."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fdi.contracts import Candidate
from fdi_plugins.numerics.doubt import UNKNOWN, doubted
from fdi_plugins.numerics.glr.explanations import TOGETHER, Doubt, Explanation, Named, explain
from fdi_plugins.numerics.glr.fault_bank import FaultBank
from fdi_plugins.numerics.glr.misfit import misfit_evidence
from fdi_plugins.numerics.glr.stretch import Onset, Stretch

_MOST_CANDIDATES = 10
_NOT_LISTED = -1
# The log-odds that a further fault needs, since no rule has vouched for it.
_FURTHER_FAULT = 12.0
# The prior log-odds that a stretch holds no fault. A fitted detector's doubt is measured instead.
_FALSE_ALARM = 3.0
_WRITTEN_TOLERANCE, _FITTED_TOLERANCE = 0.03, 0.25


class Opinion(NamedTuple):
    """`best` is the bank's number of the likeliest fault, or _NOT_LISTED.

    `partner` began together with it, and `is_double` says that it deserves a verdict of its own.
    Most looks end in silence, so the `candidates` are made only when called for.
    """

    best: int
    age: int
    is_sure: bool
    is_precise: bool
    candidates: Callable[[], list[Candidate]]
    partner: Onset | None = None
    is_double: bool = False


class Judge:
    """The settings are those of `glr_bank`. A model that `is_fitted` is not taken to be exact."""

    def __init__(
        self,
        bank: FaultBank,
        confidence: float,
        precision: float,
        tolerance: float | None,
        healthy_evidence: float | None,
        is_fitted: bool,
    ) -> None:
        self._bank, self._confidence, self._precision = bank, confidence, precision
        self._healthy_evidence, self._is_fitted = healthy_evidence, is_fitted
        self._tolerance = tolerance or (_FITTED_TOLERANCE if is_fitted else _WRITTEN_TOLERANCE)
        false_alarm = _FALSE_ALARM if healthy_evidence is None else -np.log(bank.n_listed)
        self._doubt = Doubt(false_alarm, healthy_evidence or 0.0, self._tolerance)

    def further(self, stretch: Stretch, known: list[Onset], suspect: int = -1) -> Onset | None:
        """A change beside the `known` ones. Only the `suspect` may have begun with them."""
        # On a real plant, healthy wander passes for a fault up to several times its record.
        needed = max(_FURTHER_FAULT, 4 * (self._healthy_evidence or 0))
        if stretch.ceiling(known) <= needed:
            return None
        evidence = stretch.weigh(known, noises=False)
        best = int(evidence.log_odds.argmax())
        found = Onset(best, int(evidence.age[best]))
        oldest = len(stretch.white)
        is_apart = all(
            abs(min(found.age, oldest) - min(age, oldest)) >= TOGETHER for _, age in known
        )
        is_new = is_apart or (best == suspect and best not in dict(known))
        return found if evidence.log_odds[best] > needed and is_new else None

    def two_changes(self, stretch: Stretch, known: list[Onset]) -> tuple[Onset, Onset] | None:
        """If the residuals hold two changes that together fit well, those, the earlier first."""
        evidence = stretch.weigh(known, noises=False)
        log_odds = evidence.log_odds
        best = int(log_odds.argmax())
        if log_odds[best] == -np.inf:
            return None
        second = self.further(stretch, [*known, Onset(best, int(evidence.age[best]))])
        # The first estimate was bent by the change that it left out.
        first = None if second is None else self.further(stretch, [*known, second])
        if first is None or second is None:
            return None
        second = self.further(stretch, [*known, first]) or second
        # Noise, or a change of no listed shape, mimics any number of changes.
        misfit = misfit_evidence(stretch.left([*known, first, second]), self._bank.dispersion)
        if misfit > _FURTHER_FAULT and (
            misfit > self._tolerance * log_odds[best]
            or stretch.weigh(known).log_odds.argmax() != best
        ):
            return None
        return (first, second) if first.age > second.age else (second, first)

    def opinion(
        self, stretch: Stretch, known: list[Onset], named: list[Named], since: int
    ) -> Opinion:
        bank = self._bank
        found = explain(stretch, known, stretch.weigh(known), named, self._doubt, since)
        best, evidence = found.best, found.evidence
        age, unlisted = int(evidence.age[best]), max(1 - float(found.probabilities.sum()), 0.0)

        by_name: dict[str, tuple[int, float]] = {}  # its likeliest fault, and the sum of all
        for number in np.argsort(-found.probabilities, kind="stable").tolist():
            leader, total = by_name.get(name := bank.faults[number].name, (number, 0.0))
            by_name[name] = leader, min(total + found.probabilities.item(number), 1.0)
        twins = np.flatnonzero(found.twins[best, : bank.n_listed]).tolist()
        certainty = sum(
            by_name[name][1] for name in dict.fromkeys(bank.faults[n].name for n in twins)
        )
        candidates = partial(self._candidates, list(by_name.values()), unlisted, found)
        if unlisted > certainty or not twins:
            return Opinion(_NOT_LISTED, age, unlisted >= self._confidence, False, candidates)
        is_precise = evidence.margin[best] <= self._precision * abs(evidence.size[best])
        is_precise |= bank.faults[best].profile == "stuck"  # its size is a level, which may be 0
        # With an exact model, a misfit that is still forgiven may be the start of a larger one.
        is_precise &= self._is_fitted or found.misfit < _FALSE_ALARM
        is_sure = certainty >= self._confidence
        is_double = is_sure and self._partner_matters(stretch, known, found)
        return Opinion(
            twins[0], age, is_sure, bool(is_precise), candidates, found.partner, is_double
        )

    def _partner_matters(self, stretch: Stretch, known: list[Onset], found: Explanation) -> bool:
        """Whether the partner is more than the first fault's not having quite its listed shape."""
        if found.partner is None:
            return False
        first = Onset(found.best, int(found.evidence.age[found.best]))
        gain = stretch.weigh([*known, first], noises=False).log_odds[found.partner.number]
        return bool(gain > max(_FURTHER_FAULT, self._is_fitted * self._tolerance * found.explained))

    def _candidates(
        self, shares: list[tuple[int, float]], unlisted: float, found: Explanation
    ) -> list[Candidate]:
        leaders = sorted(shares, key=lambda share: -share[1])[:_MOST_CANDIDATES]
        candidates = [
            *(self._candidate(*own, found) for own in leaders),
            Candidate(UNKNOWN, unlisted),
        ]
        if self._healthy_evidence is None:
            return candidates
        return doubted(candidates, np.sqrt(found.explained / self._healthy_evidence))

    def _candidate(self, number: int, probability: float, found: Explanation) -> Candidate:
        faults, evidence = self._bank.faults, found.evidence
        size, margin = float(evidence.size[number]), float(evidence.margin[number])
        twins = np.flatnonzero(found.twins[number, : self._bank.n_listed])
        return Candidate(
            faults[number].name,
            probability,
            size,
            (size - margin, size + margin),
            faults[number].profile,
            tuple(faults[twin].name for twin in twins if twin != number),
        )
