import gzip
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.contracts import Residual, ResidualGenerator
from tests.fleets import CONFIG, OTHER, assert_as_if_alone, histories, interleaved, run_alone
from tests.support import assert_same_events, noise, of_type, plain

POISON = 666.0


@fdi.register
class Brittle(ResidualGenerator):
    kind = "test_brittle"

    def setup(self):
        self.state.rng = np.random.default_rng(0)

    def describe(self):
        return Residual(self.plant.outputs)

    def step(self, inputs, outputs):
        jitter = 0.1 * self.state.rng.standard_normal()
        if outputs[0] == POISON:
            raise fdi.DataError("poisoned")  # though the caller's data were readable
        return outputs + jitter


BRITTLE = plain({"kind": "page_hinkley", "threshold": 8}, residual="test_brittle")


@pytest.fixture(scope="module")
def tables():
    return histories()


def one_by_one(fleet, frame):
    rows = zip(frame["asset"], frame.drop(columns="asset").to_numpy(), frame.index, strict=True)
    return [event for row in rows for event in fleet.update(*row)]


@pytest.mark.parametrize("threads", [1, 3])
def test_interleaved_assets_give_the_events_of_separate_runs(tables, threads):
    frame, configs = interleaved(tables), {"b": OTHER}
    events = fdi.Fleet(CONFIG, configs=configs).run(frame, by="asset", threads=threads).events
    assert_as_if_alone(events, tables, configs)
    assert_same_events(one_by_one(fdi.Fleet(CONFIG, configs=configs), frame), events)


def test_assets_may_come_as_a_mapping_or_in_the_index(tables):
    assert_as_if_alone(fdi.Fleet(fdi.load(CONFIG)).run(tables).events, tables)
    stacked = pd.concat(tables, names=["asset"])
    assert_as_if_alone(fdi.Fleet(CONFIG).run(stacked, by="asset").events, tables)


def test_each_asset_has_random_numbers_of_its_own():
    values = noise(60, 1) + 1
    fleet = fdi.Fleet(BRITTLE)
    events = [event for row in values for name in "ab" for event in fleet.update(name, row)]
    assert_as_if_alone(events, dict.fromkeys("ab", values), dict.fromkeys("ab", BRITTLE))


def test_a_snapshot_resumes_the_fleet_or_moves_one_asset(tables):
    frame, first, second = interleaved(tables), fdi.Fleet(CONFIG), fdi.Fleet(CONFIG)
    events = first.run(frame[:330], by="asset").events
    second.update("stale", [0, 0, 0])
    second.restore(first.snapshot())
    assert (second.assets, second.assets_in_alarm()) == (["a", "b", "c"], ["a"])
    assert_as_if_alone(events + second.run(frame[330:], by="asset").events, tables)

    detector = fdi.load(CONFIG)
    detector.restore(first.snapshot("a"))
    detector.run(tables["a"][110:])
    first.restore(detector.snapshot(), "a")
    assert first.assets_in_alarm() == []
    first.reset("b")
    assert first.assets == ["a", "c"]


def test_a_bad_snapshot_is_refused_and_changes_nothing(tables):
    fleet, other = fdi.Fleet(configs=dict.fromkeys("abc", CONFIG)), fdi.Fleet(OTHER)
    fleet.run(tables)
    other.update("a", [0, 0, 0])
    blob = fleet.snapshot()
    text = gzip.decompress(blob)
    for bad, reason in [
        (b"", "not the snapshot of a fleet"),
        (blob[:-4], "cut short"),
        (fleet.snapshot("a"), "not the snapshot of a fleet"),
        (gzip.compress(text.replace(b'"format": 1', b'"format": 2')), "newer"),
        (gzip.compress(text.replace(b'\n"c"\n', b'\n"d"\n')), "'d', which has no config"),
        (other.snapshot(), "asset 'a'.* another config"),
    ]:
        with pytest.raises(fdi.SnapshotError, match=reason):
            fleet.restore(bad)
        assert fleet.snapshot() == blob


def test_a_bad_sample_is_refused_once_an_episode_and_leaves_the_asset_as_it_was():
    fleet = fdi.Fleet(CONFIG)
    fleet.update("a", [0, 0, 0], 0)
    before = fleet.snapshot("a")
    (failure,) = fleet.update("a", [0, "Bad", 0], 1)
    assert (failure.detector, failure.index, failure.problem) == ("a", 1, "refused")
    assert "'level1' is 'Bad'" in str(failure)
    for sample, time in [([0, 0], 1), ([10**400, 0, 0], 1), ([0] * 3, "2024-01-01")]:
        assert fleet.update("a", sample, time) == []
    assert fleet.snapshot("a") == before
    assert fleet.update("a", [0, 0, 0], 1) == []
    assert [event.index for event in fleet.update("a", [0, 0, 0], "noon")] == [2]


