"""One monitor, examined against each of the plant's faults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig
from fdi.contracts import Fault, Residual
from fdi.detectability.isolability import Trace, traces_on
from fdi.detectability.monte_carlo import Trials
from fdi.detectability.results import Delay, Detectability, MonitorCheck
from fdi.detectability.scenarios import ModelScenario, RecordScenario, ResidualScenario, Scenario
from fdi.errors import ConfigError
from fdi.monitors.builder import Blueprint
from fdi.monitors.monitor import Monitor
from fdi.thresholds.resolve import FROM_DATA, settle, share_of_budget

_WARM_UP = 1000
_HORIZON = 5000
_PROBE_SAMPLES = 1000
_NOTICEABLE = 8.0
_GROSS = 1000.0
_NEARLY_ALL = 0.95
# A delay above this share of the time between false alarms says little about the fault.
_CHANCE_SHARE = 0.5
_NEEDS_A_MODEL = "with no model, nothing says what an actuator's fault does to the outputs"
_VERDICTS: dict[str, Detectability] = {
    "lasting": "detectable",
    "transient": "transient",
    "none": "undetectable",
    "unknown": "unknown",
}


@dataclass(frozen=True)
class Question:
    within: int
    probability: float
    runs: int
    seed: int


class Examination:
    def __init__(self, config: DetectorConfig, blueprint: Blueprint, question: Question) -> None:
        self.name, self.notes = str(blueprint.config.name), list[str]()
        self._config, self._blueprint, self._question = config, blueprint, question
        self._residual = blueprint.generator().residual
        try:
            traces = traces_on(self._residual, blueprint.plant.faults)
        except ConfigError as error:
            traces = None
            self.notes.append(f"monitor {self.name!r} has no signatures: {error}")
        self.traces = {trace.fault.name: trace for trace in traces or ()}
        self._horizon, self._is_refused = max(_HORIZON, question.within), False
        self._trials = self._prepare()

    def against(self, fault: Fault) -> MonitorCheck:
        trace, trials = self.traces.get(fault.name), self._trials
        verdict = _VERDICTS[trace.persistence if trace else "unknown"]
        if verdict == "undetectable":
            if fault.input.any() and self._blueprint.plant.model is None:
                return MonitorCheck(self.name, "unknown", note=_NEEDS_A_MODEL)
            return MonitorCheck(self.name, verdict)
        if isinstance(trials, str):
            is_lost = self._is_refused and verdict == "detectable"
            return MonitorCheck(self.name, "unknown" if is_lost else verdict, note=trials)
        reach = trials.scenario.leverage(fault, _PROBE_SAMPLES)
        if reach is None:
            return MonitorCheck(self.name, verdict, note=_NEEDS_A_MODEL)
        if reach == 0:
            why = f"it does not reach the outputs in {_PROBE_SAMPLES} samples"
            return MonitorCheck(self.name, "unknown" if trace else "undetectable", note=why)

        signs = (math.copysign(1, fault.size),) if fault.size else (1.0, -1.0)
        delay = self._delay(trials, fault, fault.size, trace) if fault.size else None
        smallest, note = self._smallest_size(trials, fault, signs)
        if smallest is None and not _is_prompt(delay, trials):
            probes = (self._delay(trials, fault, sign * _GROSS / reach, trace) for sign in signs)
            if not any(_is_prompt(probe, trials) for probe in probes):
                note = "even a gross fault raised no alarm sooner than chance would"
                return MonitorCheck(self.name, "missed", delay, note=note)
        if delay and delay.samples is not None and not _is_prompt(delay, trials):
            note = "at this size the alarm comes little sooner than a false one"
        if verdict == "unknown":
            verdict, note = "detectable", note or "whether its trace lasts is not known"
        return MonitorCheck(self.name, verdict, delay, smallest, note)

    def _delay(self, trials: Trials, fault: Fault, size: float, trace: Trace | None) -> Delay:
        horizon, enough = self._horizon, _NEARLY_ALL
        if trace and trace.persistence == "transient":  # a later alarm would be a false one
            horizon, enough = min(horizon, 2 * trace.duration + 20), 0.1
        found = trials.delays(fault, size, horizon)
        seen = [delay for delay in found if delay is not None]
        share, period = len(seen) / len(found), self._blueprint.plant.period
        if share < enough:
            return Delay(None, None, None, share, horizon, len(found))
        mean, error = float(np.mean(seen)), float(np.std(seen, ddof=1)) / math.sqrt(len(seen))
        return Delay(mean, period and mean * period, error, share, horizon, len(found))

    def _smallest_size(
        self, trials: Trials, fault: Fault, signs: Sequence[float]
    ) -> tuple[float | None, str | None]:
        within, probability = self._question.within, self._question.probability
        if -math.expm1(-trials.false_alarm_rate * within) > _CHANCE_SHARE * probability:
            return None, "false alarms are too likely in that time to speak of a smallest size"
        leverage = trials.scenario.leverage(fault, within)
        for sign in signs if leverage else ():
            guess = sign * _NOTICEABLE / (leverage or 1.0)
            if size := trials.smallest_size(fault, guess, within, probability):
                return size, None
        return None, "no size was found that is seen in that time"

    def _prepare(self) -> Trials | str:
        """The warmed-up monitor, or why it cannot be run."""
        blueprint, question = self._blueprint, self._question
        try:
            self._build_diagnosis(self._residual)
        except ConfigError as error:
            self._build_diagnosis(_seeing_all(self._residual))
            self.notes.append(f"loading refuses monitor {self.name!r}: {error}")
        try:
            monitor = blueprint.monitor()
            calibration = settle(self._config, blueprint, monitor, share_of_budget(self._config))
        except ConfigError as error:
            self._raise_unless_blind(error)
            self._is_refused = True
            return f"loading refuses monitor {self.name!r}: {error}"
        if calibration is None:
            return f"monitor {self.name!r} has no threshold yet; give one, or run `calibrate`"
        if calibration.method == FROM_DATA:
            self.notes.append(
                "thresholds come from healthy data, but delays and sizes take the fitted model as "
                "exact; a plant that strays from it will differ"
            )
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                monitor, scenario = self._stage(monitor)
                if scenario is None:
                    return f"nothing says how the healthy residual of monitor {self.name!r} behaves"
                monitor.set_threshold(calibration.threshold, calibration.clear_below)
                trials = Trials(monitor, scenario, self._warm_up(), question.runs, question.seed)
                trials.count_false_alarms(self._horizon)
        except OverflowError:
            return "the model is unstable, so it cannot be simulated"
        if not trials.is_usable:
            return f"monitor {self.name!r} is mostly in alarm on the healthy plant"
        return trials

    def _stage(self, monitor: Monitor) -> tuple[Monitor, Scenario | None]:
        residual, model = self._residual, self._blueprint.plant.model
        rng = np.random.default_rng([self._question.seed, 0])
        if residual.is_ideal and self.traces:
            scenario = ResidualScenario(self.traces, residual.size, rng)
            return self._blueprint.monitor_of(residual), scenario
        if model is not None:
            return monitor, ModelScenario(model, rng)
        blocks = self._blueprint.generator().healthy_blocks(rng)
        return monitor, None if blocks is None else RecordScenario(blocks)

    def _warm_up(self) -> int:
        sections = (self._blueprint.config.residual, self._blueprint.config.decision)
        windows = [section.options.get("window") for section in sections if section]
        return _WARM_UP + 2 * sum(window for window in windows if isinstance(window, int))

    def _build_diagnosis(self, residual: Residual) -> None:
        self._blueprint.diagnosis(residual, tuple(str(m.name) for m in self._config.monitors))

    def _raise_unless_blind(self, error: ConfigError) -> None:
        """A refusal is a finding only if it would not happen were every fault plain to see."""
        if all(trace.persistence == "lasting" for trace in self.traces.values()):
            raise error
        if error.key == "after_alarm":
            raise error
        sighted = self._blueprint.monitor_of(_seeing_all(self._residual))
        if error.key.startswith("decision.threshold"):
            settle(self._config, self._blueprint, sighted, share_of_budget(self._config))


def _seeing_all(residual: Residual) -> Residual:
    def signatures(faults: Sequence[Fault], length: int, present: Any = None) -> FloatArray:
        return np.ones((len(faults), length, residual.size))

    return replace(residual, signatures=signatures) if residual.signatures else residual


def _is_prompt(delay: Delay | None, trials: Trials) -> bool:
    if delay is None or delay.samples is None:
        return False
    return delay.samples * trials.false_alarm_rate < _CHANCE_SHARE
