"""The observers' quick way across gaps, held to the full square-root Kalman filter."""

import numpy as np
import pytest

import fdi
from fdi_plugins.numerics.observers import observer as observer_module
from fdi_plugins.numerics.observers import stand_in
from tests.support import NEVER, noise, residuals

FULL = {"kind": "luenberger"}
POLES = FULL | {"poles": 0.8}
BLIND = {"kind": "unknown_input", "decouple": ["u1"]}
REDUCED = FULL | {"order": "reduced"}


def plant(n=6, m=5, radius=0.9, **changes):
    A = noise(n, n)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    model = {"A": A, "B": noise(n, 2, seed=1), "C": noise(m, n, seed=2)}
    return model | {"Q": np.eye(n), "R": np.eye(m)} | changes


SLOW = plant(A=0.99 * np.eye(6) + 0.01 * plant()["A"], Q=1e-3 * np.eye(6))
CASES = {
    "default": (plant(), FULL),
    "poles": (plant(), POLES),
    "reduced": (plant(), REDUCED),
    "blind": (plant(), BLIND),
    "some sensors": (plant(), FULL | {"sensors": ["y2", "y1"]}),
    "few states": (plant(2, 5), BLIND),
    "no states": (plant(1, 5), BLIND),
    "slower than the tables": (SLOW, POLES),
    "known start": (plant(P0=np.zeros((6, 6))), FULL),
    "perfect sensor": (plant(R=np.diag([0.0, 1, 1, 1, 1])), POLES),
}


def config(model, residual):
    monitor = {"name": "m", "residual": residual, "decision": {"kind": "chi2", "threshold": NEVER}}
    return {"model": model, "faults": [{"name": "bias", "sensor": "y2"}], "monitors": [monitor]}


def record(model, length, *faults):
    inputs = noise(length, 2, seed=3)
    return fdi.simulate(config(model, FULL), inputs=inputs, faults=faults).to_numpy().copy()


def scattered(data, share):
    return np.where(np.random.default_rng(4).random(data.shape) < share, np.nan, data)


def gappy(model):
    """Scattered cells from the first row, then a dead sensor, a dead input and an outage."""
    data = scattered(record(model, 700), 0.03)
    data[0, 3] = data[200:350, 2] = data[400:520, 1] = data[560:600] = np.nan
    return data


def plain_residuals(monkeypatch, watched, data):
    monkeypatch.setattr(stand_in.StandIn, "floor", None)
    return residuals(watched, data)


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_the_full_filter(case, monkeypatch):
    watched, data = config(*CASES[case]), gappy(CASES[case][0])
    found = residuals(watched, data)
    expected = plain_residuals(monkeypatch, watched, data)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert not np.array_equal(found, expected, equal_nan=True), "the quick way was not taken"


def test_short_tables_change_nothing(monkeypatch):
    watched, data = config(plant(), POLES), gappy(plant())
    expected = residuals(watched, data)
    monkeypatch.setattr(stand_in, "_MOST_ENTRIES", 0)
    np.testing.assert_allclose(residuals(watched, data), expected, atol=1e-6)


@pytest.mark.parametrize("case", ["blind", "slower than the tables"])
def test_cuts_change_no_bit(case):
    watched, data = config(*CASES[case]), gappy(CASES[case][0])[:260]
    detector, parts = fdi.load(watched), []
    for block in np.split(data, range(1, len(data), 7)):
        parts.append(detector.run(block, residuals=True).trace.filter(like="m.residual."))
        detector.restore(detector.snapshot())
    np.testing.assert_array_equal(np.vstack(parts), residuals(watched, data))


@pytest.mark.parametrize("observer", [FULL, BLIND])
def test_is_standard_in_and_after_gaps(observer):
    data = scattered(record(plant(), 20_000), 0.03)
    z, has_gap = residuals(config(plant(), observer), data), np.isnan(data[:, 2:]).any(axis=1)
    for rows in (has_gap, np.roll(has_gap, 1) & ~has_gap):
        sample = z[rows][np.isfinite(z[rows])]
        assert abs(sample.mean()) < 4 / np.sqrt(len(sample))
        assert abs(sample.var() - 1) < 4 * np.sqrt(2 / len(sample))


@pytest.mark.parametrize("observer", [FULL, BLIND])
def test_sees_a_fault_beside_a_dead_sensor(observer):
    data = record(plant(), 400, fdi.Injection("bias", 300, size=30))
    data[:, 2] = np.nan
    energy = np.nansum(residuals(config(plant(), observer), data) ** 2, axis=1)
    assert energy[:300].max() < 30 < energy[300:].min()


@pytest.mark.parametrize("lost", [observer_module.LOST, 1e3])
def test_an_unstable_state_may_go_unseen_for_long(lost, monkeypatch):
    monkeypatch.setattr(observer_module, "LOST", lost)  # the lower one makes it start again
    model = plant(2, 2, A=np.diag([1.5, 0.5]), B=np.zeros((2, 2)), C=np.eye(2))
    data = record(model | {"A": np.diag([0.5, 0.5])}, 3000)
    data[:, 2] = 0
    data[100:2900, 2] = np.nan
    z = residuals(config(model, FULL), data)
    assert np.nanmax(np.abs(z)) < 5
    assert np.isfinite(z[2905:]).all()
