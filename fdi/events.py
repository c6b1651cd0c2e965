"""What a detector reports."""

import json
import math
from dataclasses import dataclass, fields, is_dataclass
from datetime import datetime
from typing import Any, ClassVar

UNKNOWN = "unknown"
"""The candidate that stands for any cause but the listed faults."""

# What the monitors that `fit` and `load` set up are there for.
_SEES = {
    "mean": "shift in mean",
    "variance": "rise in variance",
    "level": "shift in level",
    "range": "departure from the healthy range",
}
_SIZES = {
    "step": "a bias of {:+.3g}{}",
    "impulse": "an impulse of {:+.3g}{}",
    "ramp": "a drift of {:+.3g}{} a sample",
    "noise": "extra noise of {:.3g}{} rms",
    "stuck": "stuck at {:.4g}{}",
    "oscillation": "an oscillation of ±{:.3g}{}",
}


def what_it_sees(monitor: str) -> str:
    name = repr(monitor) if " " in monitor else monitor
    return _SEES.get(monitor, f"change seen by {name}")


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """Something that a detector noticed: the base of all events. Events are immutable.

    `str(event)` gives one line for a person to read.

    Attributes:
        type: The kind of event, such as "alarm". Each subclass has its own.
        detector: The detector's name or, in a fleet, the asset's.
        index: The number of the sample at which it was noticed, counted from 0.
        time: That sample's time, or None if it has none.
    """

    type: ClassVar[str]
    detector: str
    index: int
    time: datetime | None

    def to_dict(self) -> dict[str, Any]:
        """The event in JSON's own types: times in ISO 8601, and no NaN or infinity."""
        return {"type": self.type, **_to_plain(self)}

    def to_json(self) -> str:
        """What `to_dict` gives, as one line of JSON."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def __str__(self) -> str:
        line = f"{_moment(self.index, self.time)}  {self.type:<12}  {self._details()}"
        # Names come from users' files: keep their control characters away from the terminal.
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)

    def _details(self) -> str:
        raise NotImplementedError


@dataclass(frozen=True, slots=True, kw_only=True)
class AlarmEvent(Event):
    """A monitor's statistic passed its threshold. Its `type` is "alarm".

    Attributes:
        monitor: The monitor's name.
        statistic: The value of its decision rule's statistic at this sample.
        threshold: The value that the statistic passed.
        onset_index: The number of the first faulty sample, as the rule estimates it.
        onset_time: That sample's time, or None with no times. More than 1,024 samples back, it is
            estimated from the period.
    """

    type: ClassVar[str] = "alarm"
    monitor: str
    statistic: float
    threshold: float
    onset_index: int
    onset_time: datetime | None

    def _details(self) -> str:
        return (
            f"{what_it_sees(self.monitor)} "
            f"(statistic {self.statistic:.4g}, threshold {self.threshold:.4g}), "
            f"began at {_moment(self.onset_index, self.onset_time)}"
        )


@dataclass(frozen=True, slots=True)
class Candidate:
    """One explanation of an alarm.

    Attributes:
        fault: The fault's name, or "unknown" for any cause but the listed faults.
        probability: How probable this explanation is, from 0 to 1.
        size: The fault's size in the signal's units, or None if the diagnosis gives none. For a
            ramp it is the change per sample, and for a gain the relative error.
        interval: A 95% interval for `size`, if the diagnosis gives one.
        profile: The course that `size` refers to: "step", "impulse", "ramp", "noise", "gain",
            "stuck" or "oscillation". None if the diagnosis does not say.
        same_as: The faults that no data can tell from this one.
        unit: The signal's unit, if the config has one.
    """

    fault: str
    probability: float
    size: float | None = None
    interval: tuple[float, float] | None = None
    profile: str | None = None
    same_as: tuple[str, ...] = ()
    unit: str | None = None

    @property
    def extent(self) -> str:
        """Its size in words, such as "a bias of +0.5 m", or "" if it has none."""
        if self.size is None:
            return ""
        if self.profile == "gain":
            return f"a gain error of {100 * self.size:+.3g}%"
        return _SIZES.get(self.profile or "", "size {:+.3g}{}").format(self.size, _after(self.unit))

    @property
    def certainty(self) -> str:
        """Its probability in words, such as "probability 87%". It never rounds up to 100%."""
        return "probability " + (
            f"{self.probability:.0%}" if self.probability < 0.995 else "over 99%"
        )

    def __str__(self) -> str:
        fault = "none of the known faults" if self.fault == UNKNOWN else self.fault
        return f"{', '.join(filter(None, [fault, self.extent]))} ({self.certainty})"


@dataclass(frozen=True, slots=True)
class Deviation:
    """A signal that is off, and by how much.

    Attributes:
        signal: The signal's name.
        size: How far off it is, in its own units. Positive is too high.
        unit: The signal's unit, if the config has one.
    """

    signal: str
    size: float
    unit: str | None = None

    def __str__(self) -> str:
        return f"{self.signal} by {self.size:+.3g}{_after(self.unit)}"


@dataclass(frozen=True, slots=True, kw_only=True)
class DiagnosisEvent(Event):
    """What probably caused a monitor's alarm. Its `type` is "diagnosis".

    A later diagnosis of the same alarm revises the earlier one, or names a further fault.

    Attributes:
        monitor: The name of the monitor that raised the alarm.
        candidates: The explanations, best first.
        onset_index: The estimated number of the first faulty sample.
        onset_time: That sample's time, or None with no times.
        deviations: Where no single fault explains the alarm, it may list the signals that are off,
            worst first.
    """

    type: ClassVar[str] = "diagnosis"
    monitor: str
    candidates: tuple[Candidate, ...]
    onset_index: int
    onset_time: datetime | None
    deviations: tuple[Deviation, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The event in JSON's own types. It has the key `deviations` only if there are any."""
        plain = Event.to_dict(self)
        if not self.deviations:  # so that other diagnoses keep the ids that they have had
            del plain["deviations"]
        return plain

    def _details(self) -> str:
        best, *others = self.candidates
        rivals = "".join(f"; or {other}" for other in others[:2] if other.probability >= 0.05)
        since = _moment(self.onset_index, self.onset_time)
        off = f"; off are {', '.join(map(str, self.deviations))}" if self.deviations else ""
        return f"most likely {best}{rivals}, since {since}{off} (monitor {self.monitor})"


