"""The detector: what users load, feed, save and restore."""

import json
import os
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from fdi._util.arrays import FloatArray
from fdi._util.blas import one_thread
from fdi.config.complete import complete, digest, within
from fdi.config.detector import DetectorConfig
from fdi.config.files import ConfigSource, read_config, write_config
from fdi.config.fitting import FitReport
from fdi.config.plant import build_plant
from fdi.contracts import Calibration, Plant
from fdi.contracts.plugin import promises
from fdi.contracts.residual import can_expect
from fdi.contracts.state import capture, reinstate
from fdi.detector import snapshot
from fdi.detector.event_loop import EventLoop, keeps_digits
from fdi.detector.expectations import Expectations
from fdi.detector.hindsight import Hindsight
from fdi.detector.quiet_step import QuietStep, plan_for
from fdi.detector.result import Result, TraceRecorder
from fdi.detector.state_check import StateCheck
from fdi.errors import ConfigError, SnapshotError, warn
from fdi.events import DiagnosisEvent, Event
from fdi.monitors.builder import Blueprint
from fdi.monitors.diagnosis_runner import DiagnosisRunner
from fdi.monitors.monitor import Monitor
from fdi.observations.pipeline import Pipeline
from fdi.observations.samples import Sample, Table, read_block, read_sample
from fdi.observations.timestamps import Times, one_time
from fdi.registry import Registry, default_registry
from fdi.report.run import Context
from fdi.thresholds.resolve import FROM_DATA, is_automatic, settle, share_of_budget
from fdi.thresholds.whiteness_check import FEWEST_ROWS_JUDGED, warn_if_correlated

_CELLS_PER_BLOCK = 2**16
_FEWEST_ROWS_PER_BLOCK = 1024
_UPDATES_BETWEEN_PLANS = 32


def load(config: ConfigSource, *, registry: Registry | None = None) -> "Detector":
    """Make a detector from a config, or from a file that `Detector.save` wrote.

    Args:
        config: The path of a TOML, YAML or JSON file, a dict, or a `DetectorConfig`.
        registry: The plugins that the config may name. None takes the default registry: all that
            are installed, and those added with `register`.

    Raises:
        ConfigError: The config cannot be read or cannot work.
    """
    return Detector(read_config(config), registry=registry)


