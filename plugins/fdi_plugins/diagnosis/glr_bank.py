"""Diagnosis by a bank of likelihood-ratio tests, one for each fault."""

from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy.special import softmax

from fdi.contracts import (
    Candidate,
    ConfigError,
    Diagnosis,
    Episode,
    Fault,
    FloatArray,
    Verdict,
)
from fdi_plugins.numerics.fault_evidence import Evidence, mean_evidence, noise_evidence
from fdi_plugins.numerics.signatures import match, visible_signatures

_MOST_CANDIDATES = 10
_NOISE_ONSETS_TRIED = 5
# Two or three large samples fit a step, a ramp and noise alike.
_SHORTEST_WAIT = 4


class GlrBank(Diagnosis):
    """Names the fault whose signature best fits the residual, with its onset and size.

    Each fault's likelihood is averaged over its onsets and sizes, and the probabilities follow
    with equal priors. With no `faults` listed, a signal may have a bias or extra noise.
    """

    kind = "glr_bank"

    class Options(Diagnosis.Options):
        lookback: int = Field(100, ge=1, le=10_000)
        """How long before the alarm the fault may have begun, in samples."""
        max_wait: int = Field(30, ge=0, le=10_000)
        """The most samples after the alarm to wait for a first verdict."""
        confidence: float = Field(0.99, gt=0, lt=1)
        """The probability at which it speaks before `max_wait`."""
        precision: float = Field(0.2, gt=0)
        """How tight the size's 95% interval must be by then, as a share of the size."""

    options: Options

    def setup(self) -> None:
        if self.residual.scale != "standard":
            raise ConfigError("needs standardised residuals")
        self.history = self.options.lookback + 3 * self.options.max_wait
        faults = list(self.plant.faults)
        if not self.plant.faults_are_listed:
            faults += [replace(fault, profile="noise") for fault in faults if fault.output.any()]
        faults.sort(key=lambda fault: fault.profile == "noise")
        self._faults, self._signatures = visible_signatures(self.residual, faults, self.history)
        self._shifts = slice(0, sum(fault.profile != "noise" for fault in self._faults))
        self._noises = slice(self._shifts.stop, len(self._faults))
        noticeable = 2 / np.linalg.norm(self._signatures, axis=2).max(axis=1)
        self._usual_sizes = np.array(
            [abs(fault.size or size) for fault, size in zip(self._faults, noticeable, strict=True)]
        )
        self.state.reported = -1

    def diagnose(self, episode: Episode) -> Verdict | None:
        if episode.waited == 0:
            self.state.reported = -1
        evidence = self._weigh(episode)
        probabilities = softmax(evidence.log_odds)
        ranked = _rank(self._faults, probabilities)
        best, probability = ranked[0]
        is_sure = probability >= self.options.confidence
        if self.state.reported < 0:
            is_precise = evidence.margin[best] <= self.options.precision * abs(evidence.size[best])
            is_due = episode.last_look or episode.waited >= self.options.max_wait
            if not (is_due or (is_sure and is_precise and episode.waited >= _SHORTEST_WAIT)):
                return None
        elif best == self.state.reported or not is_sure or episode.last_look:
            return None
        self.state.reported = best
        candidates = [
            _candidate(self._faults[number], probability, evidence, number)
            for number, probability in ranked[:_MOST_CANDIDATES]
        ]
        return Verdict(candidates, int(evidence.age[best]))

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        wait, left = 1 + episode.waited // 2, self.options.max_wait - episode.waited
        if left > 0:
            return min(wait, left)
        return wait if episode.waited + wait <= 3 * self.options.max_wait else None

    def _weigh(self, episode: Episode) -> Evidence:
        residuals = episode.residuals
        matches, energies = match(self._signatures, residuals)
        ages = np.arange(len(residuals) - 1.0, -1, -1)
        parts = []
        if self._shifts.stop:
            parts.append(self._weigh_shifts(residuals, matches, energies, ages))
        if self._noises.stop > self._noises.start:
            likeliest = min(episode.age, ages[0])
            others = np.geomspace(episode.waited + 1, ages[0] + 1, _NOISE_ONSETS_TRIED) - 1
            tried = np.unique(np.minimum(np.append(others.round(), likeliest), ages[0]))
            parts.append(
                noise_evidence(matches[self._noises], self._signatures[self._noises], tried)
            )
        return Evidence(*map(np.concatenate, zip(*parts, strict=True)))

    def _weigh_shifts(
        self,
        residuals: FloatArray,
        matches: FloatArray,
        energies: FloatArray,
        ages: FloatArray,
    ) -> Evidence:
        shifts, usual_sizes = self._shifts, self._usual_sizes[self._shifts]
        evidence = mean_evidence(matches[shifts], energies[shifts], usual_sizes, ages)
        age = int(evidence.age[evidence.log_odds.argmax()])
        since_onset = residuals[len(residuals) - 1 - age :]
        present = ~np.isnan(since_onset)
        if present.all():
            return evidence
        # Gaps change the filter's response, and that is too costly to follow from every onset.
        assert self.residual.signatures is not None
        exact = self.residual.signatures(self._faults[shifts], age + 1, present)[:, present]
        return mean_evidence(
            (exact @ since_onset[present])[:, None],
            np.sum(exact**2, axis=1, keepdims=True),
            usual_sizes,
            np.array([float(age)]),
        )


def _rank(faults: list[Fault], probabilities: FloatArray) -> list[tuple[int, float]]:
    """Each name's likeliest hypothesis and whole probability, best first."""
    by_name: dict[str, tuple[int, float]] = {}
    for number in np.argsort(-probabilities, kind="stable").tolist():
        leader, total = by_name.get(faults[number].name, (number, 0.0))
        by_name[faults[number].name] = (leader, min(total + float(probabilities[number]), 1.0))
    return sorted(by_name.values(), key=lambda entry: -entry[1])


def _candidate(fault: Fault, probability: float, evidence: Evidence, number: int) -> Candidate:
    size, margin = float(evidence.size[number]), float(evidence.margin[number])
    return Candidate(fault.name, probability, size, (size - margin, size + margin), fault.profile)
