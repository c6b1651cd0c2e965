import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

import fdi
from tests.support import NEVER, noise, residuals

LOW = {"A": [[0.9, 0], [0.05, 0.9]], "B": [[0.05], [0.15]], "R": 0.01 * np.eye(2)}
HIGH = {"A": [[0.75, 0], [0.05, 0.9]], "B": [[0.2], [0.0]], "R": 0.04 * np.eye(2)}
MODEL = {"kind": "scheduled", "by": "load", "C": np.eye(2), "Q": 1e-3 * np.eye(2)}
MODEL |= {"points": [{"at": 0.5, **LOW}, {"at": 2, **HIGH}]}


def config(model=MODEL, **monitor):
    return {
        "signals": {"inputs": ["valve", "load"], "outputs": ["y1", "y2"], "period": 1},
        "model": model,
        "monitors": [{"name": "m", "decision": {"kind": "chi2", "threshold": NEVER}, **monitor}],
    }


def record(model, load):
    inputs = pd.DataFrame({"valve": noise(len(load)), "load": load})
    return fdi.simulate(config(model), inputs=inputs)


@pytest.mark.parametrize("cycle", [None, 3])
def test_its_residuals_are_those_of_filterpys_time_varying_filter(cycle):
    model = MODEL | {"P0": np.eye(2), "cycle": cycle}
    data = record(model, 1.2 + 3 * np.sin(np.arange(100) / 7))
    peer, expected = KalmanFilter(2, 2, 1), []
    peer.x, peer.H, peer.Q = np.zeros(2), np.eye(2), MODEL["Q"]
    for valve, load, *readings in data.to_numpy():
        share = np.interp(load, [0.5, 2], [0, 1], period=cycle)
        A, B, R = ((1 - share) * np.array(LOW[k]) + share * np.array(HIGH[k]) for k in "ABR")
        peer.update(np.array(readings), R=R)
        expected.append(np.linalg.solve(np.linalg.cholesky(peer.S), peer.y))
        peer.predict(np.array([valve]), B=B, F=A)
    np.testing.assert_allclose(residuals(config(model), data), expected, atol=1e-8)


@pytest.mark.parametrize("continuous", [False, True])
def test_it_is_quiet_from_a_far_start_along_moving_operating_points(continuous):
    points = [
        {"at": 0, "A": -0.5 * np.eye(2), "x0": [0, 0], "y0": [10, 20], "u0": [0]},
        {"at": 1, "A": -0.9 * np.eye(2), "x0": [300, 100], "y0": [310, 120], "u0": [4]},
    ]
    model = MODEL | {"points": points, "B": LOW["B"], "R": LOW["R"], "continuous": continuous}
    found = residuals(config(model), record(model, np.linspace(0, 1, 450))[50:])
    assert np.nanstd(found) == pytest.approx(1, abs=4 / np.sqrt(1600))


def test_it_is_saved_and_loaded(tmp_path):
    fdi.load(config()).save(tmp_path / "d.toml")
    data = record(MODEL, np.linspace(0, 2, 20))
    np.testing.assert_allclose(residuals(tmp_path / "d.toml", data), residuals(config(), data))


@pytest.mark.parametrize(
    ("draft", "message"),
    [
        (config(residual="kalman"), "changes with 'load'.*ekf"),
        (config(MODEL | {"by": "y1"}), "model.by: cannot name 'y1'"),
        (config(MODEL | {"points": MODEL["points"][::-1]}), "rising order"),
        (config(MODEL | {"C": None}), "model.C: is required"),
        (config(MODEL | {"points": [{"at": 0, **LOW}, {"at": 1, **HIGH, "A": 1}]}), r"\[1\].A"),
        (config(MODEL | {"points": [{"at": 0, **LOW}, {"at": 1, **HIGH, "B": None}]}), r"\[1\].B"),
        (config(MODEL | {"cycle": 1}), "model.cycle"),
    ],
)
def test_mistakes_are_named(draft, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(draft)


def test_responses_are_those_of_the_filter_to_simulated_impulses():
    faults = [{"actuator": "valve", "profile": "impulse"}, {"sensor": "y2", "profile": "impulse"}]
    draft = config() | {"faults": faults}
    inputs = pd.DataFrame({"valve": noise(90), "load": 1.2 + np.sin(np.arange(90) / 4)})
    present = noise(90, 4, seed=1) < [9, 9, 0.5, 0.5]
    detector, healthy = fdi.load(draft), fdi.simulate(draft, inputs=inputs).where(present)
    described = detector._loop.monitors[0].generator.residual
    found = described.responses(detector.plant.faults, healthy.to_numpy())
    for responses, name in zip(found, ("valve", "y2"), strict=True):
        faulty = fdi.simulate(draft, inputs=inputs, faults=[fdi.Injection(name, 61, size=1)])
        effect = residuals(draft, faulty.where(present)) - residuals(draft, healthy)
        np.testing.assert_allclose(responses[61], np.nan_to_num(effect), atol=1e-3)


@pytest.mark.parametrize("load", [0.5, 2])
def test_a_valve_fault_is_named_and_sized_at_any_load(load):
    draft = config(diagnosis="glr_bank", decision={"kind": "glr", "threshold": 14})
    inputs = pd.DataFrame({"valve": noise(140), "load": load})
    data = fdi.simulate(draft, inputs=inputs, faults=[fdi.Injection("valve", 80, size=3)])
    best = fdi.load(draft).run(data).diagnoses[0].candidates[0]
    assert (best.fault, best.size) == ("valve", pytest.approx(3, rel=0.25))


def test_a_dead_sensor_and_an_unlisted_twin_do_not_spoil_a_verdict():
    draft = config(diagnosis="glr_bank", decision={"kind": "glr", "threshold": 14})
    draft["faults"] = [{"name": "leak", "state": [-0.2, 0]}, {"sensor": "y1"}, {"sensor": "y2"}]
    inputs = pd.DataFrame({"valve": noise(130), "load": 2.0})
    data = fdi.simulate(draft, inputs=inputs, faults=[fdi.Injection("leak", 80, size=3)])
    best = fdi.load(draft).run(data.assign(y2=np.nan)).diagnoses[0].candidates[0]
    assert (best.fault, best.probability) == ("leak", pytest.approx(1, abs=0.01))
