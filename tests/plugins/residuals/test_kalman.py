import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import fdi
from fdi.contracts import steady_filter
from tests.support import MODEL, NEVER, assert_rate, noise, residuals, statistics, tank


def random_model(seed, n=4, k=2, m=3):
    rng = np.random.default_rng(seed)
    A, q, r = (rng.standard_normal((size, size)) for size in (n, n, m))
    return {
        "A": 0.9 * A / np.abs(np.linalg.eigvals(A)).max(),
        "B": rng.standard_normal((n, k)),
        "C": rng.standard_normal((m, n)),
        "D": rng.standard_normal((m, k)),
        "Q": q @ q.T,
        "R": r @ r.T,
        "u0": rng.standard_normal(k),
        "y0": 100 * rng.standard_normal(m),
        "x0": rng.standard_normal(n),
        "P0": 3 * np.eye(n),
    }


def watch(model, **signals):
    monitors = [{"name": "m", "decision": {"kind": "chi2", "threshold": NEVER}}]
    return {"model": model, "monitors": monitors, "signals": signals}


@pytest.mark.parametrize("missing", [0, 0.02, 0.4])
@pytest.mark.parametrize("seed", range(3))
def test_innovations_equal_statsmodels(seed, missing):
    model = random_model(seed)
    data = fdi.simulate(watch(model), inputs=noise(600, 2), seed=seed).to_numpy(copy=True)
    data[:, 2:][np.random.default_rng(seed).random((600, 3)) < missing] = np.nan
    u, y = data[:, :2] - model["u0"], data[:, 2:] - model["y0"]

    peer = KalmanFilter(3, 4, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["transition"], peer["design"], peer["selection"] = model["A"], model["C"], np.eye(4)
    peer["state_cov"], peer["obs_cov"] = model["Q"], model["R"]
    peer["state_intercept"], peer["obs_intercept"] = model["B"] @ u.T, model["D"] @ u.T
    peer.initialize_known(model["x0"], model["P0"])
    filtered = peer.filter()
    expected = np.full(y.shape, np.nan)
    for t, seen in enumerate(~np.isnan(y)):
        root = np.linalg.cholesky(filtered.forecasts_error_cov[:, :, t][np.ix_(seen, seen)])
        expected[t, seen] = np.linalg.solve(root, filtered.forecasts_error[seen, t])

    np.testing.assert_allclose(residuals(watch(model), data), expected, rtol=0, atol=1e-8)


def test_correlated_noises_equal_the_textbook_recursion():
    root = noise(4, 4)
    joint = root @ root.T
    Q, S, R = joint[:2, :2], joint[:2, 2:], joint[2:, 2:]
    A, C = np.array(MODEL["A"]), np.array(MODEL["C"])
    config = watch({"A": A, "C": C, "Q": Q, "R": R, "S": S, "P0": np.eye(2)})
    data = fdi.simulate(config, 5000).to_numpy()
    x, P, expected = np.zeros(2), np.eye(2), []
    for y in data:
        error, covariance = y - C @ x, C @ P @ C.T + R
        gain = (A @ P @ C.T + S) @ np.linalg.inv(covariance)
        expected.append(error @ np.linalg.solve(covariance, error))
        x, P = A @ x + gain @ error, A @ P @ A.T + Q - gain @ covariance @ gain.T
    np.testing.assert_allclose(statistics(config, data), expected, atol=1e-8)
    assert np.mean(expected) == pytest.approx(2, abs=4 * 2 / np.sqrt(5000))


def test_a_precise_sensor_and_a_vague_start_stay_well_behaved():
    Q = 1e-10 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    config = watch(
        {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "Q": Q, "R": 1e-12, "P0": 1e8 * np.eye(2)}
    )
    data = fdi.simulate(config, 20_000)
    data[::7] = np.nan
    assert np.nanvar(residuals(config, data)) == pytest.approx(1, abs=4 * np.sqrt(2 / 17_000))


def test_a_plant_that_starts_far_from_its_operating_point_is_not_an_alarm():
    data = fdi.simulate(tank(), inputs=np.full((300, 1), 500.0))[200:]
    assert statistics(tank(), data).max() < 20


def test_units_do_not_matter():
    scale = np.array([1e-7, 1e6])
    data = fdi.simulate(tank(), 300)
    model = MODEL | {"C": np.diag(scale), "R": np.diag(0.04 * scale**2)}
    found = statistics(tank(model=model), data * [1, *scale])
    np.testing.assert_allclose(found, statistics(tank(), data), atol=1e-6)


def test_a_constant_with_no_process_noise_gives_recursive_residuals():
    y, n = noise(500) + 3, np.arange(1, 500)
    expected = (y[1:] - np.cumsum(y)[:-1] / n) * np.sqrt(n / (n + 1))
    found = residuals(watch({"A": 1, "C": 1, "R": 1}), y)[1:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_missing_inputs_raise_no_false_alarms_and_do_not_hide_a_fault():
    config = tank({"kind": "chi2"}, after_alarm="restart", config={"false_alarm_every": 1000})
    fault = [fdi.Injection("level2", 19_990, size=3)]
    data = fdi.simulate(config, inputs=20 * noise(20_000, 1), faults=fault)
    data.loc[data.index % 5 == 4, "pump"] = np.nan
    alarms = [alarm.index for alarm in fdi.load(config).run(data).alarms]
    assert_rate(sum(index < 19_990 for index in alarms), 20)
    assert 19_990 in alarms


def test_a_gap_in_time_equals_empty_rows():
    data = fdi.simulate(tank(), 200, start="2024-01-01")
    kept = ~np.isin(np.arange(200), [50, 51, 52, 120])
    blanked = data.where(np.tile(kept[:, None], 3))
    np.testing.assert_allclose(statistics(tank(), data[kept]), statistics(tank(), blanked)[kept])


def test_a_continuous_model_is_discretised_for_each_step():
    times, y, u = np.array([0, 1, 2, 7, 7.5, 10.2, 11.2]), noise(7), 2.0
    x, P, expected = 0.0, 1.0, []
    for reading, step in zip(y, np.diff(times, append=12), strict=True):
        expected.append((reading - x) / np.sqrt(P + 0.5))
        x, P, decay = x + P / (P + 0.5) * (reading - x), P * 0.5 / (P + 0.5), np.exp(-0.3 * step)
        x, P = decay * x + (1 - decay) / 0.3 * u, decay**2 * P + 0.2 * (1 - decay**2) / 0.6
    model = {"A": -0.3, "B": 1, "C": 1, "Q": 0.2, "R": 0.5, "P0": 1, "continuous": True}
    frame = pd.DataFrame({"u1": u, "y1": y}, index=pd.to_timedelta(times, unit="s"))
    np.testing.assert_allclose(residuals(watch(model, period=1), frame)[:, 0], expected)


def test_an_unstable_plant_survives_a_long_gap():
    data = noise(5000)
    data[100:4000] = np.nan
    found = statistics(watch({"A": 1.5, "C": 1, "Q": 1, "R": 1}), data)
    assert 0.1 < found[4000:].mean() < 10


@pytest.mark.parametrize("profile", ["step", "impulse", "ramp"])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_signature_is_the_response_to_the_fault_alone(profile, gaps):
    places = [{"sensor": "y2"}, {"actuator": "u1"}, {"state": [1, 0, 2, 0], "output": [0, 1, 1]}]
    faults = [{"name": str(i), "profile": profile, **place} for i, place in enumerate(places)]
    config = watch(random_model(0)) | {"faults": faults}
    plant = fdi.load(config).plant
    generator = fdi.Registry().find("residual", "kalman")(None, plant)
    generator.start()
    present = np.random.default_rng(0).random((30, 3)) > 0.3 * gaps
    signatures = generator.residual.signatures(plant.faults, 30, present if gaps else None)
    for fault, signature in zip(plant.faults, signatures, strict=True):
        responses = []
        for injections in ([fdi.Injection(fault.name, 300, size=1)], []):
            data = fdi.simulate(config, 330, faults=injections).to_numpy(copy=True)
            data[300:, 2:][~present] = np.nan
            responses.append(np.nan_to_num(residuals(config, data)[300:]))
        np.testing.assert_allclose(signature, responses[0] - responses[1], atol=1e-8)


def test_the_steady_filter_equals_scipys():
    model = random_model(5)
    expected = scipy.linalg.solve_discrete_are(model["A"].T, model["C"].T, model["Q"], model["R"])
    np.testing.assert_allclose(steady_filter(fdi.load(watch(model)).plant.system).P, expected)


def test_a_huge_offset_on_an_integrator_is_not_an_alarm():
    config = watch({"A": 1, "C": 1, "Q": 1e-4, "R": 1e-4})
    assert statistics(config, fdi.simulate(config, 100) + 1e9).max() < 20


def test_an_input_that_moves_during_an_outage_is_not_an_alarm():
    config = watch({"A": 0.9, "B": 0.1, "C": 1, "Q": 1e-4, "R": 0.01})
    data = fdi.simulate(config, inputs=np.repeat([0.0, 5.0], [110, 190]))
    data[100:200] = np.nan
    assert statistics(config, data).max() < 20


def test_jittered_times_on_a_moving_plant_neither_alarm_nor_raise_the_threshold():
    times = np.cumsum(1 + 0.003 * noise(1000)).round(6)
    frame = pd.DataFrame(
        {"y1": 20 * times + 0.01 * noise(1000, seed=1)}, pd.to_timedelta(times, unit="s")
    )
    model = {
        "A": [[0, 1], [0, 0]],
        "C": [[1, 0]],
        "Q": np.diag([0, 1e-8]),
        "R": 1e-4,
        "continuous": True,
    }
    config = watch(model, period=1)
    assert statistics(config, frame).max() < 20
    config["monitors"][0]["decision"]["threshold"] = None
    assert fdi.calibrate(config, frame, false_alarm_every=500).calibration["m"].threshold < 20


def test_noise_that_reaches_an_exact_sensor_only_later_is_enough():
    config = watch({"A": [[0.5, 1], [0, 0.5]], "C": [[1, 0]], "Q": np.diag([0, 1e-14]), "R": 0})
    found = statistics(config, fdi.simulate(config, 2000))
    assert found.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 2000))


def test_an_input_that_never_arrives_does_not_silence_the_detector():
    config = watch({"A": 0.9, "B": 1, "C": 1, "Q": 0.01, "R": 0.04, "u0": 3})
    data = fdi.simulate(config, 300, faults=[fdi.Injection("y1", 200, size=3)]).assign(u1=np.nan)
    found = statistics(config, data)
    assert found[:200].max() < 20 < found[200]
