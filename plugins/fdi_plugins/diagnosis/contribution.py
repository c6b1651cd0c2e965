"""Diagnosis by which signal has moved against the others."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from fdi.contracts import (
    Candidate,
    ConfigError,
    Deviation,
    Diagnosis,
    Episode,
    FloatArray,
    Matrix,
    Options,
    Vector,
    Verdict,
    matrix,
    rounded,
    vector,
)
from fdi_plugins.numerics.contributions import (
    WINDOWS,
    Changes,
    Scorer,
    Suspects,
    learn_spread,
    suspects_of,
)
from fdi_plugins.numerics.doubt import UNKNOWN, doubted

_MOST_ROWS, _MOST_LISTED = 100_000, 5
_NOTHING = -1
_LOOK_BACK, _SURE, _LASTING = 100, 2.0, 0.5
# One signal must leave no more than this share of the whole misfit, beyond what healthy rows have.
_TOLERATED_MISFIT = 0.15
_SHARPNESSES, _TRIALS = (2, 3, 4, 6, 8, 12, 16), 300
_LEAST_DOUBT = 0.005
# In standard deviations, how finely it keeps the residuals and the signals.
_RESIDUAL_STEP, _SIGNAL_STEP = 2**-8, 2**-16


class Healthy(Options):
    """How the standardised signals change over one window on a healthy plant."""

    window: int = Field(ge=0, le=10_000)
    """In samples. 0 stands for the level itself."""
    covariance: Matrix
    """Of the changes."""
    limits: Vector
    """Each signal's largest change given the others', in standard errors."""
    usual_misfit: float = Field(gt=0)
    """The median of q."""
    worst_misfit: float = Field(gt=0)
    """Its 99th percentile."""
    sharpness: float = Field(8.0, gt=0)
    """The exponent k."""


class _Evidence(NamedTuple):
    strength: float
    healthy: Healthy
    move: FloatArray
    scores: Scorer


class Contribution(Diagnosis):
    """Names the output whose own move best explains how all the signals have changed.

        p(i) ∝ πᵢ (q₀ + qᵢ)^(−k/2),    qᵢ = min over f of (Δ − f eᵢ)′ Σ⁻¹ (Δ − f eᵢ)

    These are the reconstruction-based contributions of process monitoring, applied to changes. Δ is
    the signals' change over the window in which it is least usual, and Σ the covariance of healthy
    changes. qᵢ is the misfit that remains once output i is corrected by the best bias f, which is
    the verdict's size, and q₀ is the usual healthy misfit. The prior πᵢ says how well a bias on
    output i fits the residual that raised the alarm. `fit` sets k so that the probabilities are
    right on biases planted in the healthy data.

    It works with any monitor. If no one output explains the change, the verdict is "unknown", and
    its `deviations` list up to five outputs that are off.
    """

    kind = "contribution"
    strict_state = True
    same_in_blocks = True
    learns_from_values = True
    history = 2 * _LOOK_BACK

    class Options(Diagnosis.Options):
        wait: int = Field(8, ge=0, le=10_000)
        """How many samples after the alarm the first verdict comes. Another follows if it becomes
        90% sure."""
        mean: Vector | None = None
        """Each signal's healthy mean. `fit` learns it."""
        std: Vector | None = None
        """Each signal's healthy standard deviation. `fit` learns it."""
        healthy: list[Healthy] | None = None
        """For each window, the healthy changes. `fit` learns them."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        if self.options.healthy is not None:
            return {}
        healthy = healthy[:_MOST_ROWS]
        columns = [column[~np.isnan(column)] for column in healthy.T]
        mean = np.array([column.mean() if len(column) else 0.0 for column in columns])
        std = np.array([c.std() if len(c) and np.ptp(c) else 0.0 for c in columns])
        std = np.where(std > 0, std, np.where(mean == 0, 1.0, np.abs(mean)))
        learned, changes = [], Changes((healthy - mean) / std)
        for window in WINDOWS:
            if found := learn_spread(changes.over(window)):
                spread, moves = found
                entry = Healthy.parse({"window": window, **spread._asdict()})
                learned.append(self._sharpened(entry, moves))
        return {"mean": mean, "std": std, "healthy": learned}

    def setup(self) -> None:
        options, n = self.options, len(self.plant.signals)
        if options.healthy is None or options.std is None:
            raise ConfigError("is required; `fit` can learn it", "healthy")
        self._mean = vector("mean", options.mean, n, "signal")
        self._std = vector("std", options.std, n, "signal")
        self._windows = [
            (own, Scorer(matrix("healthy", own.covariance, (n, n), "signals × signals")))
            for own in options.healthy
        ]
        for own, _ in self._windows:
            vector("healthy", own.limits, n, "signal")
        self.history_step = _RESIDUAL_STEP * (self.residual.scale == "standard")
        longest = max((own.window for own in options.healthy), default=0)
        self.state.recent = np.full((2 * longest + _LOOK_BACK, n), np.nan)
        self.state.seen, self.state.said, self.state.was_sure = 0, _NOTHING, False

    def observe(self, values: FloatArray, residuals: FloatArray) -> None:
        ring, self.state.seen = self.state.recent, self.state.seen + len(values)
        kept = rounded(values[-len(ring) :], _SIGNAL_STEP * self._std)
        ring[np.arange(self.state.seen - len(kept), self.state.seen) % len(ring)] = kept

    def diagnose(self, episode: Episode) -> Verdict | None:
        state = self.state
        if episode.waited == 0:
            state.said = _NOTHING
        if episode.waited < self.options.wait and not episode.last_look:
            return None
        suspects = self._suspects(episode)
        if (evidence := self._strongest(episode.age, suspects)) is None:
            return None if state.said != _NOTHING else Verdict([Candidate(UNKNOWN, 1.0)])
        k = len(self.plant.inputs)
        sizes, errors, misfit = evidence.scores(evidence.move[None])
        pulls = (sizes / errors)[:, k:]
        chances = _probabilities(pulls, misfit, evidence.healthy, suspects.priors)[0]
        best = int(chances.argmax())
        # The healthy extreme is about 3 standard errors where the changes are Gaussian.
        margins = 1.96 / 3 * errors * evidence.healthy.limits * self._std
        candidates = [Candidate(UNKNOWN, float(chances[-1]))]
        for i in np.argsort(-chances[:-1], kind="stable")[:_MOST_LISTED].tolist():
            size, margin = float(sizes[0, k + i] * self._std[k + i]), float(margins[k + i])
            interval = size - margin, size + margin
            name = self.plant.outputs[i]
            candidates.append(Candidate(name, float(chances[i]), size, interval, "step"))
        is_explained = best < len(self.plant.outputs)
        candidates = doubted(candidates, evidence.strength)
        is_sure = max(candidate.probability for candidate in candidates) >= 0.9
        is_news = is_sure and not episode.last_look and (best != state.said or not state.was_sure)
        if state.said != _NOTHING and not is_news:
            return None
        state.said, state.was_sure = best, is_sure
        return Verdict(candidates, deviations=() if is_explained else self._deviations(evidence))

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        if episode.waited < self.options.wait:
            return self.options.wait - episode.waited
        return max(episode.waited, 1) if episode.waited < _LOOK_BACK / 2 else None

    def _suspects(self, episode: Episode) -> Suspects:
        m = len(self.plant.outputs)
        # An innovation soon forgets a bias, so its size says little.
        if episode.component is None or self.residual.signatures is None or self.residual.white:
            return Suspects(np.ones(m), np.full(m, -np.inf), np.full(m, np.inf))
        since = min(episode.age + 1, _LOOK_BACK)
        return suspects_of(self._signatures, episode.residuals, episode.component, since)

    @cached_property
    def _signatures(self) -> FloatArray:
        """What a bias of one standard deviation on each output does to the residual at once."""
        assert self.residual.signatures is not None
        signatures = self.residual.signatures(self.plant.sensor_biases(), 1)[:, 0]
        return signatures * self._std[-len(signatures) :, None]

    def _strongest(self, age: int, suspects: Suspects) -> _Evidence | None:
        """The change since the onset in which some output is furthest past its healthy extreme."""
        recent = np.roll(self.state.recent, -self.state.seen, axis=0)
        changes, found, k = Changes((recent - self._mean) / self._std), [], len(self.plant.inputs)
        rows = np.arange(len(recent))[-min(age + 3, _LOOK_BACK) :]
        levels = changes.over(0)
        for healthy, scores in self._windows:
            moves = changes.over(healthy.window, len(recent) - len(rows))
            counts = np.sum(~np.isnan(moves), axis=1)
            if counts.max() == 0:
                continue
            alike = (np.isnan(moves) == np.isnan(moves[counts.argmax()])).all(axis=1)
            sizes, errors, _ = scores(moves := moves[alike])
            if healthy.window:  # a transient that has passed is not what holds the alarm
                since = levels[-1] - levels[rows[alike] - healthy.window]
                lasting = scores(np.where(np.isnan(since + moves), moves, since))[0]
                sizes = np.clip(lasting / _LASTING, np.minimum(sizes, 0), np.maximum(sizes, 0))
            strengths = np.max(
                suspects.fitting(sizes[:, k:]) / (errors * healthy.limits)[k:], axis=1
            )
            row = strengths.argmax()
            found.append(_Evidence(strengths[row], healthy, moves[row], scores))
        # A level may have been off for long, so a change that stands out is the likelier news.
        news = [own for own in found if own.healthy.window and own.strength > 1]
        # A second fault may show in only one of the windows.
        double = [own for own in news if own.strength > _SURE and self._second(own) > _SURE]
        return max(double or news or found, key=lambda evidence: evidence.strength, default=None)

    def _second(self, evidence: _Evidence) -> float:
        """The strength that is left once the worst output is set aside."""
        rest, k = evidence.move.copy(), len(self.plant.inputs)
        rest[k + self._strengths(rest, evidence).argmax()] = np.nan
        return float(self._strengths(rest, evidence).max())

    def _strengths(self, move: FloatArray, evidence: _Evidence) -> FloatArray:
        sizes, errors, _ = evidence.scores(move[None])
        return np.asarray(
            np.abs(sizes / errors / evidence.healthy.limits)[0, len(self.plant.inputs) :]
        )

    def _deviations(self, evidence: _Evidence) -> list[Deviation]:
        """Set the worst output aside until the rest agree, then size all those given the rest."""
        k, rest, off = len(self.plant.inputs), evidence.move.copy(), list[int]()
        while len(off) < _MOST_LISTED and not np.isnan(rest[k:]).all():
            strengths = self._strengths(rest, evidence)
            if strengths.max() < (1 if off else 1e-9):
                break
            off.append(k + int(strengths.argmax()))
            rest[off[-1]] = np.nan
        for i in off[:-1]:  # it may have looked off only because of those found after it
            rest[i] = evidence.move[i]
            if self._strengths(rest, evidence)[i - k] < 1:
                off.remove(i)
            else:
                rest[i] = np.nan
        seen, covariance = ~np.isnan(rest), evidence.scores.covariance
        pull = np.linalg.solve(covariance[np.ix_(seen, seen)], rest[seen])
        sizes = (evidence.move[off] - covariance[off][:, seen] @ pull) * self._std[off]
        names = (self.plant.signals[i] for i in off)
        return [Deviation(name, size) for name, size in zip(names, sizes.tolist(), strict=True)]

    def _sharpened(self, healthy: Healthy, moves: FloatArray) -> Healthy:
        """With the exponent that best tells where biases near the healthy extremes are planted."""
        rng, k = np.random.default_rng(0), len(self.plant.inputs)
        scores = Scorer(np.array(healthy.covariance))
        tags = rng.integers(len(self.plant.outputs), size=_TRIALS)
        planted, trials = moves[rng.integers(len(moves), size=_TRIALS)], np.arange(_TRIALS)
        extremes = scores(planted)[1] * healthy.limits
        planted[trials, k + tags] += extremes[k + tags] * rng.choice([-2, -1, 1, 2], _TRIALS)
        sizes, errors, misfits = scores(planted)

        def loss(candidate: Healthy) -> float:
            chances = _probabilities((sizes / errors)[:, k:], misfits, candidate)
            return float(-np.log(chances[trials, tags] + 1e-6).mean())

        return min((healthy.model_copy(update={"sharpness": s}) for s in _SHARPNESSES), key=loss)


def _probabilities(
    pulls: FloatArray, misfits: FloatArray, healthy: Healthy, priors: FloatArray | float = 1.0
) -> FloatArray:
    """For each row, each output's, and last that of no one output."""
    whole = misfits[:, None]
    unexplained = np.minimum(healthy.worst_misfit + _TOLERATED_MISFIT * whole, whole)
    left = np.hstack([np.maximum(whole - pulls**2, 0), unexplained]) + healthy.usual_misfit
    weights = (left / left.min(axis=1, keepdims=True)) ** (-healthy.sharpness / 2)
    weights[:, :-1] *= priors
    weights[:, -1] += _LEAST_DOUBT * weights.max(axis=1)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
