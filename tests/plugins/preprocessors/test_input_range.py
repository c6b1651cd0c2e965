import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.contracts import Preprocessor
from tests.plants import QUICK, boiler, fit, problems, run, slow, with_bias
from tests.support import assert_cuts_do_not_matter, noise

pytestmark = pytest.mark.services


@pytest.fixture(scope="module")
def fitted():
    return fit(boiler(4000))


def overloaded():
    """Above the healthy loads the steam saturates, which the record never showed."""
    load = 50 + 10 * slow(2500, 7) * 0.5
    load[500:1200] += 70
    data = boiler(2500, 1, load)
    return data.assign(steam=data["steam"] - 2 * np.maximum(load - 95, 0))


def test_one_event_names_the_input_in_place_of_a_fault(fitted):
    result = assert_cuts_do_not_matter(fitted.config, overloaded(), [499, 501, 1300])
    assert problems(result) == [("load", "unfamiliar")]
    assert not result.trace["alarm"][500:1500].any()
    off = QUICK | {"preprocessors": [{"kind": "input_range", "enabled": False}]}
    assert fit(boiler(4000), off).run(overloaded()).trace["alarm"][550:1200].all()


def test_the_band_widens_and_an_unrelated_tag_is_still_judged(fitted):
    trace = run(fitted, with_bias(overloaded(), 800, room=10), expected=True).trace
    width = trace["steam.high"] - trace["steam.low"]
    assert width[1000] > 10 * width[400]
    assert trace["alarm"][850:].all()


def test_it_judges_all_again_after_the_input_is_back(fitted):
    assert run(fitted, with_bias(overloaded(), 2200, steam=8)).trace["alarm"][2250:].all()


def test_familiar_inputs_in_an_unfamiliar_combination():
    def with_air(data):
        return data.assign(air=data["load"] + noise(len(data), seed=9))

    detector, data = fit(with_air(boiler(3000)), inputs=["load", "air"]), with_air(boiler(600, 1))
    data.loc[300:, "air"] = 100 - data["air"]
    assert {problem for _, problem in problems(detector.run(data))} == {"unfamiliar"}


def test_healthy_inputs_are_seldom_unfamiliar(fitted):
    assert len(problems(run(fitted, boiler(20_000, 3)))) <= 3


class Scaled(Preprocessor):
    kind = "scaled"

    def step(self, values):
        return values / 1000


@pytest.mark.parametrize("listed", [["scaled"], ["scaled", "input_range"], ["scaled", "sentinel"]])
def test_guards_work_before_and_after_a_step_that_changes_the_units(listed):
    registry = fdi.Registry()
    registry.register(Scaled)
    detector = fit(boiler(4000), QUICK | {"preprocessors": listed}, registry=registry)
    result = run(detector, with_bias(overloaded(), 2200, steam=8))
    assert problems(result) == [("load", "unfamiliar")]
    assert not result.trace["alarm"][500:1500].any()
    assert result.trace["alarm"][2250:].all()

    rounded = boiler(600, 1).round({"fuel": 0})
    result = run(detector, with_bias(rounded, 400, fuel=15))
    assert ("fuel", "rounded") in problems(result)
    assert not result.trace["alarm"][:400].any()
    assert result.trace["alarm"][450:].all()


def test_one_input_far_out_leaves_the_outputs_of_another_in_sight():
    def with_fan(data, seed):
        fan = noise(len(data), seed=seed)
        return data.assign(fan=fan, draught=fan + 0.1 * noise(len(data), seed=seed + 1))

    detector = fit(with_fan(boiler(4000), 7), inputs=["load", "fan"])
    data = with_fan(boiler(900, 1, 50 + 150 * (np.arange(900) >= 100)), 9)
    alarm = run(detector, with_bias(data, 500, draught=10)).trace["alarm"]
    assert not alarm[100:500].any()
    assert alarm[550:].mean() > 0.9


def test_a_jump_on_a_smooth_output_shows_while_an_input_is_unfamiliar():
    def oven(load, seed):
        warmth = pd.Series(load).ewm(alpha=1 / 100, adjust=False).mean()
        return pd.DataFrame({"load": load, "heat": warmth + 0.1 * noise(len(load), seed=seed)})

    detector = fit(oven(np.repeat([20.0, 80, 40, 70, 30, 60] * 2, 300), 0))
    result = run(detector, with_bias(oven(np.repeat([50.0, 90], 300), 1), 500, heat=20))
    assert problems(result) == [("load", "unfamiliar")]
    assert result.alarms[0].index == pytest.approx(500, abs=2)
    best = result.diagnoses[0].candidates[0]
    assert (best.fault, best.size) == ("heat", pytest.approx(20, rel=0.2))


def test_an_input_that_fails_high_and_then_dies_does_not_blind_it_for_good(fitted):
    data = boiler(2500, 1)
    data.loc[300:360, "load"], data.loc[360:, "load"] = 150, np.nan
    assert run(fitted, with_bias(data, 2000, fuel=20)).trace["alarm"][2000:2020].any()
