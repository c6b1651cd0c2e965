"""What a result knows of its run, beyond the events and the trace."""

from datetime import tzinfo
from typing import TYPE_CHECKING, NamedTuple

from fdi._util.arrays import FloatArray, IntArray
from fdi.events import DiagnosisEvent

if TYPE_CHECKING:
    from fdi.config.detector import DetectorConfig
    from fdi.models.faults import Fault


class Context(NamedTuple):
    config: "DetectorConfig"
    faults: "tuple[Fault, ...]"
    first: int
    """The detector's number for the first sample."""
    values: FloatArray
    nanoseconds: IntArray | None
    zone: tzinfo | None
    held: list[str]
    """The monitors that were in alarm before the first sample."""
    unsure: list[DiagnosisEvent]
    """The diagnoses still open after the last."""
    notes: object
    """The frame's `attrs["notes"]`, which is a list if `read_table` wrote it."""
