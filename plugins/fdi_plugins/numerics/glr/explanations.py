"""How probable each fault is, beside all else that may explain an alarm.

That is: two faults at once, a fault that was named before, one that is not listed, a change that
fits no fault, and nothing at all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, FloatArray
from fdi_plugins.numerics.glr.fault_evidence import (
    NORMAL_95,
    Evidence,
    blend_evidence,
    logsumexp,
    pair_evidence,
)
from fdi_plugins.numerics.glr.misfit import misfit_evidence
from fdi_plugins.numerics.glr.stretch import Onset, Stretch

TOGETHER = 5
"""Changes fewer than this many samples apart begin together."""

# Prior odds against one new fault of those listed.
_PAIR, _NO_SHAPE, _NAMED_BEFORE = 0.15, 0.1, 1000.0
_PAIRED_LEADERS, _PAIRED_FOLLOWERS = 8, 4
# How far a fault's size may be from what it was said to be, as a share of that.
_SIZE_DRIFT = 0.25


class Named(NamedTuple):
    """An earlier verdict."""

    onset: Onset
    size: float
    probability: float


class Doubt(NamedTuple):
    false_alarm: float
    """The prior log-odds that nothing has happened."""
    healthy_misfit: float
    """The log Bayes factor of a change that the healthy plant reaches by itself."""
    tolerance: float
    """The share of its evidence that a fault may leave unexplained, beyond that."""


class Explanation(NamedTuple):
    """Each listed fault's probability, and in `evidence` its size and age. `best` may be unlisted.

    `explained` is its log Bayes factor, and `misfit` that of a change of no listed shape over it.
    `partner` is the fault that began together with `best`, if two are likelier than one.
    """

    probabilities: FloatArray
    evidence: Evidence
    best: int
    twins: BoolArray
    explained: float
    misfit: float
    partner: Onset | None


class _Pairs(NamedTuple):
    """Over members × members: the log-odds, and the first member's size, margin and age."""

    members: list[int]
    evidence: Evidence


def explain(
    stretch: Stretch,
    known: Sequence[Onset],
    evidence: Evidence,
    named: Sequence[Named],
    doubt: Doubt,
    since: int,
) -> Explanation:
    """A fault must explain at least the rows back to the age `since`."""
    bank, found = stretch.bank, np.array(evidence)
    singles, doubts = evidence.log_odds + bank.log_priors, [doubt.false_alarm]
    pairs = _pairs(stretch, known, evidence, since)
    for earlier in named:
        number, again = earlier.onset.number, _again(stretch, known, earlier, evidence)
        doubts.append(again[0] + np.log(max(1 - earlier.probability, 1e-12)))
        if again[0] > singles[number]:
            found[1:, number] = again[1:]
        singles[number] = np.logaddexp(singles[number], again[0] + np.log(earlier.probability))

    members, both = pairs.members, pairs.evidence.log_odds
    anywhere = singles.copy()
    if members:
        anywhere[members] = np.logaddexp(singles[members], logsumexp(both, axis=1))
    # Of two faults that are both there, the plainer one leads, and one that has a name first.
    is_listed = np.arange(len(singles)) < bank.n_listed
    rank = anywhere + 0.01 * is_listed + 1e-3 * np.argsort(np.argsort(singles)) / len(singles)
    best, shares, partner = int(rank.argmax()), singles.copy(), None
    if members:
        leads = rank[members][:, None] > rank[members]
        led = logsumexp(np.where(leads, both, -1e300), axis=1)
        for i, number in enumerate(members):
            j = int(both[i].argmax())
            if led[i] > singles[number]:
                found[1:, number] = [own[i, j] for own in pairs.evidence[1:]]
                if number == best:
                    partner = Onset(members[j], int(pairs.evidence.age[j, i]))
        shares[members] = np.logaddexp(singles[members], led)

    onset, fit = Onset(best, int(found[3, best])), float(logsumexp(shares))
    explained = max(float(anywhere[best] - bank.log_priors[best]), 0.0)
    misfit = _misfit(stretch, known, onset, partner, fit, since) - doubt.healthy_misfit
    if misfit > 0 and explained > 0:
        # No real fault has quite its listed shape, so a small share unexplained is forgiven.
        forgiven = 4 * np.log(doubt.tolerance * explained / misfit)
        doubts.append(fit - np.logaddexp(-misfit - np.log(_NO_SHAPE), forgiven))
    total = logsumexp(np.concatenate([shares, doubts]))
    twins = stretch.twins(onset.age)
    probabilities = (
        twins @ np.exp(shares - total) / np.maximum(twins[:, : bank.n_listed].sum(axis=1), 1)
    )
    return Explanation(
        probabilities[: bank.n_listed],
        Evidence(*found),
        best,
        twins,
        explained,
        misfit,
        partner,
    )


