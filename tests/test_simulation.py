import numpy as np
import pytest
import scipy.linalg

import fdi
from tests.support import MODEL, tank


def effect(fault, config=None, **injection):
    config = (config or tank()) | {"faults": [{"name": "f", **fault}]}
    faulty = fdi.simulate(config, 6, faults=[fdi.Injection("f", 2, **injection)])
    return (faulty - fdi.simulate(config, 6)).round(12)


@pytest.mark.parametrize(
    ("profile", "expected"),
    [("step", [0, 0, 2, 2, 2, 0]), ("impulse", [0, 0, 2, 0, 0, 0]), ("ramp", [0, 0, 2, 4, 6, 0])],
)
def test_profiles(profile, expected):
    assert (
        list(effect({"sensor": "level2", "profile": profile, "size": 2}, stop=5)["level2"])
        == expected
    )


def test_an_actuator_fault_reaches_the_plant_but_not_the_logged_command():
    change = effect({"actuator": "pump"}, size=10)
    assert list(change["pump"]) == [0] * 6
    assert list(change["level1"]) == [0, 0, 0, 1, 1.9, 2.71]


def test_a_state_vector_of_a_continuous_model_is_a_rate():
    model = MODEL | {"A": [[-0.5, 0], [0, -1]], "continuous": True}
    change = effect({"state": [1, 0]}, tank(model=model))["level1"]
    np.testing.assert_allclose(change[2:], 2 * (1 - np.exp(-0.5 * np.arange(4))))


def test_the_outputs_have_the_models_variance():
    states = scipy.linalg.solve_discrete_lyapunov(np.array(MODEL["A"]), MODEL["Q"])
    found = fdi.simulate(tank(), 200_000)[["level1", "level2"]].var()
    # About 20 samples count as one.
    np.testing.assert_allclose(found, np.diag(states) + 0.04, rtol=4 * np.sqrt(2 * 20 / 200_000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"faults": [fdi.Injection("level3", size=1)]}, "did you mean 'level"),
        ({"faults": [fdi.Injection("level1")]}, "has no size"),
        ({"faults": [fdi.Injection("level1", 10, size=1)]}, "must start within the 10 samples"),
        ({"inputs": np.zeros((5, 1))}, "the inputs have 5 rows"),
        ({"inputs": np.full((10, 1), np.nan)}, "'pump' has no value in row 0"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(fdi.FdiError, match=message):
        fdi.simulate(tank(), 10, **arguments)


def test_typical_inputs_are_random_steps_or_a_recording():
    steps = fdi.simulate(
        tank(config={"typical_inputs": {"pump": {"std": 2, "mean": 5, "hold": "10s"}}}), 20_000
    )
    assert np.count_nonzero(np.diff(steps["pump"])) == pytest.approx(2000, abs=1)
    assert (steps["pump"].mean(), steps["pump"].std()) == pytest.approx(
        (5, 2), abs=8 / np.sqrt(2000)
    )
    recorded = tank(config={"typical_inputs": {"pump": {"values": [1, 2], "hold": 2}}})
    assert fdi.simulate(recorded, 6)["pump"].tolist() == [1, 1, 2, 2, 1, 1]


@pytest.mark.parametrize(
    ("fault", "acts"),
    [
        ({"profile": "gain", "size": -0.25}, lambda x: 0.75 * x),
        ({"profile": "stuck"}, lambda x: np.full(10, x[0])),
        ({"profile": "stuck", "size": 0}, np.zeros_like),
        (
            {"profile": "oscillation", "size": 2, "period": "4s"},
            lambda x: x + 2 * np.resize([1, 0, -1, 0], 10),
        ),
    ],
)
def test_gain_stuck_and_oscillating_faults_act_on_their_signal(fault, acts):
    faults = [fault | {"actuator": "pump"}, fault | {"sensor": "level1"}]
    config, inputs = tank(config={"faults": faults}), np.cos(np.arange(40.0))
    on_pump, on_level = (
        fdi.simulate(config, inputs=inputs, faults=[fdi.Injection(name, 20, 30)]).to_numpy()
        for name in ("pump", "level1")
    )
    expected = fdi.simulate(config, inputs=inputs).to_numpy().copy()
    expected[20:30, 1] = acts(expected[20:30, 1])
    np.testing.assert_allclose(on_level, expected, atol=1e-12)
    delivered = np.r_[inputs[:20], acts(inputs[20:30]), inputs[30:]]
    expected = fdi.simulate(config, inputs=delivered).to_numpy()
    np.testing.assert_allclose(on_pump, np.c_[inputs, expected[:, 1:]], atol=1e-12)
