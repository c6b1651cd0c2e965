"""A snapshot with a good checksum and a bad entry is refused, and changes nothing."""

import json

import numpy as np
import pytest

import fdi
from fdi.contracts import DecisionRule
from fdi.detector import snapshot
from fdi.fleet import snapshot as fleet_snapshot
from tests.fuzzing.damage import opened, signed
from tests.support import NEVER, noise, plain, tank

CONFIG = tank({"kind": "chi2", "window": 3, "threshold": NEVER})
RULE, FILTER = "monitors[0].decision", "monitors[0].residual"
REGISTRY = fdi.Registry(only=["builtin"])


def changed(blob, stage, **entries):
    stages, digest = opened(blob)
    stages[stage] |= entries
    return snapshot.encode(stages, digest)


def assert_refused(detector, blob, *words):
    before = detector.snapshot()
    with pytest.raises(fdi.SnapshotError) as refusal:
        detector.restore(blob)
    assert all(word in str(refusal.value) for word in words), refusal.value
    assert detector.snapshot() == before


@pytest.mark.parametrize(
    ("stage", "name", "value", "problem"),
    [
        (RULE, "squares", np.zeros(0), "has shape (0,), not (3,)"),
        (RULE, "squares", np.zeros((3, 1)), "is a 2-dimensional array"),
        (RULE, "squares", np.zeros(3, dtype=np.float32), "of float32"),
        (RULE, "squares", 0.0, "is a single float"),
        (RULE, "counters", np.array([3, 0]), "holds 3, which is not from 0 to 2"),
        (RULE, "counters", np.array([0, 1]), "does not fit"),
        (FILTER, "rank", 3, "holds 3"),
        (FILTER, "rank", 1.0, "not a single int"),
        (FILTER, "x", np.zeros(5), "has shape (5,), not (2,)"),
        ("monitors[0].alarm", "latch", np.array([1, 0, 2, 0]), "holds 2"),
        ("clock", "index", -1, "holds -1"),
        ("clock", "recent", np.zeros(5, dtype=np.int64), "has shape (5,)"),
    ],
)
def test_a_bad_entry_is_named(stage, name, value, problem):
    detector = fdi.load(CONFIG)
    blob = changed(detector.snapshot(), stage, **{name: value})
    detector.run(noise(5, 3))
    assert_refused(detector, blob, repr(stage), repr(name), problem)


@pytest.mark.parametrize(
    "entry", [{"random": 5}, {"dtype": "<U2", "shape": [1], "data": "YQAAAGIAAAA="}, None]
)
def test_an_entry_that_is_no_data_is_refused(entry):
    detector = fdi.load(CONFIG)
    whole = json.loads(detector.snapshot())
    whole["stages"]["clock"]["extra"] = entry
    assert_refused(detector, signed(whole), "'clock'", "'extra'")


def test_a_fleet_names_the_asset_too():
    fleet = fdi.Fleet(CONFIG)
    fleet.update("a", [0, 1, 2])
    good = fleet.snapshot("a")
    bad = changed(good, RULE, squares=np.zeros(0))
    assert_refused(fleet, fleet_snapshot.encode([("b", good), ("c", bad)]), "'c'", "'squares'")


def test_every_built_in_stage_is_strict():
    for role in ("preprocessor", "residual", "decision", "diagnosis"):
        for kind in REGISTRY.kinds(role):
            assert vars(REGISTRY.find(role, kind)).get("strict_state"), kind


class Wayward(REGISTRY.find("decision", "chi2")):
    """It declares nothing, and its entries change shape and type or come late."""

    kind = "wayward"

    def setup(self):
        self.state.past, self.state.level = np.zeros(0, dtype=int), 0
        super().setup()

    def process(self, residuals):
        state = self.state
        state.past, state.level = residuals.copy(), -0.5
        if not hasattr(state, "rng"):
            state.rng = np.random.Generator(np.random.MT19937(0))
        return super().process(residuals) + state.rng.random(len(residuals))


class Plain(DecisionRule):
    kind = "plain"

    def step(self, residual):
        return 0.0


def loaded(plugin):
    registry = fdi.Registry(only=["builtin"])
    registry.register(plugin)
    return fdi.load(plain({"kind": plugin.kind, "threshold": NEVER}), registry=registry)


def test_a_plugin_that_declares_nothing_may_keep_anything():
    first, second = loaded(Wayward), loaded(Wayward)
    first.run(noise(5))
    second.restore(first.snapshot())
    assert second.run(noise(5)).trace.equals(first.run(noise(5)).trace)


@pytest.mark.parametrize(
    "state",
    [
        {},
        {"bit_generator": "seed"},
        np.random.PCG64(0).state | {"state": {"state": -1, "inc": 1}},
        np.random.PCG64(0).state | {"state": {"state": 0, "inc": 0}},
        np.random.MT19937(0).state | {"state": {"key": [1] * 624, "pos": 10**6}},
        np.random.MT19937(0).state | {"state": {"key": [0] * 624, "pos": 0}},
        np.random.Philox(0).state | {"buffer_pos": -5},
    ],
)
def test_a_bad_random_generator_is_refused_of_any_plugin(state):
    detector = loaded(Plain)
    assert_refused(detector, changed(detector.snapshot(), RULE, rng=state), "'rng'", "generator")
