"""Assets that are stepped together, against a detector for each."""

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.fleet import flock, lockstep, rounds
from tests.detector.test_quiet_step import CHI2, CONFIGS, CUSUM, GLR
from tests.fleets import CONFIG, assert_as_if_alone, interleaved
from tests.support import MODEL, assert_same_events, noise, tank

pytestmark = pytest.mark.services

ROWS = 150


@pytest.fixture(autouse=True)
def quiet_rows(monkeypatch):
    """Small fleets are stepped too, in flocks of 4. It counts the rows that they take."""
    monkeypatch.setattr(rounds, "FEWEST_ASSETS", 2)
    for module in (flock, lockstep):
        monkeypatch.setattr(module, "LANES", 4)
    found, step = [], flock.Flock.step

    def counted(*arguments):
        found.extend(is_quiet := step(*arguments))
        return is_quiet

    monkeypatch.setattr(flock.Flock, "step", counted)
    return found


def plant(config, start="2024-10-27T00:59:00+00:00"):
    """Six assets, each with a fault, and most with some other trouble before it."""
    tables = {}
    for seed, name in enumerate("abcdef"):
        fault = fdi.Injection("level1", 80 + 3 * seed, 110, 2.5)
        own = tank(model=config["model"])
        tables[name] = fdi.simulate(own, ROWS, faults=[fault], seed=seed, start=start)
    tables["a"].iloc[0, 1] = tables["a"].iloc[60, 0] = np.nan
    tables["b"] = tables["b"].drop(tables["b"].index[50:70])
    tables["c"] = tables["c"].iloc[np.r_[:41, 40:ROWS]]
    tables["d"] = tables["d"][30:]
    tables["e"].iloc[20:78, 2] = 0.01
    return tables


def in_calls(fleet, frame, seconds=1):
    parts = frame.groupby(frame.index.floor(f"{seconds}s"))
    return [event for _, part in parts for event in fleet.run(part, by="asset").events]


@pytest.mark.parametrize(
    "config",
    [
        CONFIG,
        *(pytest.param(own, id=name) for name, own in CONFIGS.items()),
        pytest.param(tank(CHI2, model=MODEL | {"P0": 1e-3 * np.eye(2)}), id="P0"),
    ],
)
def test_each_asset_has_the_events_and_the_state_of_its_own_detector(config, quiet_rows):
    tables, fleet = plant(config), fdi.Fleet(config)
    frame = interleaved(tables)
    turn = frame.index[0] + pd.Timedelta(seconds=100)
    events = in_calls(fleet, frame[frame.index < turn]) + in_calls(
        fleet, frame[frame.index >= turn], 5
    )
    assert_as_if_alone(events, tables, dict.fromkeys(tables, config))
    assert sum(quiet_rows) > 300
    for name, table in tables.items():
        alone, resumed = fdi.load(config), fdi.load(config)
        alone.run(table)
        resumed.restore(fleet.snapshot(name))
        more = (table[-20:] + 3).shift(20, "s")
        assert_same_events(resumed.run(more).events, alone.run(more).events)
        assert (name in fleet.assets_in_alarm()) == resumed_alarm(config, fleet, name)


def resumed_alarm(config, fleet, name):
    (detector := fdi.load(config)).restore(fleet.snapshot(name))
    return detector.in_alarm


def test_single_samples_restores_and_resets_mix_with_the_steps(quiet_rows):
    tables, fleet, events = plant(CONFIG), fdi.Fleet(CONFIG), []
    ghosts = interleaved(dict.fromkeys("abcdef", tables["f"][:3] + 5))
    in_calls(fleet, ghosts)
    for name in "abcdef":  # their lanes are used again, and must show no trace of them
        fleet.reset(name)
    for second, (time, part) in enumerate(interleaved(tables).groupby("time")):
        if second % 7 == 3:
            for sample in part.to_dict("records"):
                events += fleet.update(sample.pop("asset"), sample, time)
        else:
            events += fleet.run(part, by="asset").events
        if second == 45:
            fleet.restore(fleet.snapshot())
        if second == 72:
            fleet.restore(fleet.snapshot("f"), "f")
    assert_as_if_alone(events, tables)
    assert sum(quiet_rows) > 300


