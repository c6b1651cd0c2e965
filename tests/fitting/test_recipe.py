import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from tests.fixtures.make import oven
from tests.support import SIGNALS, noise, tank

pytestmark = pytest.mark.services


@pytest.fixture(scope="module")
def healthy():
    """Something for each step to do."""
    data = oven(1500, 1, "2024-03-01").drop(columns="running")
    data["fan"] = np.arange(1500) // 100 % 2
    data["wild"] = np.random.default_rng(0).standard_t(2.5, 1500)
    data.iloc[700, data.columns.get_loc("ratio")] = -9999
    return data


def fit(healthy, config=None):
    return fdi.fit(healthy, inputs=["demand"], config=config, false_alarm_every=100).config


def steps_taken(config):
    signals = config.signals
    return {
        "switches": "fan" in signals.inputs,
        "sentinels": config.model.y0[signals.outputs.index("ratio")] > 5,
        "clips": any(monitor.clip for monitor in config.monitors),
        **{key: bool(getattr(signals, key)) for key in ("spikes", "hold", "daily", "rounding")},
    }


@pytest.mark.filterwarnings("ignore:left out readings")
class TestTheRecipe:
    def test_printed_or_in_part_it_gives_the_default_detector(self, healthy):
        printed = tomllib.loads(CliRunner().invoke(main, ["fit", "--print-recipe"]).stdout)
        assert fdi.DetectorConfig.parse(printed) == fdi.default_recipe()
        default = fit(healthy)
        assert all(steps_taken(default).values())
        for keys in (printed, ["monitors"], ["model"], ["preprocessors"]):
            assert fit(healthy, {key: printed[key] for key in keys}) == default

    @pytest.mark.parametrize(
        ("step", "config"),
        [
            ("switches", {"fit": {"switches_as_inputs": False}}),
            ("switches", {"faults": [{"sensor": "fan"}]}),
            ("clips", {"fit": {"clip_outliers": False}}),
            ("sentinels", {"fit": {"drop_sentinels": False}, "signals": {"spikes": {"flow": 5}}}),
            ("spikes", {"preprocessors": [{"kind": "despike", "signals": {}}]}),
            ("hold", {"signals": {"hold": []}}),
            ("daily", {"signals": {"daily": {}}}),
            ("rounding", {"signals": {"rounding": {}}}),
        ],
    )
    def test_a_key_turns_off_its_own_step_and_no_other(self, healthy, step, config):
        taken = steps_taken(fit(healthy, config))
        assert [name for name, is_taken in taken.items() if not is_taken] == [step]


def test_written_out_monitors_are_not_blinded_by_spikes_on_another_tag():
    healthy, later = pd.DataFrame(noise(4000, 2)), pd.DataFrame(noise(600, 2, seed=1))
    healthy.loc[[700, 1900, 3100], 1] = 25
    later.loc[500:, 0] += 2
    config = {"monitors": [{"decision": {"kind": "glr", "window": 20}}]}
    alarms = fdi.fit(healthy, config=config, false_alarm_every=2000).run(later).alarms
    assert any(500 <= alarm.index < 515 for alarm in alarms)


def test_a_constant_is_not_clipped_out_of_sight_of_a_lone_chi2():
    data = pd.DataFrame(noise(1100, 8)).assign(still=7.0)
    config = {"monitors": [{"decision": "chi2"}]}
    detector = fdi.fit(data[:1000], config=config, false_alarm_every=500)
    assert detector.run(data[1000:].assign(still=8.0)).trace["alarm"].iloc[1:].all()


def test_the_users_equations_keep_their_daily_cycle(healthy):
    twins = healthy[["room"]].assign(twin=healthy["room"] + 0.1 * noise(1500))
    monitors = [
        {"residual": {"kind": "redundancy", "groups": [["room", "twin"]]}, "decision": "chi2"}
    ]
    assert (
        fdi.fit(twins, config={"monitors": monitors}, false_alarm_every=100).config.signals.daily
        is None
    )


def test_a_cycle_that_the_user_gave_is_taken_out_before_anything_is_learned():
    cycle = {"level1": {"hours": [0, 0.1, 0.2], "values": [0, 50, 0]}}
    plant = tank({"kind": "chi2"}, config={"signals": SIGNALS | {"daily": cycle}})
    detector = fdi.fit(fdi.simulate(plant, 2000), config=plant, false_alarm_every=100)
    assert detector.calibration["m"].threshold < 15
