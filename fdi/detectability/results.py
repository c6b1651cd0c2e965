"""What `check` finds, as data and as text."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from fdi.errors import suggest

Persistence = Literal["lasting", "transient", "none", "unknown"]
Detectability = Literal["detectable", "transient", "missed", "undetectable", "unknown"]
Separability = Literal["never", "transient", "barely"]

_VERDICTS = {"transient": "transient only"}
_UNITS = (("d", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0))


class _Finding:
    def to_dict(self: Any) -> dict[str, Any]:
        """Plain data, fit for strict JSON. What is not known is None."""
        return asdict(self, dict_factory=lambda items: {k: _plain(v) for k, v in items})


@dataclass(frozen=True)
class Delay(_Finding):
    """The mean time from a fault's first sample to the alarm; 0 is an alarm on that sample.

    Attributes:
        samples: The mean over the runs that alarmed, in samples. None where too few did for it to
            mean anything: under 95%, or under 10% for a transient.
        seconds: The same in seconds. None also if the period is not known.
        standard_error: The standard error of `samples`, in samples.
        detected: The share of the runs that alarmed within the horizon, from 0 to 1.
        horizon: How many samples a run lasted at most.
        runs: How many runs there were.
    """

    samples: float | None
    seconds: float | None
    standard_error: float | None
    detected: float
    horizon: int
    runs: int

    def __str__(self) -> str:
        share = f"{self.detected:.0%} seen in {self.horizon} samples"
        if self.samples is None:
            return share
        mean = _span(self.samples, self.seconds)
        return mean if self.detected == 1 else f"{mean}; {share}"


@dataclass(frozen=True)
class MonitorCheck(_Finding):
    """One monitor against one fault.

    Attributes:
        monitor: The monitor's name.
        verdict: "detectable" if it alarms on the fault, once that is large enough. "transient" if
            the fault's trace dies away, so that it is seen at once or never. "missed" if even a
            gross fault raises no alarm. "undetectable" if the fault leaves no trace on the
            residual. "unknown" if neither signatures nor a simulation can say.
        delay: The delay at the fault's own size. None if it has no size or cannot be simulated.
        smallest_size: The smallest size that is seen in the time and with the probability asked
            for, in the units of the fault's size. None if none was found.
        note: Why a figure is missing or in doubt.
    """

    monitor: str
    verdict: Detectability
    delay: Delay | None = None
    smallest_size: float | None = None
    note: str | None = None

    def cells(self) -> list[str]:
        """Its cells in the table that `Check` prints."""
        verdict = _VERDICTS.get(self.verdict, self.verdict)
        return [self.monitor, verdict, str(self.delay or "-"), _number(self.smallest_size)]

    def __str__(self) -> str:
        text = "{}: {}, delay {}, smallest size {}".format(*self.cells())
        return f"{text} ({self.note})" if self.note else text


@dataclass(frozen=True)
class FaultCheck(_Finding):
    """One fault: the best that any monitor does, and then each of them.

    Attributes:
        fault: The fault's name.
        size: Its size in the config, or None if it has none.
        verdict: The best of the monitors' verdicts, which `MonitorCheck` explains.
        delay: The best of their delays at that size, or None if none has one.
        smallest_size: The least in magnitude of their smallest sizes, or None if none has one.
        monitors: What each monitor does.
    """

    fault: str
    size: float | None
    verdict: Detectability
    delay: Delay | None
    smallest_size: float | None
    monitors: tuple[MonitorCheck, ...]

    def __str__(self) -> str:
        return "\n  ".join([f"{self.fault}: {self.verdict}", *map(str, self.monitors)])


@dataclass(frozen=True)
class FaultPair(_Finding):
    """Two faults that look alike on all the monitors together.

    Attributes:
        faults: Their names.
        separable: "never" if one's trace is a scaled and delayed copy of the other's. "transient"
            if only their first samples differ. "barely" if they settle less than 5° apart.
        angle: The angle between their lasting traces, in degrees.
    """

    faults: tuple[str, str]
    separable: Separability
    angle: float

    def __str__(self) -> str:
        how = {
            "never": "can never be told apart",
            "transient": "can be told apart only by their transients",
            "barely": f"settle only {self.angle:.2g} degrees apart",
        }
        return f"{self.faults[0]!r} and {self.faults[1]!r} {how[self.separable]}"


@dataclass(frozen=True)
class Check(_Finding):
    """What a detector can see, as `check` found it. `print` gives it as a table.

    Attributes:
        detector: The detector's name.
        within_samples: The time in which a smallest size is seen, in samples.
        within_seconds: The same in seconds, or None if the period is not known.
        probability: The chance with which a smallest size is seen in that time.
        faults: The findings on each fault.
        inseparable: The pairs of faults that look alike. None where that cannot be known, because
            no monitor has fault signatures.
        notes: What to know before trusting the figures.
    """

    detector: str
    within_samples: int
    within_seconds: float | None
    probability: float
    faults: tuple[FaultCheck, ...]
    inseparable: tuple[FaultPair, ...] | None
    notes: tuple[str, ...]

    def fault(self, name: str) -> FaultCheck:
        """The findings on one fault.

        Args:
            name: The fault's name.

        Raises:
            KeyError: There is no such fault.
        """
        faults = {found.fault: found for found in self.faults}
        if name not in faults:
            raise KeyError(f"there is no fault {name!r}; {suggest(name, faults)}")
        return faults[name]

    def __str__(self) -> str:
        rows = [["fault", "size", "monitor", "verdict", "mean delay", "smallest size", ""]]
        marks: dict[str, str] = {}
        for fault in self.faults:
            lead = [fault.fault, _number(fault.size)]
            for found in fault.monitors:
                mark = marks.setdefault(found.note, f"[{len(marks) + 1}]") if found.note else ""
                rows.append([*lead, *found.cells(), mark])
                lead = ["", ""]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        span = _span(self.within_samples, self.within_seconds)
        share = f"{100 * self.probability:g}%"
        lines += ["", f"The smallest size is seen within {span} in {share} of runs."]
        lines += [f"{mark} {note}" for note, mark in marks.items()]
        if self.inseparable is None:
            lines += ["", "Which faults look alike is not known."]
        elif len(self.faults) > 1:
            lines += ["", *(map(str, self.inseparable or ["No two faults look alike."]))]
        if self.notes:
            lines += ["", *(f"note: {note}" for note in self.notes)]
        return "\n".join(lines)


def _plain(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def _span(samples: float, seconds: float | None) -> str:
    text = f"{_number(samples)} sample{'' if samples == 1 else 's'}"
    if seconds is None:
        return text
    unit, length = next((entry for entry in _UNITS if seconds >= 2 * entry[1]), _UNITS[-1])
    return f"{text} ({_number(seconds / length)} {unit})"
