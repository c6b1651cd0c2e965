"""A damaged snapshot is refused or runs on, and never gives another exception or a crash.

Compiled code is silent about an index out of bounds. To hear it, set NUMBA_BOUNDSCHECK=1, and
NUMBA_CACHE_DIR to a folder of its own. FDI_FUZZ_ROUNDS multiplies the number of trials.
"""

import gzip
import json
import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

import fdi
from fdi.config.preprocessors import steps_of
from fdi.fleet import snapshot as fleet_snapshot
from tests.fuzzing import damage, zoo
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::fdi.FdiWarning")
QUICK = "learner"


def resumes(detector, blob, pause):
    before = detector.snapshot()
    try:
        detector.restore(blob)
    except fdi.SnapshotError:
        assert detector.snapshot() == before
        return False
    with suppress(fdi.FdiError):
        detector.open_diagnoses()
        detector.run(zoo.stream()[pause : pause + 60])
    return True


@pytest.mark.parametrize("name", damage.slow_but(QUICK, zoo.DRAFTS))
@pytest.mark.services
def test_damaged_entries(name):
    detector, snapshots, rng = zoo.detector(name), zoo.snapshots(name), np.random.default_rng(0)
    for blob in snapshots.values():
        detector.restore(blob)
        assert detector.snapshot() == blob
    outcomes = set()
    for pause in zoo.PAUSES * 4 * damage.ROUNDS:
        blob, _ = damage.with_damaged_entries(snapshots[pause], rng)
        outcomes.add(resumes(detector, blob, pause))
    assert outcomes == {True, False}


@pytest.mark.services
def test_no_index_is_out_of_bounds_when_python_checks_them():
    tests = [f"{__file__}::test_damaged_entries[{name}]" for name in (QUICK, "preprocessed")]
    command = [sys.executable, "-m", "pytest", "-q", "--services", *tests]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_damaged_bytes_and_json():
    detector, blob, rng = zoo.detector(QUICK), zoo.snapshots(QUICK)[215], np.random.default_rng(0)
    accepted = []
    for _ in range(30 * damage.ROUNDS):
        whole, _ = damage.with_damaged_values(json.loads(blob), rng)
        accepted.append(resumes(detector, damage.signed(whole), 215))
        accepted.append(resumes(detector, damage.with_damaged_bytes(blob, rng), 215))
    assert np.mean(accepted) < 0.5


def test_a_fleets_damaged_snapshot():
    fleet, rng = fdi.Fleet(zoo.detector(QUICK)), np.random.default_rng(0)
    good, outcomes = zoo.snapshots(QUICK)[215], set()
    whole = fleet_snapshot.encode([("a", good), ("b", good)])
    for _ in range(12 * damage.ROUNDS):
        for blob in (
            fleet_snapshot.encode([("a", good), ("b", damage.with_damaged_entries(good, rng)[0])]),
            gzip.compress(damage.with_damaged_bytes(gzip.decompress(whole), rng), 1),
            damage.with_damaged_bytes(whole, rng),
        ):
            before = fleet.snapshot()
            try:
                fleet.restore(blob)
            except fdi.SnapshotError:
                outcomes.add("refused")
                assert fleet.snapshot() == before
            else:
                outcomes.add("resumed")
                failures = fleet.run({"b": zoo.stream()[215:235]}).failures
                assert all(failure.problem == "refused" for failure in failures)
    assert outcomes == {"refused", "resumed"}


@pytest.mark.services
def test_the_zoo_holds_every_built_in_stage():
    configs = [zoo.detector(name).config for name in zoo.DRAFTS]
    registry = fdi.Registry(only=["builtin"])
    steps = {step.section.kind for config in configs for step in steps_of(config)}
    assert steps == set(registry.kinds("preprocessor"))
    for role in ("residual", "decision", "diagnosis"):
        sections = [getattr(monitor, role) for config in configs for monitor in config.monitors]
        assert {own.kind for own in sections if own} == set(registry.kinds(role))
