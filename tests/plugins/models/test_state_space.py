import control
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal

import fdi
from tests.support import noise

A, B, C, D = [[-1.0, 2.0], [0.0, -3.0]], [[0.0], [1.0]], [[1.0, 0.0]], [[0.5]]
MONITORS = [{"decision": {"kind": "chi2", "threshold": 9}}]


def load(model, **signals):
    return fdi.load({"model": model, "signals": signals, "monitors": MONITORS})


@pytest.mark.parametrize(
    "system",
    [
        control.ss(A, B, C, D),
        control.tf(control.ss(A, B, C, D)),
        control.ss(A, B, C, D).sample(0.1),
        scipy.signal.StateSpace(A, B, C, D),
        scipy.signal.StateSpace(A, B, C, D).to_tf(),
        scipy.signal.StateSpace(A, B, C, D).to_discrete(0.1),
    ],
    ids=lambda system: type(system).__name__,
)
def test_other_libraries_systems_respond_as_scipy_says(system, tmp_path):
    load({"system": system, "R": 1e-24}, period=0.1).save(tmp_path / "plant.json")
    u = noise(50, 1)
    expected = scipy.signal.lsim((A, B, C, D), u, 0.1 * np.arange(50), interp=False)[1]
    found = fdi.simulate(tmp_path / "plant.json", inputs=u)["y1"]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_discrete_system_brings_its_period_and_must_agree_with_the_configs():
    model = {"system": control.ss(A, B, C, D).sample(0.1), "R": 1}
    assert load(model).plant.period == 0.1
    with pytest.raises(
        fdi.ConfigError, match=r"model\.period: is 0\.1 s, but signals\.period is 1"
    ):
        load(model, period=1)
    with pytest.raises(fdi.ConfigError, match=r"model\.R: is required"):
        load(model["system"])


@pytest.mark.parametrize("speed", [1, 1e4])
def test_sampled_noise_keeps_the_continuous_steady_variance(speed):
    drift, density = np.array(A) * [[1], [speed]], np.array([[2.0, 0.5], [0.5, 1.0]])
    model = {"A": drift, "C": C, "Q": density, "R": 1, "continuous": True}
    system = load(model, period=0.5).plant.system
    np.testing.assert_allclose(
        scipy.linalg.solve_discrete_lyapunov(system.A, system.Q),
        scipy.linalg.solve_continuous_lyapunov(drift, -density),
        rtol=1e-7,
    )


def test_fit_learns_the_noise_that_a_config_leaves_open():
    model = {"A": 0.9, "C": 1}
    healthy = fdi.simulate({"model": model | {"Q": 0.5, "R": 2}}, 20_000)
    healthy.iloc[::50] = np.nan
    system = fdi.fit(healthy, config={"model": model, "monitors": MONITORS}).plant.system
    # Four standard errors, as measured over seeds.
    assert system.Q[0, 0] == pytest.approx(0.5, abs=0.07)
    assert system.R[0, 0] == pytest.approx(2, abs=0.12)


def test_a_static_gain_is_accepted_and_an_unknown_time_base_is_not():
    detector = load({"system": control.tf(2, 1), "R": 1e-24})
    np.testing.assert_allclose(fdi.simulate(detector, inputs=[1, 3])["y1"], [2, 6])
    with pytest.raises(fdi.ConfigError, match="time base is unspecified"):
        load({"system": control.ss(0.5, 1, 1, 0, None), "R": 1})


def test_fit_takes_the_inputs_and_period_that_the_model_implies():
    config = {"model": {"A": 0.5, "B": 1, "C": 1, "R": 1, "period": 1}, "monitors": MONITORS}
    healthy = fdi.simulate(config, 100)
    healthy.index = pd.to_timedelta(np.cumsum(1 + 0.003 * noise(100)), unit="s")
    plant = fdi.fit(healthy, config=config).plant
    assert (plant.inputs, plant.period) == (("u1",), 1)
