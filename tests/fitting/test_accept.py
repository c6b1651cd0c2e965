import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi.fitting.memory import remembered_periods
from tests.fixtures.make import FAULT_FROM, FAULT_TO, FOLDER
from tests.plants import QUICK, boiler, fit, run, with_bias

pytestmark = pytest.mark.services


def refitted(rows, seed):
    """After an overhaul, the boiler makes more steam and its flue is cooler."""
    return with_bias(boiler(rows, seed), 0, steam=15, flue=-10)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("accept") / "old.json"
    fit(boiler(6000), {"fit": {"self_test": False, "remember": 10_000}}).save(path)
    return path


def test_old_and_new_are_healthy_and_faults_are_still_found(saved):
    old = fdi.load(saved)
    assert run(old, refitted(500, 2)).trace["alarm"].mean() > 0.9
    new = fdi.accept(old, refitted(1500, 1))
    assert old.config == fdi.load(saved).config
    for data in (boiler(2000, 3), refitted(2000, 4)):
        assert run(new, data).trace["alarm"].mean() < 0.05
        assert run(new, with_bias(data, 1000, steam=40)).trace["alarm"][1020:].all()


def test_with_all_remembered_it_is_a_refit():
    config = {"fit": {"self_test": False, "drop_upsets": False}}
    periods = boiler(2500), refitted(600, 1)
    assert (
        fdi.accept(fit(periods[0], config), periods[1]).config == fit(list(periods), config).config
    )


def test_the_memory_is_bounded_and_keeps_the_extremes(saved):
    periods = remembered_periods(fdi.load(saved).config.memory)
    assert 9000 < sum(period.size for period in periods) <= 10_000
    assert max(period["load"].max() for period in periods) == boiler(6000)["load"].max()
    assert min(period["load"].min() for period in periods) == boiler(6000)["load"].min()
    assert fit(boiler(2000), {"fit": {"self_test": False, "remember": 0}}).config.memory is None


def test_the_users_choices_and_edits_are_kept():
    config = fit(boiler(2000), QUICK | {"model": {"kind": "arx", "order": 3}}).config
    edited = config.model_copy(update={"name": "b7", "monitors": config.monitors[1:3]})
    new = fdi.accept(edited, refitted(300, 1)).config
    assert (new.name, new.model.order) == ("b7", 3)
    assert [monitor.name for monitor in new.monitors] == ["variance", "level"]


def test_the_command(saved, tmp_path):
    refitted(600, 1).to_csv(tmp_path / "new.csv", index=False)
    arguments = ["accept", str(saved), str(tmp_path / "new.csv"), "-o", str(tmp_path / "new.json")]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert fdi.load(tmp_path / "new.json").run(refitted(500, 2)).trace["alarm"].mean() < 0.1


def test_release_1s_detector_has_its_thresholds_raised_and_says_so():
    rows = fdi.read_table(FOLDER / "data.csv")[FAULT_FROM - 20 : FAULT_TO]
    with pytest.warns(fdi.FdiWarning, match="thresholds were raised"):
        assert not fdi.accept(FOLDER / "fitted.json", rows).run(rows).alarms


def test_bad_requests(saved):
    with pytest.raises(fdi.DataError, match="at least 30 rows, but has 5"):
        fdi.accept(saved, boiler(5))
    config = fdi.load(saved).config
    damaged = config.memory.model_copy(update={"data": config.memory.data[:-40]})
    with pytest.raises(fdi.ConfigError, match=r"memory\.data: is damaged"):
        fdi.accept(config.model_copy(update={"memory": damaged}), boiler(100))


def test_a_daily_cycle_that_the_remembered_stretches_hide_is_kept():
    def with_cycle(rows, seed, start):
        data = boiler(rows, seed).set_axis(pd.date_range(start, periods=rows, freq="10min"))
        return data.assign(room=data["room"] + 8 * np.sin(2 * np.pi * np.arange(rows) / 144))

    config = {"fit": {"self_test": False, "remember": 1500}}
    detector = fit(with_cycle(20 * 144, 0, "2025-03-01"), config, false_alarm_every=200)
    accepted = fdi.accept(detector, with_cycle(144, 1, "2025-04-01"))
    assert accepted.config.signals.daily["room"] == detector.config.signals.daily["room"]
    faulty = with_bias(with_cycle(3 * 144, 2, "2025-05-01"), 144, room=4)
    assert run(accepted, faulty).trace["alarm"][170:].all()