def test_rows_with_no_times_and_two_threads():
    config = tank(CUSUM)
    tables = {
        name + side: table.reset_index(drop=True)
        for name, table in plant(config).items()
        for side in "12"
    }
    fleet, frame = fdi.Fleet(config), interleaved(tables)

    def feed(side):
        parts = frame[frame["asset"].str.endswith(side)].groupby("time")
        return [event for _, part in parts for event in fleet.run(part, by="asset").events]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(feed, "12")
    assert_as_if_alone(first + second, tables, dict.fromkeys(tables, config))


@pytest.mark.parametrize("intrusion", ["snapshot", "reset"])
def test_another_thread_waits_for_the_end_of_a_call(intrusion, monkeypatch):
    detector = fdi.load(tank(CUSUM))
    fleet, step, calls = fdi.Fleet(detector), lockstep.Lockstep.step, []
    frame = interleaved(dict.fromkeys("abc", fdi.simulate(detector, 5)))

    def intruded(*arguments):
        taken = step(*arguments)
        if not calls:
            calls.append(pool.submit(getattr(fleet, intrusion), "a"))
            assert not wait(calls, timeout=0.2).done
        return taken

    monkeypatch.setattr(lockstep.Lockstep, "step", intruded)
    with ThreadPoolExecutor(1) as pool:
        fleet.run(frame, by="asset")
    detector.restore(calls[0].result() or fleet.snapshot("b"))
    assert detector.index == 5


def test_onsets_that_tie_in_a_drop_out_are_settled_alike():
    config = {
        "model": {"A": 0.9, "C": 1, "Q": 0.1, "R": 1},
        "monitors": [{"decision": GLR | {"window": 20, "threshold": 12}, "diagnosis": "glr_bank"}],
    }
    readings = noise(70, 12)
    readings[40:55], readings[55:] = np.nan, readings[55:] + 9
    times = pd.date_range("2024-01-01", periods=70, freq="1s")
    tables = {str(n): pd.DataFrame({"y1": own}, times) for n, own in enumerate(readings.T)}
    events = in_calls(fdi.Fleet(config), interleaved(tables))
    assert_as_if_alone(events, tables, dict.fromkeys(tables, config))
    assert {event.onset_index for event in events if event.type == "alarm"} == {55}


def test_a_stuck_sensor_is_told_from_a_bias_though_the_readings_are_not_kept(quiet_rows):
    """It sticks while the asset is in step, and its alarm comes once the plant moves."""
    config = tank(GLR, diagnosis="glr_bank")
    pump = np.repeat([0.0, 2.0], [250, 50])[:, None]
    tables = {
        str(n): fdi.simulate(config, inputs=pump, seed=n, start="2024-01-01") for n in range(4)
    }
    for n, table in enumerate(tables.values()):
        table.iloc[240 + n :, 1] = table.iloc[240, 1]
    events = in_calls(fdi.Fleet(config), interleaved(tables))
    assert_as_if_alone(events, tables, dict.fromkeys(tables, config))
    verdicts = [event.candidates[0].fault for event in events if event.type == "diagnosis"]
    assert "unknown" in verdicts
    assert sum(quiet_rows) > 900


def test_a_config_with_no_compiled_step_goes_asset_by_asset(quiet_rows):
    config = tank(GLR | {"window": "all"})
    tables = {name: table[40:100] for name, table in plant(config).items()}
    assert_as_if_alone(
        in_calls(fdi.Fleet(config), interleaved(tables)), tables, dict.fromkeys(tables, config)
    )
    assert not quiet_rows