class Detector:
    """Watches one plant: it takes samples, and gives events. `load` and `fit` make one.

    It is not thread-safe: feed it from one thread at a time.

    Args:
        config: Its config. For a path or a dict, use `load`.
        registry: The plugins that the config may name. None takes the default registry: all that
            are installed, and those added with `register`.

    Attributes:
        name (str): Its name in events.
        signals (tuple[str, ...]): The columns that it reads, in the order that arrays must have
            them: the inputs, the outputs, then any other signal that suspends it.
        config (DetectorConfig): The completed config, with the defaults filled in and the
            thresholds settled.
        plant (Plant): The plant as its plugins see it: signals, period, model and faults.
        registry (Registry): The plugins that it was built from.
    """

    def __init__(self, config: DetectorConfig, *, registry: Registry | None = None) -> None:
        self._build(config, registry or default_registry())

    @one_thread()
    def _build(
        self, config: DetectorConfig, registry: Registry, plant: Plant | None = None
    ) -> None:
        self.registry = registry
        config = complete(config, self.registry)
        pipeline = Pipeline(config, self.registry)
        self.plant = plant or build_plant(config, self.registry)
        self.name, self.signals = config.name, config.signals.columns

        names = tuple(str(monitor.name) for monitor in config.monitors)
        run_length = share_of_budget(config)
        monitors, runners, settled = list[Monitor](), {}, []
        for number, monitor_config in enumerate(config.monitors):
            blueprint = Blueprint(monitor_config, self.plant, self.registry)
            with within(f"monitors[{number}]"):
                monitor = blueprint.monitor(beside=zip(config.monitors, monitors, strict=False))
                diagnosis = blueprint.diagnosis(monitor.generator.residual, names)
                calibration = settle(config, blueprint, monitor, run_length)
                blueprint.allow_for(monitor, config.model_uncertainty)
            if calibration is not None:
                monitor.set_threshold(calibration.threshold, calibration.clear_below)
            if diagnosis is not None:
                runners[monitor.name] = DiagnosisRunner(diagnosis, monitor)
            monitors.append(monitor)
            settled.append(monitor_config.model_copy(update={"calibration": calibration}))

        self.config = config.model_copy(update={"monitors": tuple(settled)})
        self._loop = EventLoop(config.name, pipeline, monitors, runners, _units(config))
        self._first_states = self._capture()
        self._preparing = [
            own for own in pipeline.states().items() if own[0] not in ("clock", "quality")
        ]
        self._last_times: Times | None = None
        self._quiet: QuietStep | None = None
        self._updates_until_a_plan: float = _UPDATES_BETWEEN_PLANS
        sees_readings = not self.plant.model and pipeline.keeps_readings
        self._takes_whiteness_on_trust = sees_readings and any(
            monitor.generator.assumes_white_readings
            and is_automatic(entry)
            and entry.calibration.method != FROM_DATA
            for monitor, entry in zip(monitors, settled, strict=True)
            if entry.calibration is not None
        )
        self._unready = _unready_message(self.config)
        self._checks_every_sample = bool(self._unready) or pipeline.needs_times
        if self._unready:
            warn(self._unready)

    @property
    def calibration(self) -> Mapping[str, Calibration]:
        """By monitor's name, its threshold and how that was found.

        A monitor that has no threshold yet is left out.
        """
        return {str(m.name): m.calibration for m in self.config.monitors if m.calibration}

    @property
    def report(self) -> FitReport | None:
        """What `fit` did with each tag, and what its self-test found. None if it was not fitted.

        `print(detector.report)` gives it as text.
        """
        return self.config.report

    @property
    def index(self) -> int:
        """How many samples it has seen: the index that the next one will get."""
        return int(self._loop.clock.state.index)

    @property
    def in_alarm(self) -> bool:
        """Whether any monitor is holding an alarm."""
        return any(monitor.in_alarm for monitor in self._loop.monitors)

    @property
    def alarms_held(self) -> tuple[str, ...]:
        """The names of the monitors that hold an alarm."""
        return tuple(monitor.name for monitor in self._loop.monitors if monitor.in_alarm)

    @property
    def needs_times(self) -> bool:
        """Whether samples need times, as when a preprocessor takes out a daily cycle."""
        return self._loop.pipeline.needs_times

    def update(self, sample: Sample, time: object = None) -> list[Event]:
        """Take one sample, and return its events. Most samples have none.

        Args:
            sample: A mapping by name, or a 1-D sequence in the order of `signals`. None and NaN are
                missing values. Names match regardless of case and spaces. A signal that a mapping
                lacks is missing, unless the mapping has unknown keys too, which is taken for a
                misspelling. Otherwise unknown keys are ignored.
            time: A datetime, ISO 8601 text, or seconds since 1970 in UTC. It is kept to the
                microsecond. With None, the sample is taken to come one period after the last.

        Raises:
            DataError: The sample or its time cannot be read, or times with a zone and without one
                are mixed. The detector is left as it was.
            ConfigError: A monitor has no threshold yet.
        """
        row = read_sample(sample, self.signals)
        times = None if time is None else one_time(time)
        if times is not None or self._last_times is not None or self._checks_every_sample:
            self._admit(times)
        if self._quiet is not None and self._quiet.take(row, times):
            return []
        self._quiet, loop = None, self._loop
        events = loop.advance(row.copy(), times)
        self._updates_until_a_plan -= 1
        if not self._updates_until_a_plan:
            self._updates_until_a_plan, is_timed = _UPDATES_BETWEEN_PLANS, times is not None
            plan = plan_for(loop, is_timed=is_timed, in_fleet=False)
            self._quiet = plan and QuietStep(loop, plan, is_timed=is_timed)
        return events

    def run(self, data: Table, *, residuals: bool = False, expected: bool = False) -> Result:
        """Take many samples, going on from the current state.

        Args:
            data: A DataFrame, a mapping of columns, or a 2-D array, with a row for each sample. An
                array has its columns in the order of `signals`, and may be 1-D only if there is one
                signal. Names match regardless of case and spaces, and other columns are ignored.
                Times come from the index, or else from the only column of times, and are kept to
                the microsecond.
            residuals: Whether to add the columns `<monitor>.residual.<name>` to the trace.
            expected: Whether to add what a healthy plant would read to the trace, as
                `<signal>.expected`, `.low` and `.high` for each output. It needs a monitor that can
                say, as the default ones of `fit` can.

        Returns:
            The events, and a trace with a row for each sample.

        Raises:
            DataError: A signal has no column, a cell is no number, or the times will not do. The
                detector is left as it was.
            ConfigError: A monitor has no threshold yet, or none can give `expected`.
        """
        values, times, labels = read_block(data, self.signals)
        loop = self._loop
        expectations = Expectations(loop.monitors, loop.pipeline, len(values)) if expected else None
        self._quiet = None
        self._admit(times)
        self._check_whiteness(values)
        trace = self._trace(len(values), residuals, expectations)

        held = list(self.alarms_held)
        skipped, hindsight = self._loop.pipeline.skipped, self._hindsight()
        numbers = range(self.index, self.index + len(values))
        events = loop.run(values, times, self._rows_per_block, trace)
        context = Context(
            config=self.config,
            faults=self.plant.faults,
            first=numbers.start,
            values=values,
            nanoseconds=None if times is None else times.nanoseconds,
            zone=None if times is None else times.zone,
            held=held,
            skipped=self._loop.pipeline.skipped - skipped,
            unsure=self.open_diagnoses(),
            attrs=getattr(data, "attrs", {}),
            conditions=trace.conditions,
            forecast=hindsight.forecast,
        )
        return Result(events, trace.columns(), numbers if labels is None else labels, context)

    def open_diagnoses(self) -> list[DiagnosisEvent]:
        """The best verdicts so far on alarms that are still gathering evidence.

        Use it at the end of a record. It changes nothing.
        """
        return self._loop.open_diagnoses(self._last_times)

    def snapshot(self) -> bytes:
        """The whole state, as bytes.

        Restoring it into a detector of the same config, in any process, resumes exactly.
        """
        return snapshot.encode(self._capture(), self._digest)

    def restore(self, blob: bytes) -> None:
        """Resume from a snapshot.

        Args:
            blob: What `snapshot` gave, on a detector of the same config. The thresholds may differ.

        Raises:
            SnapshotError: It is damaged, too new, or made for another config. The detector is left
                as it was.
        """
        states = snapshot.with_current_names(
            snapshot.decode(blob, self._digest), self._first_states
        )
        if states.keys() != self._first_states.keys():
            raise SnapshotError("the snapshot does not hold this detector's stages")
        # An entry that a plugin has gained since the snapshot was made starts afresh.
        states = {name: first | states[name] for name, first in self._first_states.items()}
        for name, check in self._state_checks.items():
            if problem := check.problem(states[name]):
                raise snapshot.refusal(name, problem)
        self._reinstate(states)

    def can_resume(self, blob: bytes) -> bool:
        """Whether a snapshot was made for this config, but for its thresholds.

        `restore` may still refuse one that is damaged.

        Args:
            blob: What `snapshot` gave.
        """
        return snapshot.config_of(blob) == self._digest

    def reset(self) -> None:
        """Forget every sample, as if just loaded. What was learned stays."""
        self._reinstate(self._first_states)

    def start_at(self, index: int) -> None:
        """Forget every sample, as `reset` does, but go on counting from a given number.

        Args:
            index: The number that the next sample gets.
        """
        self.reset()
        self._loop.clock.state.index = index

    def restart_clock(self) -> None:
        """Let the next time be any time, with a zone or without, as after a clock was set."""
        self._quiet = None
        self._loop.clock.restart()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the config and all that was learned, for `load`. For the state, see `snapshot`.

        Args:
            path: The file to write or replace. Its suffix gives the format: .json, .toml, .yaml or
                .yml.

        Raises:
            FdiError: The suffix is none of those, or the config holds a Python object.
        """
        write_config(self.config, path)

    def __deepcopy__(self, memo: object) -> "Detector":
        return _resumed(self.config, self.snapshot(), self.registry)

    def __reduce__(self) -> tuple[Any, ...]:
        """For multiprocessing. To store a detector, use `save` and `snapshot`."""
        return _resumed, (self.config, self.snapshot())

    def __repr__(self) -> str:
        monitors = ", ".join(monitor.name for monitor in self._loop.monitors)
        return f"<Detector {self.name!r}: {len(self.signals)} signals; monitors {monitors}>"

    def _admit(self, times: Times | None) -> None:
        if self._unready:
            raise ConfigError(self._unready)
        self._loop.pipeline.check(times)
        self._last_times = times and times.part(slice(0))

    def _trace(
        self, length: int, residuals: bool = False, expectations: Expectations | None = None
    ) -> TraceRecorder:
        trace = TraceRecorder(length, residuals, expectations)
        for monitor in self._loop.monitors:
            runner = self._loop.runners.get(monitor.name)
            trace.declare(monitor, runner.diagnosis.columns if runner else ())
        return trace

    def _hindsight(self) -> Hindsight:
        stages = {name: capture(state) for name, state in self._preparing}
        generators = enumerate(monitor.generator for monitor in self._loop.monitors)
        expecting = {n: capture(own.state) for n, own in generators if can_expect(type(own))}
        registry = None if self.registry is default_registry() else self.registry
        return Hindsight(self.config, registry, stages, expecting)

    def _check_whiteness(self, values: FloatArray) -> None:
        if self._takes_whiteness_on_trust and len(values) >= FEWEST_ROWS_JUDGED:
            self._takes_whiteness_on_trust = False
            outputs = values[:, len(self.plant.inputs) : len(self.plant.signals)]
            warn_if_correlated(outputs, self.plant.outputs)

    @property
    def _rows_per_block(self) -> int:
        return max(_CELLS_PER_BLOCK // len(self.signals), _FEWEST_ROWS_PER_BLOCK)

    @cached_property
    def _digest(self) -> str:
        # These leave the thresholds valid, but not a snapshot.
        signals = self.config.signals
        gates = signals.model_dump(
            include={"suspend", "rounding", "spikes", "hold"}, exclude_none=True
        )
        for rounding in gates.get("rounding", {}).values():
            del rounding["widen"]  # which release 1's snapshots were made without
        if self.config.model_uncertainty is not None:
            gates["model_uncertainty"] = self.config.model_uncertainty
        mark = f"-{zlib.crc32(json.dumps(gates, sort_keys=True).encode()):08x}" if gates else ""
        return digest(self.config, self.config.monitors, self.registry) + mark

    @cached_property
    def _state_checks(self) -> dict[str, StateCheck]:
        loose = {
            id(own.state) for own in self._loop.plugins() if not promises(type(own), "strict_state")
        }
        return {
            name: StateCheck(state, self._first_states[name], strict=id(state) not in loose)
            for name, state in self._loop.states().items()
        }

    def _capture(self) -> dict[str, dict[str, Any]]:
        return {name: capture(state) for name, state in self._loop.states().items()}

    def _reinstate(self, states: dict[str, dict[str, Any]]) -> None:
        self._quiet = None
        for name, state in self._loop.states().items():
            reinstate(state, states[name])


def feed(detector: Detector, values: FloatArray, times: Times | None, stride: int) -> list[Event]:
    """As `run`, in blocks of at most `stride` rows, with no trace to fill."""
    detector._quiet = None
    detector._admit(times)
    return detector._loop.run(values, times, min(stride, detector._rows_per_block))


def sibling(detector: Detector, name: str) -> Detector:
    """A fresh one like it. They share the plant, and so what has been worked out about that."""
    own = Detector.__new__(Detector)
    own._build(detector.config.model_copy(update={"name": name}), detector.registry, detector.plant)
    return own


def is_same_in_blocks(detector: Detector) -> bool:
    return all(map(keeps_digits, detector._loop.plugins()))


def _units(config: DetectorConfig) -> dict[str, str]:
    units = config.signals.units or {}
    of_faults = ((str(f.name), units.get(f.sensor or f.actuator or "", "")) for f in config.faults)
    drifts = {f"{name} drift": unit for name, unit in units.items()}
    return {name: unit for name, unit in (drifts | units | dict(of_faults)).items() if unit}


def _resumed(config: DetectorConfig, blob: bytes, registry: Registry | None = None) -> Detector:
    detector = Detector(config, registry=registry)
    detector.restore(blob)
    return detector


def _unready_message(config: DetectorConfig) -> str:
    names = [repr(monitor.name) for monitor in config.monitors if monitor.calibration is None]
    if not names:
        return ""
    return (
        f"monitor {', '.join(names)} has no threshold yet: its residual is not known to be white "
        "and Gaussian, and there is no model to simulate. Give it a threshold, or run `calibrate` "
        "or `fit` on healthy data"
    )
