"""Fault detection and isolation for plant signals.

State how often a false alarm is tolerable, and learn that something broke, when, what and by
how much. Plugin authors import from `fdi.contracts`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fdi.errors import (
    ConfigError,
    DataError,
    FdiError,
    FdiWarning,
    PluginError,
    SnapshotError,
)
from fdi.events import (
    AlarmEvent,
    Candidate,
    ClearEvent,
    DataQualityEvent,
    DiagnosisEvent,
    Event,
    FailureEvent,
)

if TYPE_CHECKING:
    from fdi.config.detector import DetectorConfig
    from fdi.design.bank import achievable_signatures, design_bank
    from fdi.design.calibration import calibrate
    from fdi.design.checking import check
    from fdi.design.evaluation import evaluate
    from fdi.design.fault_models import learn_faults
    from fdi.design.findings import Check
    from fdi.design.fitting import fit
    from fdi.design.scorecard import Evaluation
    from fdi.design.segmentation import ChangePoint, Segmentation, segment
    from fdi.design.simulation import Injection, simulate
    from fdi.engine.detector import Detector, load
    from fdi.engine.fleet import Fleet, FleetResult
    from fdi.engine.result import Result
    from fdi.io import read_table
    from fdi.live.watching import Watch
    from fdi.registry import Registry, register
    from fdi.report.page import Report

# Imported at first use, so that `import fdi` and `fdi --help` stay quick.
_HOMES = {
    "ChangePoint": "fdi.design.segmentation",
    "Check": "fdi.design.findings",
    "Detector": "fdi.engine.detector",
    "DetectorConfig": "fdi.config.detector",
    "Evaluation": "fdi.design.scorecard",
    "Fleet": "fdi.engine.fleet",
    "FleetResult": "fdi.engine.fleet",
    "Injection": "fdi.design.simulation",
    "Registry": "fdi.registry",
    "Report": "fdi.report.page",
    "Result": "fdi.engine.result",
    "Segmentation": "fdi.design.segmentation",
    "Watch": "fdi.live.watching",
    "achievable_signatures": "fdi.design.bank",
    "calibrate": "fdi.design.calibration",
    "check": "fdi.design.checking",
    "design_bank": "fdi.design.bank",
    "evaluate": "fdi.design.evaluation",
    "fit": "fdi.design.fitting",
    "learn_faults": "fdi.design.fault_models",
    "load": "fdi.engine.detector",
    "read_table": "fdi.io",
    "register": "fdi.registry",
    "segment": "fdi.design.segmentation",
    "simulate": "fdi.design.simulation",
}

__all__ = [
    "AlarmEvent",
    "Candidate",
    "ChangePoint",
    "Check",
    "ClearEvent",
    "ConfigError",
    "DataError",
    "DataQualityEvent",
    "Detector",
    "DetectorConfig",
    "DiagnosisEvent",
    "Evaluation",
    "Event",
    "FailureEvent",
    "FdiError",
    "FdiWarning",
    "Fleet",
    "FleetResult",
    "Injection",
    "PluginError",
    "Registry",
    "Report",
    "Result",
    "Segmentation",
    "SnapshotError",
    "Watch",
    "achievable_signatures",
    "calibrate",
    "check",
    "design_bank",
    "evaluate",
    "fit",
    "learn_faults",
    "load",
    "read_table",
    "register",
    "segment",
    "simulate",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'fdi' has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name]), name)
        return globals()[name]
