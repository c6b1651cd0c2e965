import numpy as np
import pytest

import fdi
from tests.support import NEVER, assert_cuts_do_not_matter, noise, of_type, residuals

# The chain of Yuan et al. (1997).
A = np.array([[-1.0, 1, 0, 0], [1, -2, 1, 0], [0, 1, -2, 1], [0, 0, 1, -2]])
CHAIN = {
    "A": np.eye(4) + 0.2 * A,
    "B": np.eye(4, 1),
    "C": np.eye(4)[[0, 2, 3]],
    "Q": 0.01 * np.eye(4),
    "R": np.diag([0.01, 0.02, 0.04]),
}
FLOWING = CHAIN | {"A": A, "continuous": True}
FAULTS = [
    {"name": "leak", "state": [0, 1, 0, 0]},
    {"name": "pump", "actuator": "u1"},
    *({"name": name, "sensor": name} for name in ("y1", "y2", "y3")),
]
FULL = {"kind": "luenberger", "poles": [0.3, 0.6, [0.5, 0.2]]}
BLIND = {"kind": "unknown_input", "decouple": ["leak"], "poles": 0.4}
OBSERVERS = [
    FULL,
    BLIND,
    {"kind": "luenberger", "order": "reduced"},
    {"kind": "luenberger", "sensors": ["y3", "y1"], "poles": 0.5},
    {"kind": "unknown_input", "decouple": ["u1", "y3"]},
]


def config(residual, model=CHAIN, faults=FAULTS, **monitor):
    monitor = {"name": "m", "decision": {"kind": "chi2", "threshold": NEVER}} | monitor
    monitors = [monitor | {"residual": residual}]
    return {"signals": {"period": 0.5}, "model": model, "faults": faults, "monitors": monitors}


def record(length, *faults, model=CHAIN):
    plant, inputs = config("kalman", model), noise(length, 1, seed=5)
    return fdi.simulate(plant, inputs=inputs, faults=faults).to_numpy().copy()


def with_gaps(data):
    return np.where(np.random.default_rng(1).random(data.shape) < 0.1, np.nan, data)


@pytest.mark.parametrize("observer", OBSERVERS)
def test_has_unit_covariance(observer):
    z = residuals(config(observer), record(20_000))[50:]
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(z.shape[1]), atol=0.06)


@pytest.mark.parametrize("observer", OBSERVERS)
def test_is_quiet_from_a_far_start_and_across_gaps(observer):
    far = CHAIN | {"x0": [1e6, -1e6, 3e5, 1e5]}
    assert np.nanmax(np.abs(residuals(config(observer), record(200, model=far)))) < 4.5
    data = with_gaps(record(3000))
    data[1000:1300] = np.nan
    z = residuals(config(observer), data)
    assert np.nanmax(np.abs(z)) < 5
    assert 0.6 < np.nanmean(z**2) < 1.1
    assert np.isfinite(z[1300:]).mean() > 0.4
    assert_cuts_do_not_matter(config(observer), data[:200], [1, 2, 7, 100])


@pytest.mark.parametrize("observer", OBSERVERS)
def test_signatures_are_what_faults_add(observer):
    detector = fdi.load(config(observer))
    generator = detector.registry.find("residual", observer["kind"])
    options = {key: value for key, value in observer.items() if key != "kind"}
    generator = generator(generator.Options.parse(options), detector.plant)
    generator.start()
    assert not generator.residual.white
    signatures = generator.residual.signatures(detector.plant.faults, 20)
    healthy = residuals(config(observer), record(120))
    for fault, signature in zip(FAULTS, signatures, strict=True):
        faulty = residuals(config(observer), record(120, fdi.Injection(fault["name"], 100, size=1)))
        np.testing.assert_allclose((faulty - healthy)[100:], signature, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "options", "poles"),
    [
        (CHAIN, FULL, [0.3, 0.6, 0.5 + 0.2j, 0.5 - 0.2j]),
        (CHAIN, {"poles": np.array([0.3, 0.6, 0.2j, -0.2j])}, [0.3, 0.6, 0.2j, -0.2j]),
        (CHAIN, {"poles": 0, "sensors": ["y1"]}, [0] * 4),
        (CHAIN, {"poles": [[0.5, 0.2]] * 2, "sensors": ["y1"]}, [0.5 + 0.2j, 0.5 - 0.2j] * 2),
        (CHAIN, {"poles": 0.4, "order": "reduced"}, [0, 0.4]),
        (CHAIN, BLIND, [0.4] * 3),
        (FLOWING, {"poles": [-1, -2, [-1, 1]]}, np.exp(np.array([-1, -2, -1 + 1j, -1 - 1j]) / 2)),
    ],
)
def test_an_impulse_dies_out_at_the_poles(model, options, poles):
    data = np.zeros((130, 4))
    data[100, 1:] = 1
    z = residuals(config({"kind": "luenberger"} | options, model), data)[101:]
    assert np.abs(z).max() > 0.1
    for column in z.T:
        np.testing.assert_allclose(np.convolve(column, np.poly(poles), "valid"), 0, atol=1e-7)


