"""Files as exports leave them: odd line ends, grouped digits, and rows that come twice."""

import os

import pandas as pd
import pytest

import fdi
from tests.watching import CONFIG, append, csv_lines, events_in, record, unbroken, watch, written

pytestmark = pytest.mark.services

LINES = csv_lines()
LONG = record().stack().rename_axis(["time", "tag"]).rename("value").reset_index()
LONG_LINES = LONG.to_csv(index=False).encode().splitlines(keepends=True)
RAW = {
    "signals": {"outputs": ["a", "b"]},
    "monitors": [
        {
            "residual": {"kind": "raw", "mean": [0, 998], "std": [1, 5]},
            "decision": {"kind": "chi2", "window": 5, "threshold": 40},
        }
    ],
}


def piped(folder, monkeypatch, content, *config, **options):
    (folder / "pipe").write_bytes(content)
    with (folder / "pipe").open() as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        watch(folder, *config, source="stdin://", **options).run()


@pytest.mark.parametrize("end", [b"\r", b"\r\n"])
@pytest.mark.parametrize("source", ["file", "stdin"])
def test_line_ends_however_they_are_cut(tmp_path, monkeypatch, source, end):
    content = b"".join([b"Plant\n", *LINES[:150]]).replace(b"\n", end)
    monkeypatch.setattr(f"fdi_plugins.sources.{source}._BYTES_PER_READ", 6)  # just after a CR
    if source == "stdin":
        piped(tmp_path, monkeypatch, content, reading={"header": 2})
    else:
        append(tmp_path / "data.csv", content[:6])
        watch(tmp_path, reading={"header": 2}).run()
        append(tmp_path / "data.csv", content[6:])
        watch(tmp_path, reading={"header": 2}).run()
    assert written(tmp_path) == unbroken(tmp_path, LINES[:150])


@pytest.mark.parametrize(("row", "mark"), [(b"0\t1,001\n", "."), (b"0;1.001\n", ",")])
def test_a_doubtful_mark_is_refused_and_nothing_is_lost(tmp_path, row, mark):
    gap = row[1:2]
    append(tmp_path / "data.csv", b"a%bb\n" % gap, b"0%b998\n" % gap * 400, row * 20)
    with pytest.raises(fdi.DataError, match="--decimal"):
        watch(tmp_path, RAW).run()
    assert watch(tmp_path, RAW, reading={"decimal": mark}).run().samples == 420
    assert not written(tmp_path)


def test_a_pipes_rows_before_a_doubtful_mark_are_kept(tmp_path, monkeypatch):
    with pytest.raises(fdi.DataError, match="--decimal"):
        piped(tmp_path, monkeypatch, b"a;b\n" + b"0;998\n" * 400 + b"50;998\n0;1,001\n", RAW)
    assert events_in(written(tmp_path))[0]["index"] == 400


def test_a_later_row_settles_the_mark_for_good(tmp_path):
    append(tmp_path / "data.csv", b"a;b\n", b"0;998\n" * 100, b"0,5;1.001\n")
    watch(tmp_path, RAW).run()
    append(tmp_path / "data.csv", b"0;1.001\n" * 20)
    assert watch(tmp_path, RAW).run().samples == 20
    assert not written(tmp_path)


@pytest.mark.parametrize("is_timed", [True, False])
def test_a_new_export_is_read_on_from_the_same_place(tmp_path, is_timed):
    data = tmp_path / "data.csv"
    lines = record().to_csv(index=is_timed).encode().splitlines(keepends=True)
    append(data, *lines[:350], lines[350][:-4])
    watch(tmp_path).run()
    data.rename(tmp_path / "data.bak")
    append(data, *lines[:200])  # half written
    assert watch(tmp_path).run().samples == 0
    append(data, *lines[200:])
    assert watch(tmp_path).run().samples == 251
    assert written(tmp_path) == unbroken(tmp_path, lines)


@pytest.mark.parametrize("lines", [LINES, LONG_LINES], ids=["rows", "tags"])
@pytest.mark.parametrize("leave", [os.remove, lambda data: data.rename(data.with_suffix(".bak"))])
def test_a_rolling_window_is_read_once(tmp_path, lines, leave):
    data = tmp_path / "data.csv"
    append(data, *lines[:450])
    watch(tmp_path).run()
    leave(data)
    append(data, lines[0], *lines[100:200])
    assert watch(tmp_path).run().problems == {"redelivered": 100}
    append(data, *lines[200:])
    assert watch(tmp_path).run().problems == {"redelivered": 250}
    assert written(tmp_path) == unbroken(tmp_path, lines)


def test_elapsed_times_may_start_again_with_each_file(tmp_path):
    for part in (record()[:300], record()[300:]):
        part.set_axis(pd.RangeIndex(300, name="time")).to_csv(tmp_path / "data.csv")
        assert watch(tmp_path).run().samples == 300


def test_a_file_sorted_by_tag_gets_a_warning(tmp_path, caplog):
    LONG.sort_values(["tag", "time"]).to_csv(tmp_path / "data.csv", index=False)
    watch(tmp_path).run()
    assert "not in time order" in caplog.text
    assert "`fdi run` reads such files" in caplog.text


@pytest.mark.parametrize(("word", "alarms"), [(b"OFF", 0), (b"ON", 1)])
def test_two_state_words_are_read_as_in_a_run(tmp_path, word, alarms):
    raw = {"kind": "raw", "mean": [0, 998], "std": [0.1, 5]}
    config = RAW | {"monitors": [RAW["monitors"][0] | {"residual": raw}]}
    rows = [b"OFF,998\n" * 50, b"OFF,Off\n", b"%b,998\n" % word * 20]
    append(tmp_path / "data.csv", b"a,b\n", *rows)
    assert watch(tmp_path, config).run().samples == 71
    started = [e["index"] for e in events_in(written(tmp_path)) if e["type"] == "alarm"]
    assert started == [51] * alarms


def test_an_endless_line_is_skipped_in_a_table_and_refused_before_one(tmp_path):
    append(tmp_path / "data.csv", *LINES[:50], b"7" * 5_000_000, b"\n", *LINES[50:60])
    assert watch(tmp_path).run().samples == 59
    (other := tmp_path / "other").mkdir()
    append(other / "data.csv", b"x y " * 1_500_000, b"\n", *LINES[:50])
    with pytest.raises(fdi.DataError, match="a line of over 4,000,000"):
        watch(other).run()


@pytest.mark.parametrize("layout", ["status", "long"])
def test_a_watch_reads_a_layout_as_run_does(tmp_path, layout):
    table = record(300).assign(Status=["{ok}"] * 120 + ["{down}"] * 60 + ["{ok}"] * 120)
    table = table.reset_index() if layout == "status" else LONG.rename(columns={"tag": "what"})
    table.to_csv(tmp_path / "data.csv", index=False)
    watch(tmp_path).run()
    expected = fdi.load(CONFIG).run(fdi.read_table(tmp_path / "data.csv")).events
    found = [(event["type"], event["index"]) for event in events_in(written(tmp_path))]
    assert found == [(event.type, event.index) for event in expected]
