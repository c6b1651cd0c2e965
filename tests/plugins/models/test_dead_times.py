import numpy as np
import pytest
from scipy.signal import lsim

import fdi
from tests.support import MODEL, NEVER, noise, residuals, tank

FINE = 20
RATES = {"A": [[-0.5, 0.2], [0.3, -0.4]], "B": [[1, 0], [0.5, 2]], "C": [[1, 0], [1, 1]]}
RATES |= {"D": [[0, 0.3], [0, 0]], "R": 1e-24 * np.eye(2), "continuous": True}


def config(model, **more):
    rule = {"kind": "chi2", "threshold": NEVER}
    monitors = [{"name": "m", "decision": rule}]
    return {"model": model, "signals": {"period": 1}, "monitors": monitors, **more}


def late(rows, periods):
    """Each column of finely sampled rows, shifted by its dead time."""
    shifts = np.round(np.multiply(periods, FINE)).astype(int)
    return np.column_stack(
        [np.pad(own, (k, 0))[: len(rows)] for own, k in zip(rows.T, shifts, strict=True)]
    )


def finely(system, inputs):
    outputs = lsim(system, inputs, np.arange(len(inputs)) / FINE, interp=False)[1]
    return outputs.reshape(len(inputs), -1)


@pytest.mark.parametrize(
    ("on_inputs", "on_outputs"), [([2, 0], [0, 3]), ([0.25, 2.6], [0, 0]), ([1.5, 0.3], [0.7, 2.1])]
)
def test_a_continuous_plant_equals_scipys_at_twenty_times_the_rate(on_inputs, on_outputs):
    inputs, model = noise(40, 2), RATES | {"input_delay": on_inputs, "output_delay": on_outputs}
    faults = [{"name": "leak", "state": [0, -1]}]
    found = fdi.simulate(
        config(model, faults=faults), inputs=inputs, faults=[fdi.Injection("leak", 20)]
    )
    drive = late(np.repeat(inputs, FINE, axis=0), on_inputs)
    drive = np.column_stack([drive, np.arange(len(drive)) >= 20 * FINE])
    B, D = np.column_stack([RATES["B"], [0, -1]]), np.pad(RATES["D"], ((0, 0), (0, 1)))
    expected = late(finely((RATES["A"], B, RATES["C"], D), drive), on_outputs)[::FINE]
    np.testing.assert_allclose(found[["y1", "y2"]], expected, atol=1e-9)


def test_the_noise_of_a_late_output_has_the_covariance_of_an_ornstein_uhlenbeck_process():
    model = {"A": -0.5, "C": [[1], [1]], "Q": 1, "R": 1e-6 * np.eye(2), "continuous": True}
    found = np.cov(fdi.simulate(config(model | {"output_delay": [0, "1.4s"]}), 40_000).T)
    expected = [[1, np.exp(-0.7)], [np.exp(-0.7), 1]]
    np.testing.assert_allclose(found, expected, atol=4 * np.sqrt(2 / 40_000 * 2.2))


def test_each_path_of_a_transfer_function_has_its_own_dead_time():
    gain, lag, dead = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 2.5]]
    model = {
        "kind": "transfer_function",
        "continuous": True,
        "numerator": np.array(gain)[..., None].tolist(),
        "denominator": [[[own, 1] for own in row] for row in lag],
        "delay": dead,
        "input_delay": [0, "500ms"],
        "R": 1e-24 * np.eye(2),
    }
    inputs = noise(40, 2)
    fine, expected = np.repeat(inputs, FINE, axis=0), np.zeros((40, 2))
    for i, j in np.ndindex(2, 2):
        drive = late(fine[:, [j]], [dead[i][j] + j / 2])
        expected[:, i] += finely(([gain[i][j]], [lag[i][j], 1]), drive)[::FINE, 0]
    found = fdi.simulate(config(model), inputs=inputs)[["y1", "y2"]]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("continuous", "delay"), [(False, 3), (True, 2.5)])
def test_a_pure_dead_time(continuous, delay):
    model = {"kind": "transfer_function", "numerator": [2], "denominator": [1], "R": 1e-24}
    model |= {"delay": delay, "continuous": continuous}
    data = fdi.simulate(config(model), inputs=noise(20, 1)).to_numpy()
    np.testing.assert_allclose(data[3:, 1], 2 * data[:-3, 0], atol=1e-9)


def test_a_discrete_plant_is_watched_and_its_noise_learned():
    model = MODEL | {"input_delay": "4s", "output_delay": [0, 2]}
    data = fdi.simulate(tank(), inputs=5 * noise(3000, 1))
    data["pump"], data["level2"] = data["pump"].shift(-4), data["level2"].shift(2)
    assert np.nanstd(residuals(tank(model=model), data)[20:-5]) == pytest.approx(1, abs=0.04)
    draft = tank(model={key: model[key] for key in model.keys() - {"Q", "R"}})
    learned = fdi.fit(data[5:-5], config=draft).config.model.options
    np.testing.assert_allclose(learned["R"], MODEL["R"], rtol=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"input_delay": 1.5}, "input_delay: is 1.5 samples"),
        ({"output_delay": 1}, "for each of level1, level2, but has 1"),
        ({"input_delay": "1h"}, "3600 samples"),
        ({"input_delay": "soon"}, "not a duration"),
        ({"input_delay": -1}, "input_delay"),
    ],
)
def test_bad_dead_times_are_named(change, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(tank(model=MODEL | change))


def test_an_observer_with_many_slow_poles_takes_over_from_the_filter_that_starts_it():
    model = {"A": 0, "B": 0.01, "C": 1, "R": 0.0025, "continuous": True, "input_delay": 7.4}
    draft = config(model)
    draft["monitors"][0]["residual"] = {"kind": "luenberger", "poles": 0.8}
    faulty = fdi.simulate(draft, 1100, faults=[fdi.Injection("u1", 900, size=1)])
    effect = residuals(draft, faulty) - residuals(draft, fdi.simulate(draft, 1100))
    assert effect[-1] == pytest.approx(effect[-50], rel=1e-3)  # the filter's would still grow
