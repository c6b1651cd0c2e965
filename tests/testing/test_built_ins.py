"""Every built-in plugin keeps the contracts that we ask of strangers."""

import numpy as np
import pytest

import fdi
from fdi.registry import ROLES
from fdi.testing import check_plugin
from tests.support import MODEL

pytestmark = pytest.mark.services

REGISTRY = fdi.Registry(only=["builtin"])
ALTERNATIVE = {"alternative": {"R": np.eye(2)}}
# What these kinds cannot do without.
NEEDS = {
    "nonlinear": {
        "x0": [0.1],
        "R": [[0.01]],
        "dynamics": lambda x, u: 0.9 * np.sin(x),
        "measure": lambda x, u: np.array([x[0]]),
    },
    "state_space": MODEL,
    "scheduled": {"by": "pump", "points": [{"at": 0}, {"at": 1, "Q": np.eye(2)}], **MODEL},
    "transfer_function": {"numerator": [0.1], "denominator": [1, -0.9]},
    "unknown_input": {"decouple": ["pump"]},
    "redundancy": {"groups": [["level1", "level2"]]},
    "likelihood_ratio": ALTERNATIVE,
    "approximate_lr": ALTERNATIVE,
    "exact_lr": ALTERNATIVE,
    "signature_matrix": {"table": {"leak": ["m"]}},
    "callback": {"function": print},
}


@pytest.mark.parametrize(
    ("role", "kind"), [(role, kind) for role in ROLES for kind in REGISTRY.kinds(role)]
)
def test_it_passes(role, kind):
    check_plugin(REGISTRY.find(role, kind), NEEDS.get(kind))


def test_a_state_that_grows_as_a_logarithm_passes():
    check_plugin(REGISTRY.find("decision", "glr"), {"window": "all"})