def test_bad_cells_and_keys_do_not_stop_the_other_assets(tables):
    frame = interleaved(tables | {"d": tables["a"], None: tables["a"][:2], "e": tables["a"]})
    frame["level1"] = frame["level1"].astype(object).mask(frame["asset"] == "d", "Bad")
    result = fdi.Fleet(configs=dict.fromkeys("abcd", CONFIG)).run(frame, by="asset")
    assert_as_if_alone(result.events, tables)
    assert [failure.detector for failure in result.failures] == ["d", "", "e"]


def test_a_plugin_that_raises_restarts_its_asset_and_loses_only_those_rows():
    sound = pd.DataFrame({"y0": noise(100) + 2})
    poisoned = sound.copy()
    poisoned.iloc[50:53] = POISON
    frame = interleaved({"a": poisoned, "b": sound})
    events = fdi.Fleet(BRITTLE).run(frame, by="asset").events
    assert_as_if_alone(events, {"b": sound}, {"b": BRITTLE})

    failure = fdi.FailureEvent(
        detector="a", index=50, time=None, problem="restarted", message="DataError: poisoned"
    )
    (before,), (after,) = (run_alone("a", part, BRITTLE) for part in (sound[:50], sound[53:]))
    after = replace(after, index=after.index + 53, onset_index=after.onset_index + 53)
    assert_same_events([e for e in events if e.detector == "a"], [before, failure, after])

    fleet = fdi.Fleet(BRITTLE)
    assert_same_events([e for y, a in frame.to_numpy() for e in fleet.update(a, [y])], events)


def test_numbers_name_the_same_asset_in_any_type():
    fleet = fdi.Fleet(configs={7: BRITTLE})
    result = fleet.run({"y0": [0.0] * 4, "id": [7, "7", 7.0, np.nan]}, by="id")
    assert fleet.update(np.int64(7), [POISON])[0].index == 3
    assert (fleet.assets, len(result.failures)) == (["7"], 1)


def test_mistakes_of_the_caller_are_raised(tables):
    fleet, frame = fdi.Fleet(CONFIG), interleaved(tables)
    assert fleet.run(frame[:0], by="asset").events == []
    with pytest.raises(fdi.DataError, match="did you mean 'asset'"):
        fleet.run(frame, by="aset")
    with pytest.raises(fdi.DataError, match="no column 'pump'"):
        fleet.run(frame.drop(columns="pump"), by="asset")
    with pytest.raises(fdi.DataError, match="`by`"):
        fleet.run(frame)
    with pytest.raises(fdi.ConfigError, match=r"configs\['b'\]"):
        fdi.Fleet(configs={"a": CONFIG, "b": {"monitors": 1}})
    assert fleet.assets == []


def test_threads_may_feed_and_snapshot_one_fleet(tables):
    fleet = fdi.Fleet(CONFIG)

    def feed(name):
        events = []
        for number, (time, row) in enumerate(tables[name].iterrows()):
            events += fleet.update(name, row, time) + fleet.update("shared", [0, 0, 0])
            if number % 100 == 0:
                fleet.snapshot()
        return events

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as threads:
            events = [event for found in threads.map(feed, tables) for event in found]
    finally:
        sys.setswitchinterval(interval)
    assert_as_if_alone(events, tables)
    assert not of_type(events, "failure")
    shared = fdi.load(CONFIG)
    shared.restore(fleet.snapshot("shared"))
    assert shared.index == 900


def test_assets_beyond_what_fits_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("fdi.fleet.fleet.free_bytes", lambda: 300_000)
    config = plain({"kind": "chi2", "threshold": 50})
    fleet, many = fdi.Fleet(config), pd.DataFrame({"asset": range(1000), "y0": 0.0})
    with pytest.raises(fdi.DataError, match=r"more than .* assets"):
        fleet.run(many, by="asset")
    fleet.run(many[: fleet.max_assets], by="asset")
    assert [event.problem for event in fleet.update("one more", [0.0])] == ["refused"]
    smaller = fdi.Fleet(config)
    smaller.max_assets -= 1
    with pytest.raises(fdi.SnapshotError, match=r"more than .* assets"):
        smaller.restore(fleet.snapshot())


def test_a_snapshot_that_unpacks_to_too_much_is_refused():
    fleet = fdi.Fleet(plain({"kind": "chi2", "threshold": 50}))
    bomb = gzip.compress(gzip.decompress(fleet.snapshot()) + b'"a"\n' + b" " * 20_000_000, 1)
    with pytest.raises(fdi.SnapshotError, match="far more for one asset"):
        fleet.restore(bomb)
