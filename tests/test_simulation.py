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
