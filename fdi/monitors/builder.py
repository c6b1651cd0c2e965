"""Building a monitor's stages from its config, and refusing pairings that make no sense."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.complete import plugin_of, within
from fdi.config.detector import MonitorConfig
from fdi.contracts import DecisionRule, Diagnosis, Plant, Residual, ResidualGenerator
from fdi.contracts.residual import has_feedback
from fdi.errors import ConfigError, suggest
from fdi.monitors.model_error import ModelError
from fdi.monitors.monitor import Monitor
from fdi.registry import Registry

_SCALES = {
    "standard": "standardised residuals",
    "llr": "log-likelihood-ratio increments",
    "log_odds": "the log-odds of models",
    "raw": "unscaled values",
}


@dataclass(frozen=True, eq=False)
class Blueprint:
    """Makes fresh stages for one monitor of a completed config."""

    config: MonitorConfig
    plant: Plant
    registry: Registry

    def generator(self) -> ResidualGenerator:
        assert self.config.residual is not None
        with within("residual"):
            plugin, options = plugin_of("residual", self.config.residual, self.registry)
            generator: ResidualGenerator = plugin(options, self.plant)
            generator.start()
        return generator

    def rule(self, residual: Residual) -> DecisionRule:
        with within("decision"):
            plugin, options = plugin_of("decision", self.config.decision, self.registry)
            rule: DecisionRule = plugin(options, self.plant, residual)
            if residual.scale not in rule.accepts:
                assert self.config.residual is not None
                raise ConfigError(
                    f"{rule.kind!r} works on {' or '.join(_SCALES[s] for s in rule.accepts)}, "
                    f"but {self.config.residual.kind!r} gives {_SCALES[residual.scale]}"
                )
            rule.start()
        return rule

    def diagnosis(self, residual: Residual, monitors: tuple[str, ...]) -> Diagnosis | None:
        if self.config.diagnosis is None:
            return None
        with within("diagnosis"):
            plugin, options = plugin_of("diagnosis", self.config.diagnosis, self.registry)
            diagnosis: Diagnosis = plugin(options, self.plant, residual, monitors)
            diagnosis.healthy_residuals = self._healthy_residuals
            diagnosis.start()
            for name in diagnosis.watches:
                if name not in monitors:
                    raise ConfigError(f"there is no monitor {name!r}; {suggest(name, monitors)}")
        return diagnosis

    def monitor(self, beside: Iterable[tuple[MonitorConfig, Monitor]] = ()) -> Monitor:
        """It shares the generator of a monitor `beside` it, if theirs would always agree."""
        twins = (
            other.generator
            for config, other in beside
            if config.residual == self.config.residual
            and other.is_open_loop
            and self.config.after_alarm != "adapt"
        )
        generator = next(twins, None) or self.generator()
        can_adapt = generator.residual.scale == "standard" or has_feedback(generator)
        if self.config.after_alarm == "adapt" and not can_adapt:
            raise ConfigError(
                f"{generator.kind!r} has no way to accept a change as normal; use hold or restart",
                "after_alarm",
            )
        return Monitor(self.config, generator, self.rule(generator.residual))

    def allow_for(self, monitor: Monitor, model_uncertainty: float | None) -> None:
        """Make its threshold adaptive. Calibration goes without, to stay right at rest."""
        if model_uncertainty is not None:
            residual = monitor.generator.residual
            rule = partial(self.rule, residual)
            monitor.model_error = ModelError(model_uncertainty, self.plant, residual, rule)

    def monitor_of(self, residual: Residual) -> Monitor:
        """A monitor that is fed ready-made residuals in place of observations."""
        return Monitor(self.config, _Given(self.plant, residual), self.rule(residual))

    def _healthy_residuals(self, length: int) -> FloatArray | None:
        model = self.plant.model
        if model is None:
            return None
        inputs = self.plant.typical_inputs(length)
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = model.simulate(inputs, [], model.first_state(), np.random.default_rng(0))[0]
            is_bounded = np.all(np.abs(outputs - outputs[0]) <= 1e10 * np.ptp(outputs[:20], axis=0))
        return self.generator().process(np.hstack([inputs, outputs])) if is_bounded else None


class _Given(ResidualGenerator):
    def __init__(self, plant: Plant, residual: Residual) -> None:
        super().__init__(None, plant)
        self.residual = residual

    def process(self, values: FloatArray) -> FloatArray:
        return values.copy()
