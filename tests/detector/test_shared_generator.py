"""Monitors with one generator between them, against each monitor in a detector of its own."""

import numpy as np
import pytest

import fdi
from fdi.contracts import ResidualGenerator
from tests.support import assert_same_events, noise, plain, tank

pytestmark = pytest.mark.services


def test_each_finds_what_it_would_alone():
    monitors = [
        {"name": "adapts", "decision": {"kind": "glr", "threshold": 12}, "after_alarm": "adapt"},
        {"name": "holds", "decision": {"kind": "glr", "threshold": 14}},
        {"name": "again", "decision": {"kind": "chi2", "threshold": 20}, "after_alarm": "restart"},
        {"name": "too", "decision": {"kind": "glr", "threshold": 16}, "after_alarm": "adapt"},
    ]
    data = fdi.simulate(
        tank(), 600, faults=[fdi.Injection("level1", 200, 400, 2)], start="2024-03-14"
    )
    data = data.drop(data.index[250:280])
    together = fdi.load(tank(config={"monitors": monitors})).run(data)
    for monitor in monitors:
        alone = fdi.load(tank(config={"monitors": [monitor]})).run(data).alarms
        assert alone
        assert_same_events([e for e in together.alarms if e.monitor == monitor["name"]], alone)


@pytest.mark.parametrize("has_feedback", [False, True])
def test_only_a_generator_with_no_feedback_sees_each_row_once(has_feedback):
    rows = []

    class Counted(ResidualGenerator):
        kind = "counted"

        def process(self, values):
            rows.append(len(values))
            return values.copy()

        if has_feedback:

            def on_alarm(self, change, *, adapt):
                pass

    registry = fdi.Registry(only=["builtin"])
    registry.register(Counted)
    rules = ({"kind": kind, "threshold": 20} for kind in ("chi2", "page_hinkley"))
    monitors = [{"residual": "counted", "decision": rule} for rule in rules]
    detector = fdi.load(plain("chi2", config={"monitors": monitors}), registry=registry)
    rows.clear()
    assert len(detector.run(noise(500) + 9 * (np.arange(500) > 300)).alarms) == 2
    assert sum(rows) > 1000 if has_feedback else sum(rows) == 500
