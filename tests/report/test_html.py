import tracemalloc

import numpy as np
import pytest

import fdi
from tests.report import plants
from tests.support import noise

SPIKES = {"kind": "chi2", "threshold": 60}


def test_the_verdict_comes_first_and_the_notes_and_calibration_follow(tmp_path):
    frame = plants.readings()
    frame.iloc[50, 0] = np.nan
    frame.attrs["notes"] = ["3 rows were skipped"]
    fdi.load(plants.config(diagnosis="glr_bank")).run(frame).save_report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    parts = ["<h1>2 alarm episodes, pointing to a, b", "00:03:20", "<td>missing", "3 rows", "given"]
    assert str(plants.result().events[-1].time) in page  # the last clear
    assert sorted(parts, key=page.index) == parts


def test_data_without_readings_are_not_called_healthy():
    for data in (np.full((50, 2), np.nan), np.zeros((0, 2))):
        assert "<h1>Nothing was monitored" in plants.html(fdi.load(plants.config()).run(data))
    assert "<h1>No fault" in plants.html(fdi.load(plants.config()).run(noise(50, 2)))


def test_pieces_give_the_same_lines_as_the_whole():
    data = noise(150_000, 2)
    data[[7, 70_000, 70_100], 0] = 30
    data[90_000:91_000, 0] = np.nan
    detector = fdi.load(plants.config(rule=SPIKES))
    whole = plants.html(detector.run(data))
    detector.reset()
    cut = plants.html(*map(detector.run, np.split(data, [1, 9, 9, 69_990, 70_050, 70_051])))
    np.testing.assert_array_equal(plants.line(cut, "a"), plants.line(whole, "a"))
    x, y = plants.line(cut, "a")
    np.testing.assert_array_equal(y, data[x.astype(int), 0])
    assert set(range(69_700, 70_401)) <= set(x)


@pytest.mark.services
def test_a_million_samples_with_thousands_of_alarms_stay_small_and_keep_their_peaks():
    detector = fdi.load(plants.config("abcd", SPIKES, after_alarm="restart"))
    report, held = fdi.Report(), []
    tracemalloc.start()
    for seed in range(10):
        data = noise(100_000, 4, seed=seed)
        data[::500, 0] = 20
        data[12_345, 1], data[54_321, 1] = 6 + seed / 100, -6 - seed / 100
        report.add(detector.run(data))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    page = report.html()
    assert len(page.encode()) < 10e6
    assert held[-1] - held[5] < 500_000
    assert "<h1>2,000 alarm episodes" in page
    assert plants.drawing(page)["unlisted"] == [499 * 500, 1500 * 500]
    x, y = plants.line(page, "b")
    assert list(x[y >= 6]) == list(range(12_345, 10**6, 100_000))
    assert list(x[y <= -6]) == list(range(54_321, 10**6, 100_000))


def test_among_hundreds_of_tags_the_one_that_moved_is_drawn_first():
    data = noise(2000, 300)
    data[1000:1100, 217] += 30
    config = plants.config([f"t{n}" for n in range(300)], {"kind": "chi2", "threshold": 600})
    page = plants.html(fdi.load(config).run(data))
    assert plants.drawing(page)["plots"][0]["name"] == "t217"
    assert "284 more signals" in page


def test_one_wild_time_does_not_squash_the_axis():
    frame = plants.readings()
    frame.index = frame.index.where(np.arange(len(frame)) != 5, np.datetime64("2099-01-01"))
    assert plants.drawing(plants.html(fdi.load(plants.config()).run(frame)))["extent"] == [0, 999]


def test_a_result_is_taken_once():
    result = plants.result()
    with pytest.raises(fdi.FdiError, match="in order"):
        plants.html(result, result)
