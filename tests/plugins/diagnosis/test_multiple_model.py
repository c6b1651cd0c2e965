import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy.stats import multivariate_normal

import fdi
from tests.support import MODEL, NEVER, assert_cuts_do_not_matter, assert_rate, noise, of_type, tank

FAULTS = [
    {"name": "bias", "sensor": "level1", "size": 1},
    {"name": "weak pump", "actuator": "pump", "size": -3},
    {"name": "noisy", "sensor": "level2", "size": 1, "profile": "noise"},
]


def beside(config=None, model=MODEL, **options):
    return tank(model=model, diagnosis={"kind": "multiple_model", **options}, config=config)


def alarming(threshold=5.0, model=MODEL, **options):
    return tank(
        {"kind": "posterior", "threshold": threshold},
        model=model,
        residual={"kind": "multiple_model", **options},
        diagnosis="multiple_model",
        config={"faults": FAULTS},
    )


def posteriors(config, data):
    return fdi.load(config).run(data).trace.filter(like="m.posterior.").to_numpy()


def healthy(length, seed=0):
    return fdi.simulate(tank(), length, seed=seed).to_numpy(copy=True)


def chain(count):
    leaving = np.array([1e-4] + [1e-3] * (count - 1))
    return np.where(np.eye(count), 1 - leaving[:, None], leaving[:, None] / (count - 1))


def peer_posteriors(model, changes, data):
    filters = []
    for change in [{}, *changes]:
        each = KalmanFilter(len(model["A"]), len(model["C"]), 1)
        matrices = (np.array((model | change)[key]) for key in ("A", "B", "C", "Q", "R", "P0"))
        each.F, each.B, each.H, each.Q, each.R, each.P = matrices
        filters.append(each)
    imm, found = IMMEstimator(filters, chain(len(filters))[0], chain(len(filters))), []
    for row in data:
        imm.update(row[1:])
        found.append(imm.mu.copy())
        imm.predict(row[:1, None])
    return np.array(found)


@pytest.mark.parametrize("R", [[[0.3, 0], [0, 0.04]], [[0.3, 0.05], [0.05, 0.04]]])
def test_posteriors_equal_filterpy(R):
    model = MODEL | {"P0": np.eye(2)}
    changes = [{"R": R}, {"A": [[0.5, 0], [0.1, 0.9]], "B": [[0.3], [0]]}]
    data = healthy(200)
    data[:, 0] = noise(200)
    data[80:140, 1] += 0.6 * noise(60, seed=1)
    models = [{"name": str(j), "changes": each} for j, each in enumerate(changes)]
    found = posteriors(beside(model=model, models=models), data)
    np.testing.assert_allclose(found, peer_posteriors(model, changes, data), rtol=1e-8)
    assert found[130, 1] > 0.9


@pytest.mark.parametrize("mix", [True, False])
def test_autoregressions_give_the_exact_hidden_markov_posteriors(mix):
    lags, R = [0.8 * np.eye(2), np.array([[0.2, 0.3], [0, 0.5]])], [[1, 0.3], [0.3, 1]]
    model = {"kind": "arx", "A": [lags[0]], "B": np.zeros((2, 2, 1)), "R": R}
    # Mixed filters need a state that means the same in both, so there only the noise changes.
    lags[1], other = (lags[0], 2 * np.array(R)) if mix else (lags[1], R)
    models = [{"name": "other", "changes": {"A": [lags[1]], "R": other}}]
    data, expected = noise(60, 3), [chain(2)[0]]
    for before, now in zip(data[:-1, 1:], data[1:, 1:], strict=True):
        pairs = zip(lags, (R, other), strict=True)
        weights = expected[-1] @ chain(2)
        weights *= [multivariate_normal(A @ before, V).pdf(now) for A, V in pairs]
        expected.append(weights / weights.sum())
    found = posteriors(beside(model=model, models=models, mix=mix), data)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("mix", [True, False])
