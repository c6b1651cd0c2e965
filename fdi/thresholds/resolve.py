"""Settling each monitor's threshold: given, stored, or found by a threshold plugin."""

from dataclasses import dataclass

import numpy as np

from fdi.config.complete import digest, plugin_of, within
from fdi.config.detector import DetectorConfig, MonitorConfig, Section
from fdi.contracts import Calibration, DecisionRule
from fdi.errors import warn
from fdi.monitors.builder import Blueprint
from fdi.monitors.monitor import Monitor
from fdi.thresholds.healthy_streams import (
    HealthyStream,
    UnstableModelError,
    stream_from_model,
    stream_in_stretches,
    stream_of_plant,
)
from fdi.thresholds.monte_carlo import affordable, search
from fdi.thresholds.short_record import search_with_margin
from fdi.thresholds.worst_inputs import FOR_THE_WORST, with_worst_inputs

FROM_DATA = "resampling"
# Theory leaves out the time that a held alarm takes to clear, which must be small beside the run.
_RUNS_PER_CLEARING = 25
_RUNS_PROBED, _SHARE_OF_WORK_PROBED, _MOST_TIME_ABOVE = 30, 64, 0.03
_MOST_REMEMBERED = 256
_simulated: dict[tuple[object, ...], Calibration] = {}


def share_of_budget(config: DetectorConfig) -> float:
    """The run length of each monitor whose threshold comes from `false_alarm_every`."""
    return config.budget * max(sum(map(is_automatic, config.monitors)), 1)


def is_automatic(monitor: MonitorConfig) -> bool:
    threshold = monitor.decision.threshold
    return threshold is None or (isinstance(threshold, Section) and threshold.kind == "auto")


def settle(
    config: DetectorConfig,
    blueprint: Blueprint,
    monitor: Monitor,
    run_length: float,
    from_data: HealthyStream | None = None,
) -> Calibration | None:
    """The monitor's calibration, or None if it takes healthy data and there are none."""
    given, stored = blueprint.config.decision.threshold, blueprint.config.calibration
    if isinstance(given, float):
        return Calibration(threshold=given, method="given")

    rule_alone = blueprint.config.model_copy(update={"diagnosis": None})
    basis = digest(config, [rule_alone], blueprint.registry)
    if stored is not None and is_automatic(blueprint.config) and from_data is None:
        if (stored.basis, stored.run_length) == (basis, run_length):
            return stored
        if stored.method == FROM_DATA:
            warn(
                f"monitor {monitor.name!r} was calibrated on data for other settings or another "
                "false_alarm_every, and still uses that threshold; run `calibrate` again"
            )
            return stored

    with within("decision.threshold"):
        plugin, options = plugin_of("threshold", given or Section(kind="auto"), blueprint.registry)
        request = _Request(blueprint, monitor, run_length, basis, _holds_objects(config), from_data)
        found: Calibration | None = plugin(options).calibrate(request)
    if found is None or not is_automatic(blueprint.config):
        return found
    return found.model_copy(update={"run_length": run_length, "basis": basis})


def _holds_objects(config: DetectorConfig) -> bool:
    try:
        config.model_dump_json()
    except ValueError:
        return True
    return False


@dataclass(frozen=True, eq=False)
class _Request:
    blueprint: Blueprint
    monitor: Monitor
    run_length: float
    basis: str
    holds_objects: bool
    from_data: HealthyStream | None

    @property
    def rule(self) -> DecisionRule:
        return self.monitor.rule

    def by_theory(self) -> Calibration | None:
        clearing = self.monitor.clear_after if self.monitor.holds else 0
        if (
            self.from_data is not None
            or not self.rule.residual.is_ideal
            or self.blueprint.config.clip
        ):
            return None
        if self.run_length < _RUNS_PER_CLEARING * clearing:
            return None
        threshold = self.rule.threshold_for(self.run_length)
        # A slow statistic takes long to clear, and its components' alarm rates no longer add.
        needs_pace = self.monitor.holds or self.rule.residual.size > 1
        if threshold is None or (needs_pace and self._lingers_above(threshold)):
            return None
        note = (
            f"even a threshold of 0 gives under one false alarm in {self.run_length:,.0f} samples"
        )
        notes = (note,) if threshold == 0 else ()
        return Calibration(threshold=threshold, method="theory", notes=notes)

    def by_simulation(self, alarms: int, samples: int, seed: int) -> Calibration | None:
        found = self._simulated(alarms, samples, seed)
        if found is not None and FOR_THE_WORST in found.notes:
            warn(f"monitor {self.monitor.name!r}: {FOR_THE_WORST}")
        return found

    def _simulated(self, alarms: int, samples: int, seed: int) -> Calibration | None:
        settings = (self.run_length, alarms, samples, seed)
        if self.from_data is not None:
            return search_with_margin(self.from_data, *settings)
        stream = stream_from_model(self.blueprint, self.rule.residual)
        if stream is None:
            return None
        if self.holds_objects:  # the digest knows a Python object by its name alone
            return self._search(stream, *settings)
        # Loading one config many times, as a fleet does, simulates once.
        key = (self.basis, type(self.monitor.generator), type(self.rule), *settings)
        if key not in _simulated:
            if len(_simulated) >= _MOST_REMEMBERED:
                _simulated.clear()
            _simulated[key] = self._search(stream, *settings)
        return _simulated[key]

    def _lingers_above(self, threshold: float) -> bool:
        """Whether the healthy statistic is so slow that it is often above the threshold."""
        most = affordable(self.monitor) // _SHARE_OF_WORK_PROBED + 1
        shape = int(min(_RUNS_PROBED * self.run_length, most)), self.rule.residual.size
        noise = np.random.default_rng(0).standard_normal(shape)
        statistics = self.blueprint.rule(self.rule.residual).process(noise)
        return bool(np.mean(statistics > threshold) > _MOST_TIME_ABOVE)

    def _search(
        self, stream: HealthyStream, run_length: float, alarms: int, samples: int, seed: int
    ) -> Calibration:
        settings, residual = (run_length, alarms, samples, seed), self.rule.residual
        worst = with_worst_inputs(self.blueprint, residual, run_length)
        try:
            found = search(stream_of_plant(worst) if worst else stream, *settings)
        except UnstableModelError:
            found = search(stream_in_stretches(worst or self.blueprint, residual), *settings)
        return found.model_copy(update={"notes": (*found.notes, FOR_THE_WORST)}) if worst else found
