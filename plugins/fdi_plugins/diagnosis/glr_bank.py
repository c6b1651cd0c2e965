"""Diagnosis by a bank of likelihood-ratio tests, one for each fault.

Beside one new listed fault, the prior odds are 0.15 for a pair, 0.1 for an unlisted bias and 0.1
for a change of no listed shape. "unknown" stands for a bias on a signal that is not listed, a stuck
sensor, a blend of many biases, or a shift, swell or wander in what the best fault leaves. Each
fault of a pair gets its own verdict, whose probability is that this fault is present.

While the alarm is held it looks for a further fault every `lookback`/2 samples, with the known ones
removed. Their ends and changes of size are not reported, and after noise or "unknown" it stops.
Monitors share their last verdicts: a fault that any of them named, and that is still visible, is
1,000 times as likely beforehand as a new one and keeps its onset.

Gaps change a Kalman filter's response, so each fault is followed from each onset through the rows
that were really read. With few gaps, or beyond about 8 outputs or 60 states, only the four leading
faults are, at their likeliest onsets.

A coloured residual is whitened first, by an autoregression from `fit` or from simulating the model.
On a fitted model, offsets that stood before the onset are removed, `tolerance` counts beyond what
the healthy record showed, and evidence that is not far beyond that record's leaves up to half the
probability with "unknown".
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import (
    Candidate,
    ConfigError,
    Diagnosis,
    Episode,
    FloatArray,
    Matrix,
    Residual,
    Verdict,
)
from fdi_plugins.numerics.counts import LARGEST_COUNT
from fdi_plugins.numerics.doubt import UNKNOWN
from fdi_plugins.numerics.glr.explanations import TOGETHER, Named
from fdi_plugins.numerics.glr.fault_bank import FaultBank
from fdi_plugins.numerics.glr.followed import stretch_of
from fdi_plugins.numerics.glr.judge import Judge, Opinion
from fdi_plugins.numerics.glr.matched_filters import MatchedFilters
from fdi_plugins.numerics.glr.stretch import Onset, Rows
from fdi_plugins.numerics.identification.whitening import fit_whitening

_MOST_STEPS, _MOST_KNOWN = 8, 1000
# Two or three large samples fit a step, a ramp and noise alike.
_SHORTEST_WAIT = 4
_FEWEST_BACKGROUND_ROWS, _MOST_STRETCHES = 20, 600
_NOTHING = -2
# A fitted model is far less exact than this share of the noise.
_FITTED_STEP = 2**-16


class GlrBank(Diagnosis):
    """Names the fault whose signature best fits the residual, with its onset and size.

        P(fault) ∝ mean over onsets and sizes f of  exp(f Σ ρ′z − f² Σ ρ′ρ / 2)

    ρ is the fault's signature, so these are the likelihood ratios of `glr` (Willsky and Jones,
    1976), averaged instead of maximised. All listed faults are equally likely beforehand. The size
    has a Cauchy prior, whose scale is the fault's `size`, or else two standard deviations of the
    residual. With no `faults` listed, each signal may have a bias or extra noise.

    The first verdict comes once one fault has `confidence` and its size `precision`, but no sooner
    than 4 samples after the alarm and no later than `max_wait`. It may be revised for up to
    3 × `max_wait`.
    """

    kind = "glr_bank"
    strict_state = True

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
        """The healthy variance of the residual's sums, relative to that of white noise. `fit`
        learns it, and the sizes' intervals widen to match."""
        healthy_evidence: float | None = Field(None, gt=0)
        """The largest log-odds of a fault on healthy data. `fit` learns it. A verdict that is not
        far above it gives some of its probability to "unknown"."""
        tolerance: float | None = Field(None, gt=0, le=1)
        """The share of a change that a fault may leave unexplained before "unknown" is as likely.
        Left out, 0.03; or 0.25 with a `dispersion`, since a fitted model is not exact."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.dispersion is not None or self.options.whitening is not None:
            return {}
        if self.residual.varies and self.residual.signatures is None:
            return {}
        taps, length = fit_whitening(healthy), self.options.max_wait + 1
        bank = self._make_bank(replace(self.residual, responses=None), taps, 1.0)
        count = min(max(len(healthy) // length, 1), _MOST_STRETCHES)
        stretches = np.array_split(bank.prepare(healthy[: _MOST_STRETCHES * length]), count)
        filters = MatchedFilters(bank.signatures[: bank.n_listed])
        sums = np.array([np.array(filters.sums(rows))[..., 0] for rows in stretches])
        ratios = np.sum(sums[:, 0] ** 2, axis=0) / np.maximum(sums[:, 1].sum(axis=0), 1e-300)
        shifts = bank.shifts[bank.shifts < bank.n_listed]
        dispersion = max(float((ratios[shifts] if len(shifts) else ratios).mean()), 1.0)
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
        self._bank = self._make_bank(self.residual, taps, options.dispersion)
        listed = self._bank.faults[: self._bank.n_listed]
        self._numbers = {(f.name, str(f.profile)): n for n, f in enumerate(listed)}
        self._is_fitted = options.dispersion is not None
        self.history_step = _FITTED_STEP * self._is_fitted
        standards = options.confidence, options.precision, options.tolerance
        self._judge = Judge(self._bank, *standards, options.healthy_evidence, self._is_fitted)
        self.value_history = (self.history + self._bank.before) * self._bank.needs_values
        self.needs_readings = self._bank.lists_others or self._bank.must_follow
        self._begin()
        state, last = self.state, len(self._bank.faults) - 1
        low, high = (-1, -LARGEST_COUNT), (last, LARGEST_COUNT)
        state.declare("known", shape=(range(_MOST_KNOWN), 2), low=low, high=high)
        state.declare("reported", "leaning", "suspect", high=last)
        state.declare("opened", low=-1)

    def diagnose(self, episode: Episode) -> Verdict | None:
        state = self.state
        if episode.waited == 0:
            self._begin()
        if not len(state.known):
            state.background = self._background(episode)
        rows = Rows(episode.residuals - state.background, episode.values, episode.trust)
        known = [Onset(number, episode.waited - began) for number, began in state.known.tolist()]
        stretch = stretch_of(self._bank, rows, is_rough=state.opened < 0)
        if stretch is None or len(stretch.white) < min(len(rows.residuals), episode.age):
            state.is_lost = True
            has_spoken = state.named.any() or state.reported != _NOTHING
            return None if has_spoken else Verdict([Candidate(UNKNOWN, 1.0)])
        if state.opened < 0:
            if self._judge.further(stretch, known, state.suspect) is None:
                return None
            state.opened, state.reported = episode.waited, _NOTHING
            stretch = stretch_of(self._bank, rows) or stretch

        named = self._named_before(episode, known)
        waited = episode.waited - state.opened
        if pair := self._judge.two_changes(stretch, known):
            earlier, later = pair
            is_old = earlier.age > episode.waited + self.options.max_wait
            is_old |= earlier.age >= len(stretch.white) or _is_among(earlier, named, episode.waited)
            if not state.named.any() and is_old and later.age >= episode.waited:
                # It was there before this alarm, so it is not the news.
                known.append(earlier)
                self._settle(earlier, episode.waited)
                pair = None
        skipped = pair[1].age + 1 if pair and pair[1].age + 1 < len(stretch.white) else 0
        is_over = skipped > 0 or waited >= 3 * self.options.max_wait
        is_due = is_over or episode.last_look
        is_early = waited < min(_SHORTEST_WAIT, self.options.max_wait)
        if is_early and not is_due and state.reported == _NOTHING:
            return None
        since = episode.age if state.opened == 0 and not known else 0
        if skipped:  # judge the earlier on what came before the later
            stretch = stretch_of(self._bank, rows.without_last(skipped)) or stretch
            known = [Onset(n, age - skipped) for n, age in known if age >= skipped]
            named = []
        opinion = self._judge.opinion(stretch, known, named, since - skipped)
        opinion = opinion._replace(age=opinion.age + skipped)

        verdict = self._verdict(opinion, waited, is_due=is_due)
        is_double = opinion.is_double and state.reported == opinion.best
        # Such a fault's end fits nothing, and must not revise it.
        is_final = opinion.is_sure and state.reported == opinion.best in self._bank.others
        if is_over or is_double or is_final:
            self._close(opinion, episode.waited)
        if is_double:
            state.opened, state.reported = episode.waited - waited, _NOTHING
        elif is_over and opinion.partner and not self._is_fitted:
            state.suspect = opinion.partner.number
        if skipped and not is_double:
            state.opened, state.reported = episode.waited, _NOTHING
        return verdict

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        state, most = self.state, self.options.max_wait
        if state.is_lost:
            return None
        if state.opened < 0:
            return self.options.lookback // 2
        waited: int = episode.waited - state.opened
        if verdict is not None and state.reported == _NOTHING:  # another fault is still to name
            return 1
        return min(1 + waited // 2, (most if waited < most else 3 * most) - waited)

    def _make_bank(
        self, residual: Residual, taps: FloatArray | None, dispersion: float | None
    ) -> FaultBank:
        self.history = self.options.lookback + 3 * self.options.max_wait
        return FaultBank(residual, self.plant, self.history, taps, dispersion)

    def _begin(self) -> None:
        """`known` holds each settled fault's number, and its onset counted from the alarm."""
        state = self.state
        state.known, state.is_lost = np.empty((0, 2), dtype=np.int64), False
        state.opened, state.reported, state.leaning = 0, _NOTHING, _NOTHING
        state.suspect = _NOTHING  # a fault that may have begun together with a settled one
        state.background = np.zeros(self.residual.size)
        state.named = np.zeros(self._bank.n_listed + 1, dtype=bool)

    def _background(self, episode: Episode) -> FloatArray:
        """A real plant's residual has standing offsets, which are not what raised the alarm."""
        before = episode.residuals[: -episode.age - 1 - TOGETHER]
        counts = np.sum(~np.isnan(before), axis=0)
        trust = (1 - self._bank.dispersion**-2) * (counts >= _FEWEST_BACKGROUND_ROWS)
        return np.asarray(trust * np.nansum(before, axis=0) / np.maximum(counts, 1))

    def _named_before(self, episode: Episode, known: list[Onset]) -> list[Named]:
        """An unsure verdict on these same rows is left out, or they would be counted twice."""
        named = {}
        for past in episode.earlier:
            own = past.candidate
            number = self._numbers.get((own.fault, str(own.profile)))
            counts = (
                past.age >= len(episode.residuals) or own.probability >= self.options.confidence
            )
            if number is not None and own.size and counts and number not in dict(known):
                named[number] = Named(Onset(number, past.age), own.size, own.probability)
        return list(named.values())

    def _settle(self, onset: Onset, waited: int) -> None:
        self.state.known = np.vstack([self.state.known, [onset.number, waited - onset.age]])

    def _close(self, opinion: Opinion, waited: int) -> None:
        """Settle this change, and watch for another unless it was one that cannot be removed."""
        state = self.state
        self._settle(Onset(opinion.best, opinion.age), waited)
        # One fault's steps from before the history all look alike, so one stands for them.
        is_old = waited - state.known[:, 1] >= self.history
        _, distinct = np.unique(state.known[is_old, 0], return_index=True)
        state.known = np.vstack([state.known[is_old][distinct], state.known[~is_old]])
        state.opened = -1
        state.named[opinion.best] = True
        if opinion.best in self._bank.others:
            faults = self._bank.faults[: self._bank.n_listed]
            state.named |= [*(f.signal == faults[opinion.best].signal for f in faults), True]
        is_removable = opinion.best >= 0 and opinion.best not in self._bank.noises
        state.is_lost = not is_removable or len(state.known) > _MOST_STEPS

    def _verdict(self, opinion: Opinion, waited: int, *, is_due: bool) -> Verdict | None:
        state = self.state
        earlier, state.leaning = opinion.best if is_due else state.leaning, opinion.best
        if state.reported == _NOTHING:
            is_ready = opinion.is_sure and opinion.is_precise
            if not (is_ready or is_due or waited >= self.options.max_wait):
                return None
        elif opinion.best == state.reported or not opinion.is_sure or opinion.best != earlier:
            return None  # a revision must last two looks, or a further fault's start would be one
        # No rule has vouched for a further fault, so it waits to be sure for as long as it can.
        is_worth_saying = opinion.is_sure or (is_due and opinion.best >= 0 and not self._is_fitted)
        if state.named.any() and not is_worth_saying:
            return None
        state.reported = opinion.best
        if state.named[opinion.best]:  # a further step of it is its end, or a change of its size
            return None
        return Verdict(opinion.candidates(), opinion.age)


def _is_among(onset: Onset, named: list[Named], waited: int) -> bool:
    """Whether this fault was named already, and began well before the alarm."""
    return onset.age > waited + TOGETHER and any(own.onset[0] == onset.number for own in named)
