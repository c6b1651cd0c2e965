"""Diagnosis by a bank of likelihood-ratio tests, one for each fault."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from fdi.contracts import Candidate, ConfigError, Diagnosis, Episode, FloatArray, Matrix, Verdict
from fdi_plugins.numerics.doubt import UNKNOWN, doubted
from fdi_plugins.numerics.glr.fault_bank import FaultBank, Onset
from fdi_plugins.numerics.glr.fault_evidence import Evidence, logsumexp, misfit_evidence
from fdi_plugins.numerics.glr.signatures import match
from fdi_plugins.numerics.identification.whitening import fit_whitening

_MOST_CANDIDATES, _MOST_STEPS = 10, 8
# Two or three large samples fit a step, a ramp and noise alike.
_SHORTEST_WAIT = 4
# Changes closer than this are one change, which may fit no fault.
_SHORTEST_INTERVAL = 5
# The log-odds that a further fault needs, since no rule has vouched for it.
_FURTHER_FAULT = 12.0
# A fault is doubted only if what it leaves is this large a share of what it explains.
_TOLERATED_MISFIT, _UNKNOWN_PRIOR = 0.25, 0.01
_FEWEST_BACKGROUND_ROWS, _MOST_STRETCHES = 20, 600
_NOTHING, _NOT_LISTED = -2, -1


class _Opinion(NamedTuple):
    """`best` is the bank's number of the likeliest fault, or _NOT_LISTED."""

    best: int
    age: int
    is_sure: bool
    is_precise: bool
    candidates: list[Candidate]


