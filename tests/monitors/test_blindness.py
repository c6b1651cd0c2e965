import numpy as np
import pytest

import fdi
from fdi.contracts import ResidualGenerator
from tests.support import assert_cuts_do_not_matter, noise

RULE = {"kind": "chi2", "threshold": 50}


def blind(result):
    return [(e.index, e.monitor, e.signal) for e in result.events if "blind" in str(e)]


class Fussy(ResidualGenerator):
    kind = "fussy"

    def process(self, values):
        return np.where(values > 100, np.nan, values)


def fussy(data):
    registry = fdi.Registry()
    registry.register(Fussy)
    monitor = {"name": "m", "residual": "fussy", "decision": RULE}
    config = {"signals": {"outputs": ["a", "b"]}, "monitors": [monitor]}
    return fdi.load(config, registry=registry).run(data)


def test_each_episode_is_reported_once_and_names_the_output():
    data = noise(1500, 2)
    data[100:150, 0] += 200
    data[300:700, 1] += 200
    data[1000:, 1] += 200
    result = fussy(data)
    assert blind(result) == [(419, "m", "b"), (1119, "m", "b")]
    assert result.events[0].to_dict()["monitor"] == "m"


def test_a_constant_that_is_predicted_exactly_is_not_blindness():
    config = {"model": {"A": 0.5, "C": 1, "Q": 1, "R": 1}, "monitors": [{"decision": RULE}]}
    assert not fdi.load(config).run(np.zeros((500, 1))).events


def test_a_missing_reading_is_not_blindness():
    data = noise(1000, 2)
    data[100:, 0] = np.nan
    (event,) = fussy(data).events
    assert event.problem == "missing"
    assert "monitor" not in event.to_dict()


def test_a_monitor_that_needs_a_dead_sensor_says_so_however_the_stream_is_cut():
    residual = {"kind": "redundancy", "groups": [["a", "b"]], "std": 1}
    config = {
        "signals": {"outputs": ["a", "b"]},
        "monitors": [{"name": "m", "residual": residual, "decision": RULE}],
    }
    data = noise(600, 2)
    data[200:, 1] = np.nan
    assert blind(assert_cuts_do_not_matter(config, data, [201, 250, 319, 320])) == [
        (319, "m", None)
    ]


def test_an_explosive_model_alarms_or_says_that_it_is_blind():
    lags = 0.05 * noise(32, 4).reshape(8, 4, 4)
    lags[0, 0, 0] = 100
    model = {"kind": "arx", "A": lags, "R": np.eye(4)}
    config = {"model": model, "signals": {"outputs": list("abcd")}}
    result = fdi.load(config | {"monitors": [{"decision": RULE}]}).run(noise(500, 4, seed=1))
    assert result.alarms or blind(result)


def random_plant(rng):
    """With integrators, unstable poles, dead times, and mixed states in any units."""
    n, m, delay = rng.integers(1, 4), rng.integers(2, 4), rng.choice([0, 3, 8])
    poles = rng.choice([0.5, 0.9, 0.99, 1.0, 1.01], n, replace=False)
    size = n + delay
    A = np.eye(size, k=-1)
    A[:n, :n] = np.diag(poles)
    A[n : n + 1, :n] = 1
    C = np.zeros((m, size))
    C[:, :n] = rng.standard_normal((m, n))
    if delay:
        C[0] = np.eye(size)[-1]
    mix = np.linalg.qr(rng.standard_normal((size, size)))[0] if rng.random() < 0.3 else np.eye(size)
    mix = 10.0 ** rng.choice([-8, 0, 8], (size, 1)) * mix
    back, drive = np.linalg.inv(mix), mix[:, :n]
    units = 10.0 ** rng.choice([-8, 0, 8], m)
    # Rounding leaves such traces where there should be none.
    C = (C + 1e-17 * rng.standard_normal(C.shape)) * units[:, None]
    model = {
        "A": mix @ A @ back,
        "B": drive @ rng.standard_normal((n, 1)),
        "C": C @ back,
        "Q": 0.01 * drive @ drive.T,
        "R": np.diag((0.1 * units) ** 2),
    }
    return model, units


@pytest.mark.parametrize("kind", ["kalman", "luenberger", "parity"])
@pytest.mark.parametrize("seed", range(25))
def test_on_random_plants_residuals_have_their_size_and_a_gross_jump_shows(kind, seed):
    rng = np.random.default_rng(seed)
    model, units = random_plant(rng)
    rule = {"kind": "chi2", "threshold": 200}
    config = {"model": model, "monitors": [{"name": "m", "residual": kind, "decision": rule}]}
    data = fdi.simulate(config, inputs=rng.standard_normal((500, 1)), seed=seed)
    data.iloc[150:160] = data.iloc[200, 1] = np.nan
    # The shortest parity relation between close poles amplifies the noise a thousandfold.
    data.iloc[450:, 1] += (1e5 if kind == "parity" else 1e2) * units[0]
    result = fdi.load(config).run(data, residuals=True)
    assert 450 <= result.alarms[0].index < 470
    power = np.mean(result.trace.filter(like="residual")[250:450].to_numpy() ** 2)
    # Coloured residuals hold as few as 20 independent values here.
    assert power == pytest.approx(1, abs=4 * np.sqrt(2 / (400 if kind == "kalman" else 40)))


def test_wood_and_berrys_column_with_its_dead_times():
    gain, dead = np.array([[12.8, -18.9], [6.6, -19.4]]), [[1, 3], [7, 3]]
    pole = np.exp(-1 / np.array([[16.7, 21], [10.9, 14.4]]))
    model = {
        "kind": "transfer_function",
        "numerator": (gain * (1 - pole))[..., None].tolist(),
        "denominator": [[[1, -pole[i, j]] + [0] * dead[i][j] for j in range(2)] for i in range(2)],
        "R": 0.01 * np.eye(2),
    }
    config = {"model": model, "monitors": [{"name": "m", "decision": RULE}]}
    data = fdi.simulate(config, 1000, faults=[fdi.Injection("y1", 900, size=2)])
    result = fdi.load(config).run(data, residuals=True)
    assert result.alarms[0].index == 900
    assert result.trace["m.residual.y1"][100:900].std() == pytest.approx(1, abs=4 / np.sqrt(1600))
