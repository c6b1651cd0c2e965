"""Diagnosis by the local approach, focused on one physical parameter at a time.

Each alarm gets one verdict, whose onset is found to about a hundredth of `lookback` + `max_wait`.
Intervals take the nominal model to be exact. The parameters are weighed only after an alarm, at a
cost that grows with parameters × onsets.

On `instrumental` it needs all the outputs: while one is lost, the verdict is "unknown". On
`local_score`, a parameter's `model` needs Q and R to be right too, and a change that alters the
outputs' variance is sized roughly and may be called "unknown".
"""

from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import softmax

from fdi.contracts import (
    Candidate,
    ConfigError,
    Diagnosis,
    Episode,
    FloatArray,
    Options,
    Vector,
    Verdict,
    vector,
)
from fdi_plugins.numerics.local_approach.base import LocalResidual
from fdi_plugins.numerics.local_approach.modes import modal_changes
from fdi_plugins.numerics.local_approach.parameter_evidence import weigh

_UNKNOWN = "unknown"
_MOST_CANDIDATES = 10
_LOOKS = 4
_USUAL_MEMORY = 500
_MOST_CELLS = 5 * 10**7


class Parameter(Options):
    name: str = Field(min_length=1)
    """What a verdict calls it."""
    model: dict[str, Any] | None = None
    """The options of the model that differ after a small change of this parameter."""
    direction: Vector | None = None
    """In place of `model`: the change of the residual's own coefficients."""
    size: float = 1.0
    """How large that change is, in the units that verdicts should use."""