def test_a_rejected_model_comes_back_despite_gaps_and_an_outlier(mix):
    data = healthy(10_900)
    data[10_000:10_300, 1] += 1
    data[10_700, 2] += 100 * 0.25
    data[noise(*data.shape, seed=2) > 2] = np.nan
    data[5000:5500] = np.nan
    result = assert_cuts_do_not_matter(alarming(mix=mix), data, [1, 5100, 10_003, 10_701])
    trace = result.trace.filter(like="m.posterior.")
    np.testing.assert_allclose(trace.sum(axis=1), 1)
    assert trace["m.posterior.bias"][10_100:10_300].mean() > 0.9
    assert trace["m.posterior.nominal"][10_400:10_700].mean() > 0.9
    assert trace["m.posterior.nominal"][10_850:].mean() > 0.9
    assert abs(result.alarms[0].onset_index - 10_000) <= 20
    assert len(result.alarms) == len(of_type(result.events, "clear")) == 2


def test_each_listed_fault_is_named_in_turn_during_one_alarm():
    data = healthy(700)
    data[100:300, 1] += 1
    data[300:500, 2] += noise(200)
    data[500:, 0] += 3
    result = fdi.load(alarming()).run(data)
    named = [event.candidates[0] for event in of_type(result.events, "diagnosis")]
    assert [(c.fault, c.size) for c in named] == [("bias", 1), ("noisy", 1), ("weak pump", -3)]


def test_a_model_close_to_the_nominal_does_not_blur_another_faults_onset():
    models = [{"fault": "bias"}, {"name": "close", "changes": {"Q": 0.011 * np.eye(2)}}]
    detector, errors = fdi.load(alarming(models=models)), []
    for seed in range(20):
        data = healthy(300, seed)
        data[200:, 1] += 1
        detector.reset()
        errors.append(abs(detector.run(data).alarms[0].onset_index - 200))
    assert np.median(errors) <= 1


def test_the_diagnosis_finds_the_same_with_its_own_bank():
    data = healthy(300)
    data[100:, 1] += 1
    data[150] = np.nan
    config = beside({"faults": FAULTS})
    np.testing.assert_allclose(posteriors(config, data), posteriors(alarming(), data), atol=1e-12)
    assert_cuts_do_not_matter(config, data, [1, 2, 150])


def test_an_unstable_plant_survives_a_long_gap():
    data = 0.2 * noise(3000, 3)
    data[100:2900] = np.nan
    data[2950:, 2] += 2 * noise(50)
    found = posteriors(alarming(NEVER, MODEL | {"A": [[1.3, 0], [0.1, 0.9]]}), data)
    assert np.isfinite(found).all()
    assert found[-20:, 3].mean() > 0.9


@pytest.mark.services
def test_the_threshold_meets_the_budget():
    config = alarming(None) | {"false_alarm_every": 500}
    assert_rate(len(fdi.load(config).run(healthy(100_000, seed=5)).alarms), 200, slack=0.15)


def test_a_far_fetched_model_does_not_spoil_a_threshold_from_data():
    config = alarming(None, models=[{"fault": "bias"}, {"name": "far", "changes": {"y0": [0, 50]}}])
    detector = fdi.calibrate(config, healthy(5000), false_alarm_every=200)
    assert 0.4 * 250 < len(detector.run(healthy(50_000, seed=6)).alarms) < 1.25 * 250


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "models: there are none"),
        ({"models": [{"name": "a"}]}, r"models\[0\]: needs changes"),
        ({"models": [{"fault": "level1"}]}, r"models\[0\].size"),
        ({"models": [{"fault": "leve1", "size": 1}]}, r"models\[0\].fault.*level1"),
        ({"models": [{"fault": "pump", "size": 1}] * 2}, r"models\[1\].name"),
        ({"models": [{"name": "a", "changes": {"R": [[1]]}}]}, r"models\[0\].changes.R"),
        ({"models": [{"name": "a", "fitted": {}}]}, r"models\[0\].fitted.A"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(beside(**options))
