"""One monitor, examined against each of the plant's faults."""

import math
from collections.abc import Sequence
from contextlib import suppress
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
_NEEDS_MOVES = "it shows only while its signal moves; give `typical_inputs`"
_NOT_SIMULATED = "a fault of this profile needs a stable model to be simulated"
_SHORT_STRETCH, _LONGEST_PROBE = 10, 500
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
        has_model = self._blueprint.plant.model is not None
        if verdict == "undetectable":
            if fault.input.any() and not has_model:
                return MonitorCheck(self.name, "unknown", note=_NEEDS_A_MODEL)
            return MonitorCheck(self.name, verdict)
        if fault.is_multiplicative:  # its signature is a bias's, which it is only at rest
            trace, verdict = None, "unknown"
        if isinstance(trials, str):
            is_lost = self._is_refused and verdict == "detectable"
            return MonitorCheck(self.name, "unknown" if is_lost else verdict, note=trials)
        if fault.lacks_period:
            return MonitorCheck(self.name, "unknown", note="it needs a period to be simulated")
        reach = trials.scenario.leverage(fault, _PROBE_SAMPLES)
        if reach is None:
            why = _NEEDS_A_MODEL if fault.input.any() and not has_model else _NOT_SIMULATED
            return MonitorCheck(self.name, verdict, note=why)
        if reach == 0:
            if fault.is_multiplicative:
                return MonitorCheck(self.name, "unknown", note=_NEEDS_MOVES)
            why = f"it does not reach the outputs in {_PROBE_SAMPLES} samples"
            return MonitorCheck(self.name, "unknown" if trace else "undetectable", note=why)
        if fault.profile == "stuck":
            return self._against_stuck(trials, fault)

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

    def _against_stuck(self, trials: Trials, fault: Fault) -> MonitorCheck:
        delay = self._delay(trials, fault, fault.size, None)
        if _is_prompt(delay, trials):
            return MonitorCheck(self.name, "detectable", delay)
        plant = self._blueprint.plant
        if plant.inputs and not plant.moves:
            return MonitorCheck(self.name, "unknown", delay, note=_NEEDS_MOVES)
        note = "it raised no alarm sooner than chance would"
        return MonitorCheck(self.name, "missed", delay, note=note)

    def _delay(
        self, trials: Trials, fault: Fault, size: float | None, trace: Trace | None
    ) -> Delay:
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
        blueprint = self._blueprint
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
        blueprint.allow_for(monitor, self._config.model_uncertainty)
        monitor.set_threshold(calibration.threshold, calibration.clear_below)
        with np.errstate(over="ignore", invalid="ignore"):
            trials = self._trials_of(monitor)
        if not (isinstance(trials, str) or trials.is_usable):
            return f"monitor {self.name!r} is mostly in alarm on the healthy plant"
        return trials

    def _trials_of(self, monitor: Monitor) -> Trials | str:
        """The real monitor on the simulated plant or, failing that, its rule on ideal residuals."""
        plant, residual, question = self._blueprint.plant, self._residual, self._question
        rng = np.random.default_rng([question.seed, 0])

        def warmed_up(monitor: Monitor, scenario: Scenario) -> Trials:
            trials = Trials(monitor, scenario, self._warm_up(), question.runs, question.seed)
            trials.count_false_alarms(self._horizon)
            return trials

        if plant.model is not None:
            try:
                return warmed_up(monitor, ModelScenario(plant, rng))
            except OverflowError:
                if not (residual.is_ideal and self.traces):
                    return "the model is unstable, so it cannot be simulated"
            if not self._judges_a_short_stretch(rng):
                self._is_refused = True
                return (
                    f"monitor {self.name!r} is blind: its filter cannot follow the unstable model"
                )
        elif (blocks := self._blueprint.generator().healthy_blocks(rng)) is not None:
            return warmed_up(monitor, RecordScenario(blocks))
        if not (residual.is_ideal and self.traces):
            return f"nothing says how the healthy residual of monitor {self.name!r} behaves"
        ideal = self._blueprint.monitor_of(residual)
        ideal.set_threshold(monitor.threshold, monitor.clear_below)
        return warmed_up(ideal, ResidualScenario(self.traces, residual.size, rng))

    def _judges_a_short_stretch(self, rng: np.random.Generator) -> bool:
        """Whether the real generator gives residuals of their size, until the plant runs away."""
        scenario, generator = ModelScenario(self._blueprint.plant, rng), self._blueprint.generator()
        last = np.zeros(1)
        with suppress(OverflowError):
            for _ in range(_LONGEST_PROBE // _SHORT_STRETCH):
                last = generator.process(scenario.advance(_SHORT_STRETCH)[0])
        return bool(np.all(np.abs(np.log10(np.mean(last**2, axis=0) + 1e-300)) < 2))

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
