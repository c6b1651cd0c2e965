"""A backlog goes through in blocks, and leaves all that it would one row at a time."""

import json

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.live import asset, lines
from fdi.live.checkpoint import Store
from fdi.live.database import Database
from fdi.live.history import stretches
from tests.support import noise
from tests.watching import DIAGNOSING, append, events_in, record, watch, written

pytestmark = pytest.mark.services


def troubled(zone=None):
    data = record(2500).tz_localize(zone)
    data.iloc[300:340, 1] = data.iloc[2300:, 2] = np.nan
    data.iloc[700, 0] = -9999
    return data.iloc[np.r_[:500, 560:900, 899:2500]]


def outcome(folder, config, content, cuts, **options):
    """The events, the asset's standing and its history."""
    folder.mkdir()
    for part in np.split(np.array(content.encode().splitlines(keepends=True), dtype=object), cuts):
        append(folder / "data.csv", *part)
        watch(folder, config, history=2100, **options).run()
    store = Store(Database(folder / "state"))
    rows = stretches(store.history(""))[-1].frame[-2100:]
    rows = rows.to_csv(index=rows.index.dtype.kind == "M")
    standing = json.dumps(store.load()[""].progress["standing"])
    store.database.close()
    return written(folder), standing, rows


def count_blocks(monkeypatch):
    blocks, feed = [], asset.Asset.feed_block
    monkeypatch.setattr(
        asset.Asset, "feed_block", lambda own, b: blocks.append(len(b)) or feed(own, b)
    )
    return blocks


def assert_blocks_change_nothing(tmp_path, monkeypatch, config, content, **options):
    blocks = count_blocks(monkeypatch)
    found = outcome(tmp_path / "blocks", config, content, [310, 1234], **options)
    assert sum(blocks) > 2000
    monkeypatch.setattr(lines, "_FEWEST_ROWS_IN_A_BLOCK", 10**9)
    assert found == outcome(tmp_path / "rows", config, content, [], **options)
    assert b'"diagnosis"' in found[0]


@pytest.mark.parametrize(
    ("content", "reading"),
    [
        (lambda: troubled().to_csv(), {"missing": [-9999]}),
        (lambda: troubled().to_csv(index=False), {}),
        (lambda: troubled("Etc/GMT-2").to_csv(), {}),
        (lambda: troubled().to_csv(), {"timezone": "Europe/Berlin"}),
    ],
)
def test_a_written_detector(tmp_path, monkeypatch, content, reading):
    assert_blocks_change_nothing(tmp_path, monkeypatch, DIAGNOSING, content(), reading=reading)


def single_tags(table):
    """With another plant's tag, a slow and a jittery one, and readings that are bad or late."""
    random, table = np.random.default_rng(0), table.assign(weather=1.0)
    rows = table.melt(var_name="tag", ignore_index=False).dropna().reset_index()
    rows = rows[(rows["tag"] != "pump") | (rows.index % 7 == 0)]
    jitter = random.integers(-80, 80, len(rows)) * (rows["tag"] == "level2")
    rows["time"] += pd.to_timedelta(jitter, "ms")
    is_bad = (random.random(len(rows)) < 0.01) | (rows.index // 100 == 41)
    rows["quality"] = np.where(is_bad, "Bad", "Good")
    arrivals = rows["time"] + pd.to_timedelta(random.random(len(rows)) * 0.7, "s")
    arrivals += pd.to_timedelta(30 * (random.random(len(rows)) < 0.002), "s")
    return rows.loc[arrivals.sort_values().index]


def polled(table):
    """Each second, every tag's last reading with its own time. One is slow, and one dies."""
    table = table[~table.index.duplicated()]
    rows = table.melt(var_name="tag", ignore_index=False).reset_index().assign(quality="Good")
    polls, number = rows["time"].copy(), rows.groupby("tag").cumcount()
    is_dead = (rows["tag"] == "level1") & number.between(1700, 1900)
    rows.loc[is_dead, "quality"] = "Bad"
    is_stale = (rows["tag"] == "pump") & (number % 30 > 0) | is_dead & (number > 1700)
    rows["time"] = rows["time"].mask(is_stale).ffill()
    return rows.loc[polls.sort_values(kind="stable").index]


@pytest.mark.parametrize(
    ("content", "reading"),
    [
        (lambda: polled(troubled()).to_csv(index=False), {"missing": [-9999]}),
        (lambda: single_tags(troubled()).to_csv(index=False), {"missing": [-9999]}),
        (lambda: single_tags(troubled("UTC")).to_csv(index=False), {"timezone": "Asia/Tokyo"}),
        (lambda: troubled().to_csv(), {"period": "1s"}),
    ],
)
def test_single_tags(tmp_path, monkeypatch, content, reading):
    assert_blocks_change_nothing(tmp_path, monkeypatch, DIAGNOSING, content(), reading=reading)


def test_a_fitted_detector_with_many_tags(tmp_path, monkeypatch):
    data = record(6000)[[]].assign(**{f"y{i}": own for i, own in enumerate(noise(20, 6000))})
    data = data.ewm(alpha=0.3).mean() + noise(6000, 1, seed=1)
    detector, data = fdi.fit(data[:3500], false_alarm_every=500), data[3500:].copy()
    data.iloc[1000:1500, 3] += 5
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.01)
    content = data.iloc[np.r_[:600, 660:2500]].to_csv()
    assert_blocks_change_nothing(tmp_path, monkeypatch, detector.config, content)


@pytest.mark.parametrize("is_long", [False, True])
def test_a_fleet_whose_next_file_overlaps_the_last(tmp_path, monkeypatch, is_long):
    """One asset has no name, one joins late, and one is absent from the start of the next file."""
    frames = {"a": troubled(), "b": record(2500)[::-1].set_axis(record(2500).index)}
    frames |= {"": record(50), "late": record(2500)[700:], "away": record(1200)}
    rows = pd.concat(frames, names=["unit"]).swaplevel().sort_index(level=0, sort_remaining=False)
    old, new = rows[:4000], rows[3700:]
    is_away = (new.index.get_level_values("unit") == "away") & (np.arange(len(new)) < 1000)
    files = old, pd.concat([new[~is_away][:900], new[is_away], new[~is_away][900:]])
    if is_long:
        files = [
            own.assign(other=0.0).stack().rename_axis(["time", "unit", "tag"]) for own in files
        ]
        files = [own.rename("value").dropna() for own in files]

    def outcome_by_asset(folder):
        folder.mkdir()
        counts = []
        for table in files:
            table.to_csv(folder / "next.csv")
            (folder / "next.csv").replace(folder / "data.csv")
            stats = watch(folder, DIAGNOSING, by="unit").run()
            counts.append((stats.messages, stats.samples, dict(stats.problems)))
        events = [event | {"id": None} for event in events_in(written(folder))]
        return sorted(events, key=lambda event: event["detector"]), counts

    blocks = count_blocks(monkeypatch)
    events, counts = outcome_by_asset(tmp_path / "blocks")
    assert sum(blocks) > 0.7 * len(rows)
    assert [own["redelivered"] for *_, own in counts[1:]] == [900 if is_long else 300]
    monkeypatch.setattr(lines, "_FEWEST_ROWS_IN_A_BLOCK", 10**9)
    assert (events, counts) == outcome_by_asset(tmp_path / "rows")
    assert {e["detector"] for e in events if e["type"] == "diagnosis"} == set(frames) - {""}