class Sensitivity(Diagnosis):
    """Names the physical parameter that changed, and by how much: which stiffness, which pole.

    For `instrumental` and `local_score`. A small change δ of parameter j moves the coefficients θ
    by δ ∂θ/∂j, and so the mean of ζ, the normalised sum of the residual's terms since the onset:

        ζ ~ N(δ s, I),    s = J ∂θ/∂j,    δ ≈ s′ζ / s′s

    J is the Jacobian of that mean in θ. Each likelihood is averaged over onsets and sizes. The
    parameters have equal priors, as has "unknown", which is several of them at once or a shift in
    any other direction. The change is taken to be a step, and sizes are right to first order.

    With no `parameters`, the candidates are each mode's frequency (sized as a share of it), each
    mode's damping ratio, and each real discrete pole. One spring usually moves several modes, and
    so is "unknown" then. Section 9.3 of Basseville (1988).
    """

    kind = "sensitivity"
    strict_state = True
    same_in_blocks = True

    class Options(Diagnosis.Options):
        parameters: list[Parameter] | None = Field(None, min_length=1, max_length=200)
        """Each has a `name`, a small change to the `model` or a `direction` in θ, and the `size`
        that this change stands for. With an MA part or a `function`, give `direction`."""
        lookback: int | None = Field(None, ge=10, le=10**7)
        """How long before the alarm the change may have begun. Left out: 3 `memory`, or 1,500."""
        max_wait: int | None = Field(None, ge=0, le=10**7)
        """The most samples after the alarm to wait for a verdict. Left out: `memory`, or 500."""
        confidence: float = Field(0.95, gt=0, lt=1)
        """The probability at which it speaks before `max_wait`."""
        tolerance: float = Field(0.2, ge=0, le=1)
        """By what share of its length a shift may stray from a parameter's, and still be its."""

    options: Options
    residual: LocalResidual

    def setup(self) -> None:
        if not isinstance(self.residual, LocalResidual):
            raise ConfigError("needs the residual `instrumental` or `local_score`")
        options, memory = self.options, self.residual.memory or _USUAL_MEMORY
        changes = self._listed(options.parameters) if options.parameters else self._modes()
        self._names, self._changes = list(changes), np.array(list(changes.values()))
        self._max_wait = memory if options.max_wait is None else options.max_wait
        self.history = (options.lookback or 3 * memory) + self._max_wait
        if self.history * self.residual.size > _MOST_CELLS:
            most = _MOST_CELLS // self.residual.size
            problem = f"with max_wait it comes to {self.history} samples, and {most} is the most"
            raise ConfigError(problem, "lookback")
        self.state.ring = np.zeros((self.history, len(self.plant.signals)))
        self.state.seen = 0

    def observe(self, values: FloatArray, residuals: FloatArray) -> None:
        state, kept = self.state, values[-self.history :]
        state.seen += len(values)
        state.ring[np.arange(state.seen - len(kept), state.seen) % self.history] = kept

    def diagnose(self, episode: Episode) -> Verdict | None:
        is_due = episode.last_look or episode.waited >= self._max_wait
        # The rows that raised the alarm were picked for being extreme, so it waits for others.
        if episode.waited == 0 and not is_due:
            return None
        seen = self.state.seen
        values = self.state.ring[np.arange(max(seen - self.history, 0), seen) % self.history]
        batches = self.residual.batches(values, episode.residuals, self._changes)
        if batches is None or batches.ages[-1] > episode.waited + self.history // _LOOKS:
            return Verdict([Candidate(_UNKNOWN, 1.0)]) if is_due else None
        evidence = weigh(batches, episode.waited, self.options.tolerance)
        probabilities = softmax(evidence.log_odds)
        if not is_due and probabilities.max() < self.options.confidence:
            return None
        candidates = [
            Candidate(name, float(probability), float(size), (float(low), float(high)))
            for name, probability, size, (low, high) in zip(
                self._names, probabilities[:-1], evidence.size, evidence.interval, strict=True
            )
        ]
        candidates.append(Candidate(_UNKNOWN, float(probabilities[-1])))
        candidates.sort(key=lambda candidate: -candidate.probability)
        return Verdict(candidates[:_MOST_CANDIDATES], int(evidence.age[probabilities.argmax()]))

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        if verdict is not None:
            return None
        return min(-(-self._max_wait // _LOOKS), self._max_wait - episode.waited)

    def _modes(self) -> dict[str, FloatArray]:
        ar, count = self.residual.ar, self.residual.parameters
        changes = modal_changes(ar, self.plant.period) if ar.size else {}
        if not changes:
            raise ConfigError("is required where the residual has no distinct poles", "parameters")
        return {name: np.pad(of.ravel(), (0, count - ar.size)) for name, of in changes.items()}

    def _listed(self, parameters: list[Parameter]) -> dict[str, FloatArray]:
        changes: dict[str, FloatArray] = {}
        for number, parameter in enumerate(parameters):
            try:
                if parameter.name in (*changes, _UNKNOWN):
                    raise ConfigError(f"{parameter.name!r} is taken", "name")
                changes[parameter.name] = self._per_unit(parameter)
            except ConfigError as error:
                raise error.under(f"parameters[{number}]") from None
        return changes

    def _per_unit(self, parameter: Parameter) -> FloatArray:
        """∂θ/∂j."""
        if (parameter.model is None) == (parameter.direction is None):
            raise ConfigError("needs either `model` or `direction`")
        if parameter.size == 0:
            raise ConfigError("must not be zero", "size")
        if parameter.model is None:
            count = self.residual.parameters
            change = vector("direction", parameter.direction, count, "coefficient")
        else:
            change = self._through_model(parameter.model)
        if not change.any():
            raise ConfigError("changes nothing that the residual can see")
        return change / parameter.size

    def _through_model(self, changes: dict[str, Any]) -> FloatArray:
        model, coefficients = self.plant.model, self.residual.coefficients
        if model is None:
            raise ConfigError("is a change to the config's model, but there is none", "model")
        if coefficients is None:
            raise ConfigError("cannot go with an MA part or a function; give `direction`", "model")
        changed = model.changed(changes, "model")
        try:
            return (coefficients(changed.system) - coefficients(model.system)).ravel()
        except ConfigError as error:
            raise ConfigError(f"does not suit the residual: {error}", "model") from None