class GlrBank(Diagnosis):
    """Names the fault whose signature best fits the residual, with its onset and size.

    Each fault's likelihood is averaged over its onsets and sizes, and the probabilities follow
    with equal priors. It speaks once it is sure, or at `max_wait`, and again if it changes its
    mind or a further fault begins. Faults with one signature share their probability, and a change
    that fits none is "unknown". With no `faults` listed, a signal may have a bias or extra noise.
    """

    kind = "glr_bank"

    class Options(Diagnosis.Options):
        lookback: int = Field(100, ge=2, le=10_000)
        """How long before the alarm the fault may have begun, in samples."""
        max_wait: int = Field(30, ge=0, le=10_000)
        """The most samples after the alarm to wait for a first verdict."""
        confidence: float = Field(0.99, gt=0, lt=1)
        """The probability at which it speaks before `max_wait`, or revises a verdict."""
        precision: float = Field(0.2, gt=0)
        """How tight the size's 95% interval must be to speak early, as a share of the size."""
        whitening: list[Matrix] | None = None
        """A filter's taps that make the residual white. Left out: from `fit`, or from the model."""
        dispersion: float | None = Field(None, ge=1)
        """How much more than white noise's the healthy residual's sums vary. `fit` learns it."""
        healthy_evidence: float | None = Field(None, gt=0)
        """The largest log-odds of a fault on healthy data. `fit` learns it. A verdict that is not
        far above it gives some of its probability to "unknown"."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.dispersion is not None or self.options.whitening is not None:
            return {}
        taps = fit_whitening(healthy)
        bank, length = self._make_bank(taps, 1.0), self.options.max_wait + 1
        count = min(max(len(healthy) // length, 1), _MOST_STRETCHES)
        stretches = np.array_split(bank.prepare(healthy[: _MOST_STRETCHES * length]), count)
        sums = np.array([np.array(match(bank.signatures, rows))[..., 0] for rows in stretches])
        ratios = np.sum(sums[:, 0] ** 2, axis=0) / np.maximum(sums[:, 1].sum(axis=0), 1e-300)
        dispersion = max(float(ratios[: bank.n_shifts or None].mean()), 1.0)
        evidence = np.max(sums[:, 0] ** 2 / np.maximum(sums[:, 1], 1e-300)) / (2 * dispersion)
        return {"whitening": taps, "dispersion": dispersion, "healthy_evidence": max(evidence, 1.0)}

    def setup(self) -> None:
        options, size = self.options, self.residual.size
        taps = None if options.whitening is None else np.array(options.whitening)
        if taps is not None and taps.shape[1:] != (size, size):
            raise ConfigError(f"needs matrices of {size}×{size}", "whitening")
        if options.dispersion is None and taps is None and not self.residual.white:
            healthy = self.healthy_residuals(20_000)
            taps = None if healthy is None else fit_whitening(healthy)
        self._bank = self._make_bank(taps, options.dispersion or 1.0)
        self._twins = self._bank.twins()
        self._begin()

    def diagnose(self, episode: Episode) -> Verdict | None:
        state = self.state
        if episode.waited == 0:
            self._begin()
        if not len(state.known):
            state.background = self._background(episode)
        residuals = episode.residuals - state.background
        known = [Onset(number, episode.waited - began) for number, began in state.known.tolist()]
        if state.opened < 0:
            if self._further(residuals, known) is None:
                return None
            state.opened, state.reported = episode.waited, _NOTHING

        evidence = self._bank.weigh(residuals, known)
        waited = episode.waited - state.opened
        if pair := self._two_changes(residuals, known, evidence):
            earlier, later = pair
            is_old = earlier.age > episode.waited + self.options.max_wait
            if not state.named.any() and is_old and later.age >= episode.waited:
                # It had long been there without raising an alarm, so it is not the news.
                known.append(earlier)
                state.known = np.vstack(
                    [state.known, [earlier.number, episode.waited - earlier.age]]
                )
                evidence, pair = self._bank.weigh(residuals, known), None
        if pair:  # judge the earlier on what came before the later
            skipped = pair[1].age + 1
            residuals = residuals[:-skipped]
            known = [Onset(n, age - skipped) for n, age in known if age >= skipped]
            opinion = self._opinion(residuals, known, self._bank.weigh(residuals, known))
            opinion = opinion._replace(age=opinion.age + skipped)
        else:
            opinion = self._opinion(residuals, known, evidence)

        is_over = pair is not None or waited >= 3 * self.options.max_wait
        verdict = self._verdict(opinion, waited, is_due=is_over or episode.last_look)
        if is_over:
            self._close(opinion, episode.waited)
        if pair:
            state.opened, state.reported = episode.waited, _NOTHING
        return verdict

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        state, most = self.state, self.options.max_wait
        if state.is_lost:
            return None
        if state.opened < 0:
            return self.options.lookback // 2
        waited: int = episode.waited - state.opened
        return min(1 + waited // 2, (most if waited < most else 3 * most) - waited)

    def _make_bank(self, taps: FloatArray | None, dispersion: float) -> FaultBank:
        if self.residual.signatures is None or self.residual.scale != "standard":
            raise ConfigError("needs the faults' signatures, which this residual does not know")
        self.history = self.options.lookback + 3 * self.options.max_wait
        faults = list(self.plant.faults)
        if not self.plant.faults_are_listed:
            sensors = [fault for fault in faults if fault.name in self.plant.outputs]
            faults += [replace(fault, profile="noise") for fault in sensors]
        return FaultBank(self.residual, faults, self.history, taps, dispersion)

    def _begin(self) -> None:
        """`known` holds each settled fault's number, and its onset counted from the alarm."""
        state = self.state
        state.known, state.is_lost = np.empty((0, 2), dtype=np.int64), False
        state.opened, state.reported, state.leaning = 0, _NOTHING, _NOTHING
        state.background = np.zeros(self.residual.size)
        state.named = np.zeros(len(self._bank.faults) + 1, dtype=bool)

    def _background(self, episode: Episode) -> FloatArray:
        """A real plant's residual has standing offsets, which are not what raised the alarm."""
        before = episode.residuals[: -episode.age - 1 - _SHORTEST_INTERVAL]
        counts = np.sum(~np.isnan(before), axis=0)
        trust = (1 - self._bank.dispersion**-2) * (counts >= _FEWEST_BACKGROUND_ROWS)
        return np.asarray(trust * np.nansum(before, axis=0) / np.maximum(counts, 1))

    def _close(self, opinion: _Opinion, waited: int) -> None:
        """Settle this change, and watch for another unless it was one that cannot be removed."""
        state = self.state
        state.known = np.vstack([state.known, [opinion.best, waited - opinion.age]])
        # One fault's steps from before the history all look alike, so one stands for them.
        is_old = waited - state.known[:, 1] >= self.history
        _, distinct = np.unique(state.known[is_old, 0], return_index=True)
        state.known = np.vstack([state.known[is_old][distinct], state.known[~is_old]])
        state.opened = -1
        state.named[opinion.best] = True
        is_removable = 0 <= opinion.best < self._bank.n_shifts
        state.is_lost = not is_removable or len(state.known) > _MOST_STEPS

    def _further(self, residuals: FloatArray, known: list[Onset]) -> Onset | None:
        if not self._bank.n_shifts:
            return None
        evidence = self._bank.weigh(residuals, known, noises=False)
        best = int(evidence.log_odds.argmax())
        found = Onset(best, int(evidence.age[best]))
        is_apart = all(abs(found.age - age) >= _SHORTEST_INTERVAL for _, age in known)
        # On a real plant, healthy wander passes for a fault up to several times its record.
        needed = max(_FURTHER_FAULT, 4 * (self.options.healthy_evidence or 0))
        return found if evidence.log_odds[best] > needed and is_apart else None

    def _two_changes(
        self, residuals: FloatArray, known: list[Onset], evidence: Evidence
    ) -> tuple[Onset, Onset] | None:
        """If the residuals hold two changes that together fit well, those, the earlier first."""
        bank = self._bank
        if not bank.n_shifts:
            return None
        best = int(evidence.log_odds[: bank.n_shifts].argmax())
        second = self._further(residuals, [*known, Onset(best, int(evidence.age[best]))])
        # The first estimate was bent by the change that it left out.
        first = None if second is None else self._further(residuals, [*known, second])
        if first is None or second is None:
            return None
        second = self._further(residuals, [*known, first]) or second
        if evidence.log_odds.argmax() >= bank.n_shifts:  # noise mimics any number of changes
            left = bank.remove(residuals, [*known, first, second])[0]
            if misfit_evidence(left, bank.dispersion) > _FURTHER_FAULT:
                return None
        return (first, second) if first.age > second.age else (second, first)

    def _opinion(self, residuals: FloatArray, known: list[Onset], evidence: Evidence) -> _Opinion:
        bank, best = self._bank, int(evidence.log_odds.argmax())
        age, explained = int(evidence.age[best]), max(float(evidence.log_odds[best]), 0.0)
        if best < bank.n_shifts:
            left = bank.remove(residuals, [*known, Onset(best, age)])[0]
            misfit = misfit_evidence(left[-age - _SHORTEST_INTERVAL :], bank.dispersion)
            doubt = misfit + (1 - _TOLERATED_MISFIT) * explained + np.log(_UNKNOWN_PRIOR)
        else:
            doubt = misfit_evidence(bank.remove(residuals, known)[0], bank.dispersion)
            doubt += np.log(_UNKNOWN_PRIOR) - _TOLERATED_MISFIT * explained
        # Log-odds of 0 stand for a false alarm, which no fault explains either.
        log_odds = np.append(evidence.log_odds, np.logaddexp(0.0, doubt))
        *shares, unlisted = np.exp(log_odds - logsumexp(log_odds)).tolist()
        probabilities = np.array(
            [sum(shares[twin] for twin in twins) / len(twins) for twins in self._twins]
        )

        by_name: dict[str, Candidate] = {}
        for number in np.argsort(-probabilities, kind="stable").tolist():
            candidate = self._candidate(number, float(probabilities[number]), evidence)
            leader = by_name.setdefault(candidate.fault, replace(candidate, probability=0.0))
            total = min(leader.probability + candidate.probability, 1.0)
            by_name[candidate.fault] = replace(leader, probability=total)
        candidates = sorted(by_name.values(), key=lambda candidate: -candidate.probability)
        names = {bank.faults[twin].name for twin in self._twins[best]}
        certainty = sum(by_name[name].probability for name in names)
        candidates = [*candidates[:_MOST_CANDIDATES], Candidate(UNKNOWN, float(unlisted))]
        if self.options.healthy_evidence is not None:
            strength = np.sqrt(explained / self.options.healthy_evidence)
            candidates = doubted(candidates, strength)
        if unlisted > certainty:
            return _Opinion(
                _NOT_LISTED, age, unlisted >= self.options.confidence, False, candidates
            )
        is_precise = evidence.margin[best] <= self.options.precision * abs(evidence.size[best])
        is_sure = certainty >= self.options.confidence
        return _Opinion(self._twins[best][0], age, is_sure, bool(is_precise), candidates)

    def _candidate(self, number: int, probability: float, evidence: Evidence) -> Candidate:
        faults = self._bank.faults
        size, margin = float(evidence.size[number]), float(evidence.margin[number])
        twins = tuple(faults[twin].name for twin in self._twins[number] if twin != number)
        interval = (size - margin, size + margin)
        return Candidate(
            faults[number].name, probability, size, interval, faults[number].profile, twins
        )

    def _verdict(self, opinion: _Opinion, waited: int, *, is_due: bool) -> Verdict | None:
        state = self.state
        earlier, state.leaning = opinion.best if is_due else state.leaning, opinion.best
        if state.reported == _NOTHING:
            is_ready = opinion.is_sure and opinion.is_precise and waited >= _SHORTEST_WAIT
            if not (is_ready or is_due or waited >= self.options.max_wait):
                return None
        elif opinion.best == state.reported or not opinion.is_sure or opinion.best != earlier:
            return None  # a revision must last two looks, or a further fault's start would be one
        state.reported = opinion.best
        # A further step of a fault already named is its end, or a change of its size.
        if state.named.any() and (state.named[opinion.best] or not opinion.is_sure):
            return None
        return Verdict(opinion.candidates, opinion.age)
