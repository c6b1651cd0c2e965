import warnings

import numpy as np
import pytest

import fdi
from fdi.contracts import ResidualGenerator
from fdi.testing._plants import hard_model
from tests.support import NEVER, assert_cuts_do_not_matter, noise, plain, tank

GENERATORS = fdi.Registry(only=["builtin"]).kinds("residual")
# These look for a change of spectrum, and are made to be little moved by the size of a reading.
SPECTRAL = "instrumental", "zero_crossings"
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


@pytest.mark.services
@pytest.mark.parametrize("kind", ["kalman", "luenberger", "parity"])
@pytest.mark.parametrize("seed", range(25))
def test_on_random_plants_residuals_have_their_size_and_a_gross_jump_shows(kind, seed):
    rng = np.random.default_rng(seed)
    model = hard_model(rng)
    units = 10 * np.sqrt(model["R"].diagonal())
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


def needs(kind, model):
    """What these kinds cannot do without, and a rule that suits each."""
    outputs, noisier = [f"y{i + 1}" for i in range(len(model["R"]))], {"R": 100 * model["R"]}
    options = {
        "unknown_input": {"decouple": ["u1"]},
        "redundancy": {"groups": [outputs]},
        "likelihood_ratio": {"alternative": noisier},
        "multiple_model": {"models": [{"name": "noisy", "changes": noisier}]},
    }
    rules = dict.fromkeys(["likelihood_ratio", "ar_two_model"], "page_hinkley")
    return {"kind": kind, **options.get(kind, {})}, (rules | {"multiple_model": "posterior"}).get(
        kind, "chi2"
    )


@pytest.mark.parametrize("kind", sorted(set(GENERATORS) - set(SPECTRAL)))
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.services) for s in range(1, 12))]
)
def test_no_generator_is_silent_on_a_gross_jump(kind, seed):
    """Its threshold is the highest that the same record reaches without the jump."""
    rng = np.random.default_rng(seed)
    model = hard_model(rng)
    residual, rule = needs(kind, model)
    decision = {"kind": rule, "threshold": NEVER}
    config = {
        "model": model,
        "monitors": [{"name": "m", "residual": residual, "decision": decision}],
    }
    healthy, data = (
        fdi.simulate({"model": model}, inputs=rng.standard_normal((900, 1)), seed=own)
        for own in (1, 2)
    )
    data.iloc[150:160] = data.iloc[200, 1] = np.nan
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fdi.FdiWarning)
            detector = fdi.fit(healthy, config=config | {"fit": {"self_test": False}})
    except fdi.FdiError:
        assert kind not in ("kalman", "ekf", "likelihood_ratio", "multiple_model")
        return
    highest = detector.run(data).trace["m.statistic"].max()
    detector.reset()
    data.iloc[650:, 1:] += 1e4 * data.iloc[:, 1:].std() * np.arange(1, len(model["R"]) + 1)
    result = detector.run(data)
    assert result.trace["m.statistic"][650:].max() > highest or blind(result)


@pytest.mark.parametrize("size", [10, 1e6])
def test_the_instrumental_test_sees_a_jump_slowly_whatever_its_size(size):
    """It divides by the recent power, so as to ignore the excitation."""
    config = tank({"kind": "chi2", "threshold": 25}, residual="instrumental")
    data = fdi.simulate(config, 4000)
    data.iloc[3000:, 1] += size
    assert 3000 < fdi.load(config).run(data).alarms[0].index < 3600


def test_a_rule_that_gives_no_statistic_is_blind_once_it_has_warmed_up():
    config = plain({"kind": "whiteness", "window": 200, "threshold": 50})
    config["signals"]["frozen_after"] = 0
    data = noise(1500, 1)
    assert not fdi.load(config).run(data).events
    data[500:] = 3
    assert blind(assert_cuts_do_not_matter(config, data, [700, 1018])) == [(1018, "m", "y0")]


@pytest.mark.parametrize("mix", [False, True])
def test_a_bank_whose_filters_are_lost_is_blind(mix):
    bank = {"kind": "multiple_model", "models": [{"name": "n", "changes": {"R": 9}}], "mix": mix}
    config = {"model": {"A": 1e4, "C": 1, "Q": 1, "R": 1}}
    config["monitors"] = [
        {"name": "m", "residual": bank, "decision": {"kind": "posterior", "threshold": 5}}
    ]
    data = noise(1000, 1)
    data[np.arange(1000) % 5 > 0] = np.nan
    assert blind(fdi.load(config).run(data))
