"""The shape of a detector's config. Each plugin's own options are checked by that plugin."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from fdi._util import durations
from fdi.config.fitting import FitConfig, FitReport, Memory
from fdi.config.limits import MOST_FAULTS, MOST_MONITORS, MOST_PREPROCESSORS, MOST_SIGNALS
from fdi.config.reading import ReadOptions
from fdi.config.suspend import Suspend
from fdi.contracts import Calibration, DailyCycle, Options, Rounding, Vector
from fdi.errors import ConfigError
from fdi.models.faults import Profile

FORMAT = 1


def _distinct(names: Iterable[str | None], what: str = "name") -> Any:
    for name, count in Counter(names).items():
        if name is not None and count > 1:
            raise ValueError(f"the {what} {name!r} is used {count} times")
    return names


Duration = Annotated[float | str, BeforeValidator(durations.normalise)]
Name = Annotated[str, Field(min_length=1)]
Names = Annotated[tuple[Name, ...], AfterValidator(_distinct)]


class Section(Options):
    """A plugin's kind, beside its options. The kind alone may stand for the whole."""

    model_config = ConfigDict(extra="allow")

    kind: str
    """The plugin's name, as `fdi plugins` lists it."""

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"kind": value} if isinstance(value, str) else value

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    def with_options(self, options: Options) -> Self:
        own = {name: getattr(self, name) for name in type(self).model_fields}
        return self.parse(own | options.model_dump(exclude_none=True))


class ModelSection(Section):
    kind: str = "state_space"

    @model_validator(mode="before")
    @classmethod
    def _wrap_system(cls, value: Any) -> Any:
        is_system = hasattr(value, "dt") and not isinstance(value, Mapping)
        return {"system": value} if is_system else value


def _number_or_section(value: Any) -> Any:
    """Choose the member of the union here, so that an error speaks of that one alone."""
    if isinstance(value, bool):
        raise ValueError("must be a number or a threshold plugin, not true or false")
    if isinstance(value, str) and re.fullmatch(r"\s*[-+.\d][-+.\deE]*\s*", value):
        raise ValueError(f"{value!r} is text; write the number without quotes")
    if isinstance(value, Mapping) and "kind" not in value:
        raise ValueError('a threshold plugin needs a kind, such as { kind = "auto" }')
    return value


class DecisionSection(Section):
    threshold: Annotated[float | Section, BeforeValidator(_number_or_section)] | None = None
    """A number or a threshold plugin. Left out, it is set from `false_alarm_every`."""


class SignalsConfig(Options):
    """The columns that the detector reads, and their timing."""

    inputs: Names = ()
    """Signals that drive the plant: commands, set points, measured disturbances."""
    outputs: Names = ()
    """Signals that are monitored."""
    units: dict[str, str] | None = None
    """By signal, its unit, for reports and messages. `fit` takes them from the export."""
    descriptions: dict[str, str] | None = None
    """By signal, what it measures, likewise."""
    period: Duration | None = None
    """The time between samples: a duration such as "1s", or a number of seconds."""
    out_of_order: Literal["skip", "keep"] = "skip"
    """What to do with a row whose time is not after the one before. Either way it is reported."""
    frozen_after: Annotated[int, Field(ge=0)] | dict[str, Annotated[int, Field(ge=0)]] = 50
    """How many equal readings in a row make an output frozen; for all, or by name. 0 is never."""
    suspend: Suspend | None = None
    """The signal that says when the plant is off, so that nothing is monitored."""
    daily: dict[str, DailyCycle] | None = None
    """The daily cycles to subtract, by signal. Left out, `fit` looks for them."""
    rounding: dict[str, Rounding] | None = None
    """By output, the rounding step that is too coarse to use. Left out, `fit` works it out."""
    spikes: dict[str, Annotated[float, Field(gt=0)]] | None = None
    """By signal, a jump that counts only once the next reading bears it out. `fit` finds them."""
    hold: Names | None = None
    """Inputs logged slowly or on change, whose last value holds for certain. `fit` finds them."""

    @model_validator(mode="after")
    def _roles_differ(self) -> Self:
        _distinct(self.inputs + self.outputs, "signal")
        if len(self.inputs + self.outputs) > MOST_SIGNALS:
            raise ValueError(f"there are more than {MOST_SIGNALS:,}; split the plant into units")
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        """All that a sample holds: the inputs, the outputs, then any other signal to suspend by."""
        names = self.inputs + self.outputs
        if self.suspend is None or self.suspend.signal in names:
            return names
        return (*names, self.suspend.signal)

    @property
    def seconds(self) -> float | None:
        return None if self.period is None else durations.seconds(self.period)


class FaultConfig(Options):
    """A fault to look for: on one sensor, on one actuator, or along vectors."""

    name: Name | None = None
    """What diagnoses call it. Left out, its signal's name."""
    sensor: str | None = None
    """The output whose reading is off."""
    actuator: str | None = None
    """The input that reaches the plant with an error."""
    state: Vector | None = None
    """What it adds to the state equation."""
    output: Vector | None = None
    """What it adds to the outputs."""
    profile: Profile = "step"
    """How it develops: a lasting step, one impulse, a ramp of `size` a sample, white noise, a
    relative error of gain, stuck at `size` or where it was, or an oscillation."""
    size: float | None = None
    """The smallest size that matters. For vectors it defaults to 1: they are the shift itself."""
    period: Duration | None = None
    """An oscillation's period: a duration, or samples. Left out, diagnosis searches for it."""

    @model_validator(mode="after")
    def _is_one_fault(self) -> Self:
        has_vectors = self.state is not None or self.output is not None
        if (self.sensor is not None) + (self.actuator is not None) + has_vectors != 1:
            raise ValueError("needs exactly one of: sensor, actuator, or vectors (state, output)")
        if self.size == 0 and self.profile != "stuck":
            raise ValueError("a fault's size cannot be 0")
        if has_vectors and self.profile in ("gain", "stuck"):
            raise ValueError(f"only a sensor or an actuator can have the profile {self.profile}")
        if self.period is not None and self.profile != "oscillation":
            raise ValueError('only a fault with profile = "oscillation" has a period')
        return self


