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
    Deviation,
    DiagnosisEvent,
    Event,
    FailureEvent,
)

if TYPE_CHECKING:
    from fdi.config.defaults import default_recipe
    from fdi.config.detector import DetectorConfig
    from fdi.detectability.check import check
    from fdi.detectability.results import Check
    from fdi.detectability.structured_residuals import achievable_signatures, design_bank
    from fdi.detector.detector import Detector, load
    from fdi.detector.result import Result
    from fdi.evaluation.evaluate import evaluate
    from fdi.evaluation.results import Evaluation
    from fdi.fitting.accept import accept
    from fdi.fitting.calibrate import calibrate
    from fdi.fitting.fit import fit
    from fdi.fitting.fit_page import save_fit_report
    from fdi.fitting.learn_faults import learn_faults
    from fdi.fleet.fleet import Fleet, FleetResult
    from fdi.io import read_table
    from fdi.live.watch import Watch
    from fdi.registry import Registry, register
    from fdi.report.html import Report
    from fdi.segmentation import ChangePoint, Segmentation, segment
    from fdi.simulation import Injection, simulate

__version__ = "0.2.0"

# Imported at first use, so that `import fdi` and `fdi --help` stay quick.
_HOMES = {
    "ChangePoint": "fdi.segmentation",
    "Check": "fdi.detectability.results",
    "Detector": "fdi.detector.detector",
    "DetectorConfig": "fdi.config.detector",
    "Evaluation": "fdi.evaluation.results",
    "Fleet": "fdi.fleet.fleet",
    "FleetResult": "fdi.fleet.fleet",
    "Injection": "fdi.simulation",
    "Registry": "fdi.registry",
    "Report": "fdi.report.html",
    "Result": "fdi.detector.result",
    "Segmentation": "fdi.segmentation",
    "Watch": "fdi.live.watch",
    "accept": "fdi.fitting.accept",
    "achievable_signatures": "fdi.detectability.structured_residuals",
    "calibrate": "fdi.fitting.calibrate",
    "check": "fdi.detectability.check",
    "default_recipe": "fdi.config.defaults",
    "design_bank": "fdi.detectability.structured_residuals",
    "evaluate": "fdi.evaluation.evaluate",
    "fit": "fdi.fitting.fit",
    "learn_faults": "fdi.fitting.learn_faults",
    "load": "fdi.detector.detector",
    "read_table": "fdi.io",
    "register": "fdi.registry",
    "save_fit_report": "fdi.fitting.fit_page",
    "segment": "fdi.segmentation",
    "simulate": "fdi.simulation",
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
    "Deviation",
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
    "accept",
    "achievable_signatures",
    "calibrate",
    "check",
    "default_recipe",
    "design_bank",
    "evaluate",
    "fit",
    "learn_faults",
    "load",
    "read_table",
    "register",
    "save_fit_report",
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
