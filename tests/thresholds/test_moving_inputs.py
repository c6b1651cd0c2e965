import numpy as np
import pytest

import fdi
from tests.support import MODEL, assert_cuts_do_not_matter, assert_rate, noise, tank

ROWS, BUDGET = 100_000, 2000
WEAK = {"B": [[0.05], [0]]}
RATIOS = [
    ({"kind": "likelihood_ratio", "alternative": WEAK}, "page_hinkley"),
    ({"kind": "multiple_model", "models": [{"name": "weak", "changes": WEAK}]}, "posterior"),
]


def false_alarms(detector, size, truth=MODEL):
    detector.reset()
    inputs = size * np.repeat(noise(ROWS // 50, 1), 50, axis=0)
    return len(detector.run(fdi.simulate(tank(model=truth), inputs=inputs, seed=1)).alarms)


@pytest.mark.services
@pytest.mark.parametrize(("residual", "rule"), RATIOS)
def test_a_likelihood_ratio_keeps_its_budget_however_the_inputs_move(residual, rule):
    with pytest.warns(fdi.FdiWarning, match="worst case.*typical_inputs"):
        detector = fdi.load(tank(rule, residual=residual, config={"false_alarm_every": BUDGET}))
    assert_rate(max(false_alarms(detector, size) for size in (0, 0.3, 1, 3, 10)), 45, slack=0.2)


@pytest.mark.services
@pytest.mark.parametrize(("residual", "rule"), RATIOS)
def test_with_typical_inputs_it_uses_its_whole_budget(residual, rule):
    config = {"false_alarm_every": BUDGET, "typical_inputs": {"pump": {"std": 0.5}}}
    assert_rate(false_alarms(fdi.load(tank(rule, residual=residual, config=config)), 0.5), 50)


@pytest.mark.parametrize(
    "error",
    [{"B": [[0.107], [0]]}, {"A": [[0.907, 0], [0.1, 0.9]]}, {"C": [[1.07, 0], [0, 0.93]]}],
)
def test_a_stated_uncertainty_keeps_the_budget_under_a_model_that_is_7_percent_off(error):
    exact, allowing = (
        fdi.load(
            tank("page_hinkley", config={"false_alarm_every": BUDGET, "model_uncertainty": own})
        )
        for own in (None, 0.07)
    )
    assert false_alarms(exact, 6, MODEL | error) > 250
    assert max(false_alarms(allowing, size, MODEL | error) for size in (3, 6, 60)) <= 50
    assert false_alarms(allowing, 0) == false_alarms(exact, 0)


def test_an_adaptive_threshold_still_sees_a_fault_however_the_stream_is_cut():
    more = {"model_uncertainty": 0.07, "typical_inputs": {"pump": {"std": 3}}}
    config = tank({"kind": "glr", "threshold": 12}, diagnosis="glr_bank", config=more)
    data = fdi.simulate(config, 400, faults=[fdi.Injection("level2", 300, size=3)])
    data.iloc[:5, 0] = data.iloc[100:110, 0] = np.nan
    result = assert_cuts_do_not_matter(config, data, [1, 5, 6, 105, 301])
    best = result.diagnoses[0].candidates[0]
    assert (result.alarms[0].index, best.fault) == (300, "level2")
    assert best.size == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"typical_inputs": {"pum": {"std": 1}}}, "typical_inputs.pum.*did you mean 'pump'"),
        ({"typical_inputs": {"pump": {}}}, "one of: std, values"),
        ({"model_uncertainty": 7}, "model_uncertainty"),
        ({"model_uncertainty": 0.1, "model": None}, "model_uncertainty: needs a model with inputs"),
    ],
)
def test_mistakes_are_named(config, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(tank(config=config))


def test_far_from_the_operating_point_it_says_that_it_is_blind():
    config = tank({"kind": "glr", "threshold": 12}, config={"model_uncertainty": 0.1})
    data = fdi.simulate(config, inputs=np.repeat([0.0, 300.0], 200))
    events = fdi.load(config).run(data).events
    assert {(event.type, event.problem) for event in events} == {("data_quality", "blind")}
