import numpy as np
import pandas as pd
import pytest

import fdi
from tests.plants import boiler, fit, problems, run, with_bias
from tests.support import noise


@pytest.mark.parametrize(
    ("readings", "rows", "named"),
    [
        (-6999, slice(300, 360), "60 in kw .-6999"),
        (0, slice(100, 700), "600 in kw .0"),
        (np.random.default_rng(0).uniform(1e28, 9e29, 200), slice(300, 500), "200 in kw .beyond"),
    ],
)
def test_of_any_value_and_length_they_are_named_and_do_not_blind(readings, rows, named):
    healthy = pd.DataFrame({"kw": 20 + noise(1000)})
    healthy.iloc[rows, 0] = readings
    with pytest.warns(fdi.FdiWarning, match=named):
        detector = fit(healthy, inputs=None, false_alarm_every=100)
    later = with_bias(pd.DataFrame({"kw": 20 + noise(200, seed=1)}), 100, kw=6)
    assert detector.run(later).trace["alarm"][102:].all()


@pytest.mark.filterwarnings("ignore:left out readings")
def test_later_ones_are_reported_and_alarm_only_if_they_outlast_those_seen():
    healthy, later = boiler(2500), boiler(600, 1)
    healthy.loc[500:519, "flue"] = later.loc[100:119, "flue"] = later.loc[300:, "flue"] = -9999
    result = run(fit(healthy), later)
    assert problems(result).count(("flue", "sentinel")) == 2
    assert result.trace["alarm"][:360].mean() < 0.1
    assert result.trace["alarm"][365:].all()


def test_a_value_that_an_input_explains_is_a_state_of_the_plant():
    def pump(rows, seed):
        is_on = np.arange(rows) // 100 % 2
        return pd.DataFrame({"load": is_on, "flow": is_on * (50 + noise(rows, seed=seed))})

    detector, later = fit(pump(2000, 0)), pump(200, 1)
    later.loc[150:, "flow"] = 0
    assert detector.run(later).trace["alarm"][155:].all()


def test_a_drop_out_of_all_tags_is_found_even_where_zero_is_near_the_readings():
    healthy = boiler(2500).assign(room=lambda d: d["room"] - 16)
    healthy.iloc[[300, 301, 900, 901, 902, 1700]] = 0
    with pytest.warns(fdi.FdiWarning, match="6 in room .0"):
        assert "0 means no reading" in fit(healthy).report.tags["room"]


@pytest.mark.filterwarnings("ignore:left out readings")
def test_a_stop_of_the_whole_plant_does_not_excuse_one_tag_at_zero():
    healthy, later = boiler(3000), boiler(900, 1)
    healthy.iloc[1000:1200] = later.iloc[100:300] = 0
    later.loc[600:, "steam"] = 0
    alarm = run(fit(healthy), later).trace["alarm"]
    assert alarm[:600].mean() < 0.05
    assert alarm[615:].all()


@pytest.mark.filterwarnings("ignore:left out readings")
@pytest.mark.parametrize("tag", ["load", "flue"])
def test_brief_ones_are_learned_too(tag):
    healthy, later = boiler(2500), boiler(300, 1)
    healthy.loc[[100, 101, 102, 700, 701], tag] = later.loc[100:102, tag] = -9999
    result = run(fit(healthy), later)
    assert problems(result)[0] == (tag, "sentinel")
    assert not result.trace["alarm"][100:150].any()
