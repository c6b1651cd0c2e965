import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdi
from tests.support import (
    MODEL,
    SIGNALS,
    assert_cuts_do_not_matter,
    assert_same_events,
    noise,
    of_type,
    tank,
)

LENGTH = 400
RULES = [
    {"kind": "chi2", "window": 7, "threshold": 36},
    {"kind": "page_hinkley", "threshold": 6},
    {"kind": "glr", "window": 20, "threshold": 7},
]


def config(after_alarm, continuous):
    model = MODEL | {"continuous": True, "A": [[-0.1, 0], [0.1, -0.1]]} if continuous else MODEL
    monitors = [{"decision": rule, "after_alarm": after_alarm} for rule in RULES]
    monitors[-1]["diagnosis"] = "glr_bank"
    return {"signals": SIGNALS, "model": model, "monitors": monitors}


def rough_record(seed):
    """Two faults, missing cells, gaps, uneven steps and rows out of order."""
    rng = np.random.default_rng(seed)
    faults = [fdi.Injection("level1", 80, 160, 1.2), fdi.Injection("pump", 260, 330, 4.0)]
    frame = fdi.simulate(tank(), inputs=noise(LENGTH, 1, seed=seed), faults=faults, seed=seed)
    frame[rng.random(frame.shape) < 0.02] = np.nan
    steps = rng.choice([1, 4, 0.5, 0, -2], LENGTH, p=[0.95, 0.02, 0.01, 0.01, 0.01])
    return frame.set_index(pd.to_datetime(np.cumsum(steps), unit="s"))


@pytest.mark.parametrize("after_alarm", ["hold", "restart", "adapt"])
@settings(max_examples=4)
@given(
    st.integers(0, 999), st.booleans(), st.lists(st.integers(0, LENGTH), min_size=1, max_size=12)
)
def test_any_cuts_and_snapshots_give_the_same_events(after_alarm, seed, continuous, cuts):
    whole = assert_cuts_do_not_matter(config(after_alarm, continuous), rough_record(seed), cuts)
    assert whole.alarms
    assert whole.diagnoses


@pytest.mark.parametrize("after_alarm", ["hold", "restart", "adapt"])
def test_single_samples_equal_a_block(after_alarm):
    frame, detector = rough_record(1), fdi.load(config(after_alarm, continuous=True))
    whole = detector.run(frame)
    detector.reset()
    events = [e for time, row in frame.iterrows() for e in detector.update(dict(row), time=time)]
    assert_same_events(events, whole.events)
    assert {event.type for event in events} >= {"alarm", "diagnosis", "data_quality"}


def test_the_future_does_not_change_the_past():
    frame = rough_record(2)
    other = frame.copy()
    other.iloc[200:] += 50
    first, second = (fdi.load(config("hold", False)).run(f).trace[:200] for f in (frame, other))
    pd.testing.assert_frame_equal(first, second)


def test_state_does_not_grow_with_the_stream():
    detector = fdi.load(config("hold", False))
    detector.run(fdi.simulate(detector, 500))
    early = len(detector.snapshot())
    detector.run(fdi.simulate(detector, 20_000))
    assert len(detector.snapshot()) == early


@pytest.mark.services
def test_a_new_process_resumes_in_mid_window(tmp_path):
    frame, detector = rough_record(3).reset_index(drop=True), fdi.load(config("hold", False))
    detector.save(tmp_path / "detector.json")
    detector.run(frame[:83])
    (tmp_path / "state").write_bytes(detector.snapshot())
    np.save(tmp_path / "rest.npy", frame[83:].to_numpy())
    script = (
        "import fdi, numpy; d = fdi.load('detector.json'); d.restore(open('state', 'rb').read());"
        "[print(e.to_json()) for e in d.run(numpy.load('rest.npy')).events]"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    expected = detector.run(frame[83:]).events
    assert of_type(expected, "diagnosis")
    assert [json.loads(line) for line in printed.splitlines()] == [e.to_dict() for e in expected]


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda blob: blob[:-20], "cut short"),
        (lambda blob: b"\x80\x04junk", "not an fdi snapshot"),
        (lambda blob: blob.replace(b'"data":"A', b'"data":"B', 1), "checksum"),
        (lambda blob: blob.replace(b'"format":1', b'"format":99'), "newer"),
        (lambda blob: fdi.load(tank()).snapshot(), "another config"),
    ],
)
def test_a_bad_snapshot_is_refused_and_changes_nothing(damage, reason):
    detector = fdi.load(config("hold", False))
    detector.run(rough_record(4))
    before = detector.snapshot()
    with pytest.raises(fdi.SnapshotError, match=reason):
        detector.restore(damage(before))
    assert detector.snapshot() == before


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_a_copy_goes_on_by_itself(duplicate):
    frame, detector = rough_record(5), fdi.load(config("hold", False))
    detector.run(frame[:90])
    twin = duplicate(detector)
    assert_same_events(twin.run(frame[90:]).events, detector.run(frame[90:]).events)
