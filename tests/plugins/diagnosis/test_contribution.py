import numpy as np
import pytest

import fdi
from tests.plants import boiler, fit, pump, run, with_bias
from tests.support import noise

TAGS = ("steam", "fuel", "flue", "room")


def level_alone(healthy):
    config = fit(healthy).config
    return fdi.load(config.model_copy(update={"monitors": config.monitors[2:3]}))


@pytest.fixture(scope="module")
def fitted():
    return level_alone(boiler(4000))


@pytest.mark.services
def test_on_planted_biases_it_is_right_at_least_as_often_as_it_says(fitted):
    rng, said, right, covered = np.random.default_rng(0), [], [], []
    for seed in range(1, 121):
        tag = TAGS[seed % 4]
        size = rng.choice([-1, 1]) * {"fuel": 0.4}.get(tag, 1) * rng.uniform(1.5, 8)
        for verdict in run(fitted, with_bias(boiler(400, seed), 250, **{tag: size})).diagnoses[:1]:
            best = verdict.candidates[0]
            assert sum(c.probability for c in verdict.candidates) == pytest.approx(1)
            said.append(best.probability)
            right.append(best.fault == tag)
            covered += [best.interval[0] < size < best.interval[1]] if right[-1] else []
    said, right = np.array(said), np.array(right)
    assert len(said) > 100
    assert right.mean() > max(said.mean() - 3 * np.sqrt(0.25 / len(said)), 0.8)
    assert right[said >= 0.9].mean() > 0.97
    assert np.mean(covered) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / len(covered))


def test_of_two_twins_it_blames_the_one_that_moved():
    def twins(rows, seed):
        data = boiler(rows, seed)
        return data.assign(twin=data["room"] + 0.01 * noise(rows, seed=seed + 50))

    detector = level_alone(twins(3000, 0))
    for tag in ("room", "twin"):
        verdict = run(detector, with_bias(twins(400, 1), 300, **{tag: 5})).diagnoses[0]
        assert (verdict.candidates[0].fault, verdict.deviations) == (tag, ())


def test_two_faults_at_once_are_unknown_and_both_are_listed(fitted):
    verdict = run(fitted, with_bias(boiler(400, 2), 300, steam=15, room=-12)).diagnoses[0]
    assert verdict.candidates[0].fault == "unknown"
    sizes = {own.signal: own.size for own in verdict.deviations}
    assert sizes == pytest.approx({"steam": 15, "room": -12}, rel=0.2)
    assert "off are " in str(verdict)
    assert {own["signal"] for own in verdict.to_dict()["deviations"]} == {"steam", "room"}


def test_a_slow_drift_is_not_blamed_on_a_passing_transient():
    config = fit(pump(6000), inputs=["speed"]).config
    detector = fdi.load(config.model_copy(update={"monitors": config.monitors[2:3]}))
    right = []
    for seed in range(1, 13):
        tag, size = [("flow", -15), ("pressure", 1), ("current", 6)][seed % 3]
        data = with_bias(pump(1500, seed), 500, **{tag: np.linspace(0, size / 2, 1000)})
        best = next(d for d in run(detector, data).diagnoses if d.index > 500).candidates[0]
        right.append(best.fault == tag and best.size * size > 0)
        assert best.fault != "shaft"
        assert right[-1] or best.fault == "unknown" or best.probability < 0.9
    assert np.mean(right) >= 2 / 3
