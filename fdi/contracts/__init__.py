"""Everything that a plugin needs. The built-in plugins import nothing else from fdi."""

from fdi._util.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Matrix,
    Vector,
    covariance,
    is_positive_semidefinite,
    matrix,
    rounded,
    square_root,
    vector,
)
from fdi._util.jit import compiled
from fdi._util.products import row_product
from fdi.contracts.address import Address, credential, redact
from fdi.contracts.decision import DecisionRule
from fdi.contracts.diagnosis import Diagnosis, Episode, PastVerdict, Verdict
from fdi.contracts.model import Model, Plant
from fdi.contracts.nonlinear import NonlinearModel
from fdi.contracts.options import Options
from fdi.contracts.plugin import Call, Plugin, Stage
from fdi.contracts.preprocessor import Preprocessor, Rows
from fdi.contracts.residual import Change, Residual, ResidualGenerator
from fdi.contracts.segmenter import Segmenter
from fdi.contracts.shorthand import DailyCycle, Rounding
from fdi.contracts.sink import Sink
from fdi.contracts.source import Feed, Message, Reading, Source
from fdi.contracts.state import State
from fdi.contracts.threshold import Calibration, Threshold, ThresholdRequest
from fdi.errors import ConfigError, DataError, suggest, warn
from fdi.events import Candidate, Deviation
from fdi.hookspecs import Register, RegisterLater, hookimpl
from fdi.models.faults import Fault
from fdi.models.riccati import SteadyFilter, spectral_radius, steady_filter
from fdi.models.signal_traits import independent_levels, survey
from fdi.models.state_space import Continuous, StateSpace

__all__ = [
    "Address",
    "BoolArray",
    "Calibration",
    "Call",
    "Candidate",
    "Change",
    "ConfigError",
    "Continuous",
    "DailyCycle",
    "DataError",
    "DecisionRule",
    "Deviation",
    "Diagnosis",
    "Episode",
    "Fault",
    "Feed",
    "FloatArray",
    "IntArray",
    "Matrix",
    "Message",
    "Model",
    "NonlinearModel",
    "Options",
    "PastVerdict",
    "Plant",
    "Plugin",
    "Preprocessor",
    "Reading",
    "Register",
    "RegisterLater",
    "Residual",
    "ResidualGenerator",
    "Rounding",
    "Rows",
    "Segmenter",
    "Sink",
    "Source",
    "Stage",
    "State",
    "StateSpace",
    "SteadyFilter",
    "Threshold",
    "ThresholdRequest",
    "Vector",
    "Verdict",
    "compiled",
    "covariance",
    "credential",
    "hookimpl",
    "independent_levels",
    "is_positive_semidefinite",
    "matrix",
    "redact",
    "rounded",
    "row_product",
    "spectral_radius",
    "square_root",
    "steady_filter",
    "suggest",
    "survey",
    "vector",
    "warn",
]
