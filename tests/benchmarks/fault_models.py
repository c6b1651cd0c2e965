"""Naming Tennessee Eastman's faults, and speed: python -m tests.benchmarks.fault_models

A test run is named if its own model has the highest mean posterior from the onset on, among the
21 fault models and the nominal one. The first and last verdicts after the onset are shown too.
"""

import time

import numpy as np
import pandas as pd

import fdi
from tests.plugins.diagnosis.test_multiple_model import peer_posteriors
from tests.support import NEVER, SHARED_DATA, noise

ONSET = 160


def name_faults(folder):
    training = {f"d{n:02d}": np.loadtxt(folder / f"d{n:02d}.dat") for n in range(1, 22)}
    detector = fdi.fit(np.loadtxt(folder / "d00.dat").T, false_alarm_every=1000)
    detector = fdi.learn_faults(detector, training, healthy=np.loadtxt(folder / "d00_te.dat"))
    rows = {}
    for fault in training:
        detector.reset()
        result = detector.run(np.loadtxt(folder / f"{fault}_te.dat"))
        means = result.trace.filter(like="posterior.posterior.")[ONSET:].mean()
        verdicts = [
            event.candidates[0].fault
            for event in result.events
            if event.type == "diagnosis" and event.monitor == "posterior" and event.index >= ONSET
        ] or [None]
        alarm = result.trace["posterior.alarm"]
        rows[fault] = {
            "named": means.idxmax().split(".")[-1],
            "first": verdicts[0],
            "last": verdicts[-1],
            "share": means.max(),
            "missed": 1 - alarm[ONSET:].mean(),
            "false": alarm[:ONSET].mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def speed():
    """Microseconds a sample for 8 models of 4 states and 2 outputs: ours, then filterpy's."""
    A = 0.8 * np.eye(4) + 0.1 * np.eye(4, k=-1)
    model = {"A": A, "B": np.ones((4, 1)), "C": np.eye(4)[1::2], "R": np.eye(2), "P0": np.eye(4)}
    model["Q"] = 0.1 * np.eye(4)
    changes = [{"A": A * (1 - 0.05 * j)} for j in range(1, 8)]
    models = [{"name": str(j), "changes": each} for j, each in enumerate(changes)]
    monitor = {"decision": {"kind": "chi2", "threshold": NEVER}}
    monitor["diagnosis"] = {"kind": "multiple_model", "models": models}
    detector, data = fdi.load({"model": model, "monitors": [monitor]}), noise(50_000, 3)
    ours = detector.run(data[:500]).trace.filter(like="posterior").to_numpy()
    start = time.process_time()
    theirs = peer_posteriors(model, changes, data[:500])
    middle = time.process_time()
    detector.run(data)
    end = time.process_time()
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    return 1e6 * (end - middle) / len(data), 1e6 * (middle - start) / 500


if __name__ == "__main__":
    table = name_faults(SHARED_DATA / "tep")
    print(table.round(3).to_string())
    print(table[["named", "first", "last"]].eq(table.index, axis=0).sum().to_string())
    print(table[["missed", "false"]].mean().round(3).to_string())
    ours, theirs = speed()
    print(f"{ours:.1f} µs a sample against filterpy's {theirs:.0f}: {theirs / ours:.0f} times")