@dataclass(frozen=True, slots=True, kw_only=True)
class ClearEvent(Event):
    """A held alarm has ended. Its `type` is "clear".

    Attributes:
        monitor: The name of the monitor that held it.
    """

    type: ClassVar[str] = "clear"
    monitor: str

    def _details(self) -> str:
        return f"the {what_it_sees(self.monitor)} has ended"


@dataclass(frozen=True, slots=True, kw_only=True)
class DataQualityEvent(Event):
    """The start of a problem with the data. Its `type` is "data_quality".

    Attributes:
        signal: The signal concerned. None for a problem with the times, with a whole message, or
            with all that a blind monitor watches.
        problem: What is wrong, such as "missing", "out_of_range", "frozen", "gap", "late" or
            "blind".
        monitor: For "blind", the monitor that cannot judge its readings. Otherwise None.
    """

    type: ClassVar[str] = "data_quality"
    signal: str | None
    problem: str
    monitor: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The event in JSON's own types. It has the key `monitor` only if that is set."""
        plain = Event.to_dict(self)
        if self.monitor is None:
            del plain["monitor"]
        return plain

    def _details(self) -> str:
        if self.monitor is not None:
            return (
                f"{self.monitor}: {self.problem}, it cannot judge {self.signal or 'the readings'}"
            )
        return f"{self.signal or 'time'}: {self.problem.replace('_', ' ')}"


@dataclass(frozen=True, slots=True, kw_only=True)
class FailureEvent(Event):
    """An asset of a fleet could not take its data. Its `type` is "failure".

    Attributes:
        problem: What became of the asset. With "refused", the data were left out, and the asset is
            as it was. With "restarted", a plugin raised an exception, and the asset goes on from
            the next sample as if just loaded, but for its `index`.
        message: The cause, in words.
    """

    type: ClassVar[str] = "failure"
    problem: str
    message: str

    def _details(self) -> str:
        return f"{self.problem}: {self.message}"


@dataclass(frozen=True, slots=True, kw_only=True)
class OperatorEvent(Event):
    """Something that a person told a watch, `at` a time by the computer's clock.

    `index` and `time` are those of the last sample. `by` is the user's login name.
    """

    deed: ClassVar[str]
    at: datetime
    by: str | None = None
    note: str | None = None

    def _details(self) -> str:
        when = self.at.isoformat(sep=" ", timespec="seconds")
        return (
            f"{self.deed}{f' by {self.by}' if self.by else ''} at {when}"
            + f": {self.note}" * bool(self.note)
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class AcknowledgedEvent(OperatorEvent):
    """The alarms so far have been seen. `monitors` are those among them that are still held."""

    type: ClassVar[str] = "acknowledged"
    deed: ClassVar[str] = "acknowledged"
    monitors: tuple[str, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class AcceptedEvent(OperatorEvent):
    """The `rows` samples from `first_index` on are normal from now on."""

    type: ClassVar[str] = "accepted"
    deed: ClassVar[str] = "accepted as normal"
    first_index: int
    rows: int


@dataclass(frozen=True, slots=True, kw_only=True)
class AcceptUndoneEvent(OperatorEvent):
    """The detector is again as it was before the last accept."""

    type: ClassVar[str] = "accept_undone"
    deed: ClassVar[str] = "the last accept was undone"


@dataclass(frozen=True, slots=True, kw_only=True)
class DetectorReplacedEvent(OperatorEvent):
    """The watch goes on with another detector."""

    type: ClassVar[str] = "detector_replaced"
    deed: ClassVar[str] = "the detector was replaced"


def event_from(plain: dict[str, Any]) -> Event:
    """The reverse of `Event.to_dict`."""
    kinds = (AlarmEvent, DiagnosisEvent, ClearEvent, DataQualityEvent, FailureEvent)
    others = (AcknowledgedEvent, AcceptedEvent, AcceptUndoneEvent, DetectorReplacedEvent)
    kind: Any = next(kind for kind in (*kinds, *others) if kind.type == plain["type"])
    own = _as_tuples({name: value for name, value in plain.items() if name not in ("type", "id")})
    for name in own.keys() & {"time", "onset_time", "at"}:
        own[name] = own[name] and datetime.fromisoformat(own[name])
    for name, part in (("candidates", Candidate), ("deviations", Deviation)):
        if name in own:
            own[name] = tuple(part(**_as_tuples(each)) for each in own[name])
    event: Event = kind(**own)
    return event


def _as_tuples(plain: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in plain.items()}


def _after(unit: str | None) -> str:
    return f" {unit}" if unit else ""


def _moment(index: int, time: datetime | None) -> str:
    return f"sample {index}" if time is None else time.isoformat(sep=" ")


def _to_plain(value: Any) -> Any:
    if is_dataclass(value):
        entries = ((field.name, getattr(value, field.name)) for field in fields(value))
        # Without a unit, an event keeps the id that it has had.
        return {name: _to_plain(own) for name, own in entries if name != "unit" or own}
    if isinstance(value, tuple):
        return [_to_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