def _pairs(stretch: Stretch, known: Sequence[Onset], singles: Evidence, since: int) -> _Pairs:
    """The likeliest faults, two at a time. The best single one need not be either of the two."""
    bank, shifts = stretch.bank, stretch.bank.shifts
    if len(shifts) < 2:
        return _Pairs([], Evidence(*np.empty((4, 0, 0))))
    members = shifts[np.argsort(-singles.log_odds[shifts], kind="stable")].tolist()
    age = int(singles.age[members[0]])
    given = stretch.weigh([*known, Onset(members[0], age)], noises=False)
    second = shifts[given.log_odds[shifts].argmax()]
    followers = sorted(members[_PAIRED_LEADERS:], key=lambda number: -given.log_odds[number])
    members = members[:_PAIRED_LEADERS] + followers[:_PAIRED_FOLLOWERS]
    # Each fault alone is dated badly by the other's trace, so other likely onsets count too.
    likely = {
        *range(age + 1 - TOGETHER, age + TOGETHER),
        *singles.age[members],
        given.age[second],
        since,
    }
    ages = sorted({min(max(int(own), 0), len(stretch.ages) - 1) for own in likely})
    # Half of all pairs begin in the very same sample.
    apart = np.abs(np.subtract.outer(ages, ages))
    onsets = np.where(apart < TOGETHER, np.where(apart, 1 / (4 * TOGETHER - 4), 1 / 2), 1e-3)
    sums, usual = stretch.sums(members, ages, known, is_exact=False), stretch.usual_sizes[members]
    found = pair_evidence(*sums, usual, np.array(ages, dtype=float), onsets / len(stretch.ages))
    priors = np.log(2 * _PAIR) + bank.log_priors[members] + bank.log_priors[members][:, None]
    np.fill_diagonal(priors, -1e300)
    return _Pairs(members, found._replace(log_odds=found.log_odds + priors))


def _again(stretch: Stretch, known: Sequence[Onset], named: Named, singles: Evidence) -> FloatArray:
    """The log-odds that it is a fault already named, then its size, margin and age."""
    number, age = named.onset
    if not stretch.bank.faults[number].has_known_course:
        found = np.array(singles)[:, number]
        is_the_same = found[3] > min(age, len(stretch.white)) - 4 * TOGETHER
        return np.array(
            [found[0] + np.log(_NAMED_BEFORE) if is_the_same else -np.inf, *found[1:3], age]
        )
    match, energy = (
        float(own.item()) for own in stretch.sums([number], [age], known, is_exact=True)
    )
    before = np.float64(named.size)  # whose square may overflow without raising
    energy, spread = max(energy, 0.0), (_SIZE_DRIFT * before) ** 2
    variance = 1 / (energy + 1 / spread)
    size = (match + before / spread) * variance
    log_odds = (size**2 / variance - before**2 / spread + np.log(variance / spread)) / 2
    # One whose trace has died away raises no alarms.
    prior = _NAMED_BEFORE * -np.expm1(-(before**2) * energy / 2)
    margin = NORMAL_95 * np.sqrt(variance)
    return np.array([log_odds + np.log(max(prior, 1e-300)), size, margin, age])


def _misfit(
    stretch: Stretch,
    known: Sequence[Onset],
    best: Onset,
    partner: Onset | None,
    fit: float,
    since: int,
) -> float:
    """The log Bayes factor of a change of no listed shape, against the explanations' `fit`.

    It is a blend of many biases, or else shows in what the best explanation leaves.
    """
    bank = stretch.bank
    if bank.faults[best.number].profile == "noise":
        misfit = misfit_evidence(stretch.left(known), bank.dispersion) - fit
    else:
        rest = stretch.left([*known, best, *([partner] if partner else [])])
        misfit = misfit_evidence(rest[-max(best.age, since) - TOGETHER :], bank.dispersion)
    if len(bank.steps) < 3:
        return misfit
    matches, gram = stretch.sums(bank.steps, [best.age], known, is_exact=False)
    usual = stretch.usual_sizes[bank.steps]
    blend = blend_evidence(matches * usual, gram * usual * usual[:, None]) - np.log(
        len(stretch.ages)
    )
    return float(np.logaddexp(misfit, blend - fit))