@pytest.mark.parametrize("order", ["full", "reduced"])
def test_a_gain_gives_the_textbook_observer(order):
    A, B, gain = CHAIN["A"], CHAIN["B"], np.array([[0.5], [0.3], [0.1], [0.05]])
    data, x, errors = record(400), np.zeros(4), []
    for u, y in data[:, :2]:
        errors.append(y - x[0])
        if order == "full":
            x = A @ x + B[:, 0] * u + gain[:, 0] * errors[-1]
        else:
            x = A @ np.r_[y, x[1:] + gain[1:, 0] * errors[-1]] + B[:, 0] * u
    observer = {"kind": "luenberger", "sensors": ["y1"], "gain": gain, "order": order}
    ratio = residuals(config(observer), data)[300:, 0] / errors[300:]
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-4)


def test_the_default_gain_is_the_kalman_gain():
    data = record(200)
    found, expected = (residuals(config(kind), data)[100:] for kind in ("luenberger", "kalman"))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_an_integrator_that_the_sensor_cannot_see_is_left_out():
    model = {"A": [[0.9, 0], [0.1, 1]], "C": np.eye(2), "Q": np.eye(2), "R": np.eye(2)}
    dedicated = config({"kind": "luenberger", "sensors": ["y1"], "poles": [0.5]}, model, [])
    data = fdi.simulate(dedicated, 5000).to_numpy().copy()
    z = residuals(dedicated, data)
    assert np.nanvar(z) == pytest.approx(1, abs=0.1)
    data[::3, 1] = np.nan
    np.testing.assert_array_equal(residuals(dedicated, data), z)


@pytest.mark.parametrize("model", [CHAIN, FLOWING])
@pytest.mark.parametrize("blind", [{"decouple": ["leak"]}, {"directions": [[0, 2, 0, 0]]}])
def test_is_blind_even_across_gaps(model, blind):
    # The leak is in a state with no sensor, so rank(C E) < rank(E) in discrete time.
    observer = config({"kind": "unknown_input"} | blind, model)
    leaks = [fdi.Injection("leak", 50 + 7 * k, 53 + 9 * k, 100 * (-1) ** k) for k in range(20)]
    healthy, leaking = (with_gaps(record(300, *faults, model=model)) for faults in ([], leaks))
    z = residuals(observer, healthy)
    assert np.isfinite(z).mean() > 0.5
    np.testing.assert_allclose(residuals(observer, leaking), z, atol=1e-2)


def test_duplicate_sensors_need_no_state():
    model = {"A": 0.9, "B": 1, "C": [[1], [1]], "Q": 1, "R": np.eye(2)}
    data = noise(20, 3)
    z = residuals(config({"kind": "unknown_input", "decouple": ["u1"]}, model, []), data)
    np.testing.assert_allclose(np.abs(z[:, 0]), np.abs(data[:, 1] - data[:, 2]) / np.sqrt(2))


def test_units_do_not_matter():
    states, outputs = np.diag([1e6, 1, 1e-6, 1e3]), np.diag([1e-6, 1e6, 1])
    scaled = {
        "A": states @ CHAIN["A"] @ np.linalg.inv(states),
        "B": states @ CHAIN["B"],
        "C": outputs @ CHAIN["C"] @ np.linalg.inv(states),
        "Q": states @ CHAIN["Q"] @ states,
        "R": outputs @ CHAIN["R"] @ outputs,
    }
    data, observer = record(200), {"kind": "unknown_input", "decouple": ["leak"]}
    found = residuals(config(observer, scaled), data * [1, *np.diag(outputs)])
    expected = residuals(config(observer), data)
    np.testing.assert_allclose(*(np.sum(z[20:] ** 2, axis=1) for z in (found, expected)), rtol=1e-5)


def test_names_a_sensor_fault_behind_a_leak():
    watched = config(BLIND, decision={"kind": "glr", "threshold": 30}, diagnosis="glr_bank")
    data = record(400, fdi.Injection("leak", 50, size=5), fdi.Injection("y3", 300, size=3))
    events = fdi.load(watched).run(data).events
    assert 300 <= of_type(events, "alarm")[0].index < 305
    assert of_type(events, "diagnosis")[0].candidates[0].fault == "y3"


@pytest.mark.parametrize(
    ("observer", "message"),
    [
        (FULL | {"poles": [0.1, 0.2]}, "poles: has 2 .* order 4"),
        (FULL | {"poles": -2}, "poles: -2.0 is not stable: the model is discrete"),
        (FULL | {"poles": [0.5j]}, "conjugate pairs"),
        (FULL | {"gain": np.ones((4, 3))}, "gain: give either"),
        ({"kind": "luenberger", "gain": 9 * np.ones((4, 3))}, "not stable"),
        (FULL | {"sensors": ["y9"]}, "sensors: 'y9' is not an output"),
        (BLIND | {"decouple": ["leek"]}, "did you mean 'leak'"),
        (BLIND | {"decouple": []}, "decouple: name a fault"),
        (BLIND | {"decouple": ["leak", "pump", "y3"]}, "rank condition fails"),
    ],
)
def test_refuses(observer, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(config(observer))