class TypicalInput(Options):
    """How an input moves in use: in random steps, or through recorded values."""

    std: float | None = Field(None, gt=0, allow_inf_nan=False)
    """The standard deviation of the levels that it steps between."""
    mean: float | None = Field(None, allow_inf_nan=False)
    """Their mean. Left out, the operating point."""
    values: Annotated[Vector, Field(min_length=1)] | None = None
    """The levels themselves, such as a recording. They are repeated."""
    hold: Duration | None = None
    """How long each level lasts: a duration, or samples. Left out, 50 samples; 1 for `values`."""

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if (self.std is None) == (self.values is None):
            raise ValueError("needs exactly one of: std, values")
        if self.values is not None and self.mean is not None:
            raise ValueError("`mean` goes with `std`, not with `values`")
        return self


class Clip(Options):
    """The rule sees a residual of at most `at`, unless it is beyond `up_to`."""

    at: float = Field(gt=0)
    """In standard deviations."""
    up_to: float | None = Field(None, gt=0)
    """Larger than any healthy outlier. Left out, all is clipped."""


class MonitorConfig(Options):
    """One residual generator, one decision rule and, optionally, one diagnosis."""

    name: Name | None = None
    """Its name in events and in the trace. Left out, its rule's kind."""
    residual: Section | None = None
    """The residual generator. Left out, `kalman` if there is a model, else `raw`."""
    decision: DecisionSection
    """The decision rule."""
    diagnosis: Section | None = None
    """What explains its alarms."""
    after_alarm: Literal["hold", "restart", "adapt"] = "hold"
    """Hold the alarm until the fault ends, restart the rule, or accept the change as normal."""
    clear_after: int = Field(10, ge=1, le=10**9)
    """How many calm samples end a held alarm."""
    clip: dict[str, Clip] = Field(default_factory=dict)
    """By name, the residual components whose healthy outliers are not to alarm."""
    calibration: Calibration | None = None
    """The threshold in use and its origin. Written by `fit`, `calibrate` and `save`."""


class DetectorConfig(Options):
    """One plant's signals, model and faults, and the monitors that watch it."""

    format: int = FORMAT
    """The version of this file format."""
    name: Name = "detector"
    """Its name in events."""
    false_alarm_every: Duration = 10_000.0
    """The mean healthy time per alarm of the whole detector: a duration or a number of samples."""
    signals: SignalsConfig = Field(default_factory=SignalsConfig)
    """The columns that it reads."""
    reading: ReadOptions | None = None
    """How its data are read, from any source. `fit` keeps the options and zone of its own data."""
    preprocessors: tuple[Section, ...] = Field((), max_length=MOST_PREPROCESSORS)
    """What prepares the readings for the model and the monitors, in order."""
    model: ModelSection | None = None
    """How the healthy plant behaves."""
    model_uncertainty: float | None = Field(None, gt=0, le=1)
    """How far its gains and time constants may be off: 0.1 is 10%. Thresholds then rise while the
    inputs are away from the operating point."""
    typical_inputs: dict[str, TypicalInput] | None = None
    """By input, how it moves in simulations: for thresholds, `check` and `simulate`."""
    faults: tuple[FaultConfig, ...] = Field((), max_length=MOST_FAULTS)
    """The faults to tell apart. Left out, a bias on each sensor and each actuator."""
    monitors: tuple[MonitorConfig, ...] = Field((), max_length=MOST_MONITORS)
    """Left out, one for changes in mean and one for changes in variance, both with diagnosis."""
    fit: FitConfig = Field(default_factory=FitConfig)
    """How `fit` treats the healthy data."""
    report: FitReport | None = None
    """Written by `fit`."""
    memory: Memory | None = None
    """A sample of the healthy data, for `accept`. Written by `fit`."""

    @model_validator(mode="before")
    @classmethod
    def _is_readable(cls, values: Any) -> Any:
        version = values.get("format") if isinstance(values, Mapping) else None
        if isinstance(version, int) and version > FORMAT:
            raise ValueError(
                f"it has format {version}, from a newer fdi; this one reads up to format {FORMAT}"
            )
        return values

    @model_validator(mode="before")
    @classmethod
    def _skip_editor_key(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        return {key: value for key, value in values.items() if key != "$schema"}

    @field_validator("reading", mode="before")
    @classmethod
    def _check_reading(cls, value: Any) -> Any:
        try:
            return ReadOptions.checked(value) if isinstance(value, Mapping) else value
        except ConfigError as error:
            raise error.under("reading") from None

    @field_validator("faults", "monitors")
    @classmethod
    def _names_differ(cls, items: tuple[FaultConfig | MonitorConfig, ...]) -> Any:
        _distinct([item.name for item in items])
        return items

    @property
    def budget(self) -> float:
        """`false_alarm_every` in samples."""
        samples = self.false_alarm_every
        if isinstance(samples, str):
            period = self.signals.seconds
            if period is None:
                raise ConfigError(
                    f"{samples!r} is a duration, so the period must be known: set "
                    "signals.period (for `fdi fit`, --period), or give a number of samples",
                    "false_alarm_every",
                )
            samples = durations.seconds(samples) / period
        if samples < 2:
            raise ConfigError(
                f"is {samples:.3g} samples; it must be 2 or more", "false_alarm_every"
            )
        return samples
