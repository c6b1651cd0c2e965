"""Voting among redundant sensors by consistent subsets."""

from functools import lru_cache

import numpy as np
from pydantic import Field

from fdi.contracts import (
    BoolArray,
    Candidate,
    ConfigError,
    Diagnosis,
    Episode,
    FloatArray,
    Verdict,
    compiled,
)
from fdi_plugins.numerics.parity.balances import BalanceResidual, smallest_relations
from fdi_plugins.numerics.parity.relations import left_null_space

_PATTERNS_REMEMBERED = 256


class Vote(Diagnosis):
    """Names the sensor that the others outvote, and estimates each signal without it.

        a subset with the relation Σ vᵢ yᵢ = 0 is consistent if |Σ vᵢ yᵢ| ≤ bound · Σ |vᵢ| σᵢ

    The sensors in the most inconsistent subsets are left out until the rest agree. Least squares on
    those gives `<monitor>.estimate.<signal>` in the trace at every sample, even for a missing
    sensor. It is NaN where the rest cannot say, as when a lone pair disagrees.

    After an alarm the vote is on the means since the onset, so it finds a bias well under `bound`.
    Each alarm gets one verdict, in which sensors that tie share the probability. It needs the
    residual `redundancy` (after Desai and Ray, 1984, as in Basseville, 1988, section 8.1.1).
    """

    kind = "vote"
    strict_state = True

    class Options(Diagnosis.Options):
        bound: float = Field(3.0, gt=0)
        """The largest error of a healthy sensor, in its standard deviations."""
        window: int = Field(100, ge=1, le=10_000)
        """The most samples to average, and to wait for a tie to break."""

    options: Options

    def setup(self) -> None:
        if not isinstance(self.residual, BalanceResidual):
            raise ConfigError("needs the residual 'redundancy'; for others, use glr_bank")
        self._sensors = self.residual
        self._subsets = smallest_relations(self._sensors.relations)
        self._geometry = left_null_space(self._sensors.relations.T).T
        self._estimator = lru_cache(_PATTERNS_REMEMBERED)(self._estimator_from)
        self.history = self.options.window
        self.columns = tuple(f"estimate.{self.plant.signals[i]}" for i in self._sensors.signals)
        self.state.recent = np.full((self.history, len(self.columns)), np.nan)

    def observe(self, values: FloatArray, residuals: FloatArray) -> FloatArray:
        sensors = self._sensors
        readings = np.ascontiguousarray((values[:, sensors.signals] - sensors.centre) / sensors.std)
        self.state.recent = np.concatenate([self.state.recent, readings[-self.history :]])[
            -self.history :
        ]
        trusted = _vote(self._subsets, readings, self.options.bound)
        return self._estimates(readings, trusted) * sensors.std + sensors.centre - sensors.offset

    def diagnose(self, episode: Episode) -> Verdict | None:
        readings = self.state.recent[-min(episode.age + 1, self.history) :]
        # Means are comparable only over the same samples, so take the commonest set of sensors.
        present = ~np.isnan(readings)
        patterns, counts = np.unique(present[present.any(axis=1)], axis=0, return_counts=True)
        if not len(counts):
            return None
        voters = patterns[np.argmax(counts * patterns.sum(axis=1))]
        rows = readings[present[:, voters].all(axis=1)]
        mean = np.where(voters, rows.mean(axis=0), np.nan)[None]
        trusted = _vote(self._subsets, mean, self.options.bound / len(rows) ** 0.5)
        outvoted = np.flatnonzero(voters & ~trusted[0]).tolist()
        is_due = episode.last_look or episode.waited >= self.options.window
        if not outvoted or (len(outvoted) > 1 and not is_due):
            return None
        errors = (mean - self._estimates(mean, trusted))[0]
        for sensor in outvoted:
            if np.isnan(errors[sensor]):  # nobody is left to say: suppose that it alone is wrong
                others = voters & (np.arange(len(voters)) != sensor)
                errors[sensor] = (mean - self._estimates(mean, others[None]))[0, sensor]
        return Verdict([self._candidate(i, errors[i], 1 / len(outvoted)) for i in outvoted])

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        return min(1 + episode.waited // 4, self.options.window) if verdict is None else None

    def _candidate(self, sensor: int, error: float, probability: float) -> Candidate:
        signal, size = self._sensors.signals[sensor], float(error * self._sensors.std[sensor])
        for fault in self.plant.faults:
            on_row = np.concatenate([-fault.input, fault.output])
            if fault.profile == "step" and np.flatnonzero(on_row).tolist() == [signal]:
                return Candidate(
                    fault.name, probability, size / float(on_row[signal]), None, "step"
                )
        return Candidate(self.plant.signals[signal], probability, size, None, "step")

    def _estimates(self, readings: FloatArray, trusted: BoolArray) -> FloatArray:
        known = np.where(trusted, readings, 0.0)
        estimates = np.empty_like(known)
        patterns = trusted.view(f"V{trusted.shape[1]}").ravel()
        for pattern in np.unique(patterns):
            rows = patterns == pattern
            estimates[rows] = known[rows] @ self._estimator(pattern.tobytes()).T
        return estimates

    def _estimator_from(self, trusted: bytes) -> FloatArray:
        """Least squares on the trusted readings, with NaN for what they do not determine."""
        seen = self._geometry * np.frombuffer(trusted, dtype=bool)[:, None]
        estimator: FloatArray = self._geometry @ np.linalg.pinv(seen, rcond=1e-10)
        unexplained = np.linalg.norm(estimator @ seen - self._geometry, axis=1)
        estimator[unexplained > 1e-6 * np.linalg.norm(self._geometry, axis=1)] = np.nan
        return estimator


@compiled
def _vote(subsets: FloatArray, readings: FloatArray, bound: float) -> BoolArray:
    """For each row, the sensors that are present and not outvoted."""
    sensors = readings.shape[1]
    trusted, blame = np.empty(readings.shape, dtype=np.bool_), np.empty(sensors)
    for t in range(len(readings)):
        for i in range(sensors):
            trusted[t, i] = not np.isnan(readings[t, i])
        for _ in range(sensors):
            blame[:] = 0.0
            for subset in subsets:
                misfit, allowed, can_vote = 0.0, 0.0, True
                for i in range(sensors):
                    if subset[i] != 0:
                        can_vote &= trusted[t, i]
                        misfit += subset[i] * readings[t, i]
                        allowed += bound * abs(subset[i])
                for i in range(sensors):
                    if can_vote and subset[i] != 0:
                        # Consistent subsets only break ties: all together weigh less than one.
                        blame[i] += len(subsets) + 1 if abs(misfit) > allowed else -1
            worst = 0.0
            for i in range(sensors):
                worst = max(worst, blame[i])
            if worst == 0:
                break
            for i in range(sensors):
                trusted[t, i] &= blame[i] < worst
    return trusted
