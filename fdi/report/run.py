"""What a report needs to know of a run."""

from collections.abc import Callable, Mapping
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray, IntArray
from fdi.config.detector import DetectorConfig
from fdi.events import AlarmEvent, DiagnosisEvent, Event
from fdi.models.faults import Fault
from fdi.report.bands import Forecast


class Context(NamedTuple):
    config: DetectorConfig
    faults: tuple[Fault, ...]
    first: int
    """The detector's number for the first sample."""
    values: FloatArray
    nanoseconds: IntArray | None
    zone: tzinfo | None
    held: list[str]
    """The monitors that were in alarm before the first sample."""
    skipped: int
    unsure: list[DiagnosisEvent]
    """The diagnoses still open after the last."""
    attrs: Mapping[Any, Any]
    """The frame's, where `read_table` leaves its notes and the units."""
    conditions: NDArray[np.uint8]
    """Each row's `Condition`."""
    forecast: Callable[[], Forecast]


class EventsByType:
    events: list[Event]

    @property
    def alarms(self) -> list[AlarmEvent]:
        """The alarms among the events."""
        return [event for event in self.events if isinstance(event, AlarmEvent)]

    @property
    def diagnoses(self) -> list[DiagnosisEvent]:
        """The diagnoses among the events. Those still open come from `open_diagnoses`."""
        return [event for event in self.events if isinstance(event, DiagnosisEvent)]


class Run(EventsByType):
    """The events of one run, the columns of its trace, and their context."""

    def __init__(self, events: list[Event], columns: dict[str, Any], context: Context) -> None:
        self.events, self._columns, self._context = events, columns, context
