import io

import numpy as np
import pandas as pd
import pytest

from fdi.errors import DataError
from fdi.io import read_table

pytestmark = pytest.mark.usefixtures("tiny_batches")
NAN = np.nan


def long(readings):
    return "time,tag,value\n" + "".join(f"{t},{tag},{value}\n" for t, tag, value in readings)


@pytest.mark.parametrize("layout", ["by time", "by tag", "wide"])
@pytest.mark.parametrize("max_hold", [None, 20])
def test_each_row_has_the_last_reading_by_then(read, layout, max_hold):
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(400, 40, replace=False))
    readings = [(t, rng.choice(["a", "b"]), "Bad" if t % 7 == 0 else t + 0.5) for t in times]
    if layout == "wide":
        rows = (f"{t},{x},\n" if tag == "a" else f"{t},,{x}\n" for t, tag, x in readings)
        text = "time,a,b\n" + "".join(rows)
    else:
        text = long(sorted(readings, key=lambda r: r[layout == "by tag"]))

    frame = read(text, period="10s", max_hold=max_hold)

    grid = range(-(-times[0] // 10) * 10, times[-1] + 10, 10)
    assert frame.index.tolist() == pd.to_datetime(list(grid), unit="s").tolist()
    for name in "ab":
        expected = []
        for now in grid:
            t, x = ([(0, "Bad")] + [(t, x) for t, g, x in readings if g == name and t <= now])[-1]
            first_shown = -(-t // 10) * 10
            expected.append(NAN if x == "Bad" or now - first_shown > (max_hold or np.inf) else x)
        np.testing.assert_array_equal(frame[name], expected)


def test_auto_ignores_jitter_and_set_points(read):
    readings = [(5 * i + 0.01 * (i % 3), "flow", i) for i in range(50)]
    frame = read(long([*readings, (0, "set", 1), (1, "set", 2)]), period="auto")
    assert set(np.diff(frame.index)) == {pd.Timedelta("5s")}


def test_a_long_silence_is_a_gap(read):
    frame = read(long([(0, "a", 1), (2, "a", 2), (10**9, "a", 3)]), period=1)
    assert frame["a"].tolist() == [1, 1, 2, 3]
    assert "left as gaps: 1" in frame.attrs["notes"][-1]


def test_late_rows_are_counted(read):
    frame = read("time,a\n0,1\n2,2\n1,9\n3,3\n", period=1)
    assert frame["a"].tolist() == [1, 1, 2, 3]
    assert "late rows" in frame.attrs["notes"][-1]


def files(*texts, **options):
    return read_table([io.StringIO(text) for text in texts], **options)


def test_files_in_a_row():
    frame = files("a,b\n1,2\n", "B ;A;c\n4;3;5\n")
    np.testing.assert_array_equal(frame, [[1, 2, NAN], [3, 4, 5]])
    assert frame.index.tolist() == [0, 1]
    assert "Not every file has 'c'" in frame.attrs["notes"][0]


def test_a_hold_carries_into_the_next_file():
    frame = files(long([(0, "a", 1), (0, "b", 5)]), long([(2, "a", 2)]), period=1)
    np.testing.assert_array_equal(frame, [[1, 5], [1, 5], [2, 5]])


@pytest.mark.parametrize(("second", "cause"), [("a\n1\n", "no times"), ("t,b\n1,1\n", "no column")])
def test_files_that_cannot_follow(second, cause):
    with pytest.raises(DataError, match=cause):
        files("t,a\n0,1\n", second)


@pytest.mark.parametrize("phase", [0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.999])
def test_a_scan_shares_a_row_at_any_phase(read, phase):
    rng = np.random.default_rng(0)
    scans = [
        (100 + n + phase + rng.uniform(-0.005, 0.005), tag, n) for n in range(40) for tag in "abc"
    ]
    frame = read(long(scans), period=1)
    assert frame.to_numpy().tolist() == [[n] * 3 for n in range(40)]


@pytest.mark.parametrize("pace", [0.99, 1.01])
def test_scans_that_drift_past_a_tick_slip_once_and_together(read, pace):
    rng = np.random.default_rng(0)
    times = ((99.7 + 0.6 * (pace < 1) + n * pace, n) for n in range(60))
    frame = read(
        long((t + rng.uniform(-0.02, 0.02), g, n) for t, n in times for g in "ab"), period=1
    )
    slips = np.count_nonzero(frame.diff()[1:] != 1, axis=0)
    assert slips.max() <= 2
    assert np.count_nonzero(frame["a"] != frame["b"]) <= 1


def test_a_fast_tag_gives_no_row_its_future(read):
    frame = read(long((n / 50, "a", n) for n in range(151)), period=1)
    assert frame["a"].tolist() == [0, 50, 100, 150]


@pytest.mark.parametrize("start", [0.005, 0.05, 0.4])
def test_a_slow_scan_shares_a_row(read, start):
    scans = [(100 + n + start + 0.06 * i, tag, n) for n in range(9) for i, tag in enumerate("abcd")]
    assert read(long(scans), period=1).to_numpy().tolist() == [[n] * 4 for n in range(9)]


def test_two_devices_batches_are_sorted(read):
    rows = (
        f"{t},{t},\n" if own else f"{t},,{t}\n"
        for s in (0, 10)
        for own in (1, 0)
        for t in range(s, s + 10)
    )
    assert read("time,a,b\n" + "".join(rows), period=1).to_numpy().tolist() == [
        [t, t] for t in range(20)
    ]
