"""Habits of historians' exports."""

import numpy as np
import pandas as pd
import pytest

from fdi import DataError

PER_TAG = "A Time;A ValueY;B Time;B ValueY\n" + "".join(
    f"15.01.2024 10:0{i}:00;{i},5;15.01.2024 11:0{i}:00;{i},7\n" for i in range(4)
)


@pytest.mark.parametrize("options", [{}, {"period": "2s"}])
def test_newest_first_reads_as_oldest_first(read, tiny_batches, options):
    times = pd.date_range("2024-01-15", periods=40, freq="s", name="time")
    table = pd.DataFrame({"a": np.arange(40.0)}, times)
    frame = read(table[::-1].to_csv(), **options)
    assert frame.equals(read(table.to_csv(), **options))
    assert any("newest row comes first" in note for note in frame.attrs["notes"])


def test_a_few_late_rows_keep_their_place(read):
    times = [3, 2, 1, 0, 4, 5, 6, 7]
    assert read("time,a\n" + "".join(f"{t},{t}\n" for t in times))["a"].tolist() == times


def test_each_tag_keeps_its_own_column_of_times(read, tiny_batches):
    frame = read(PER_TAG + ";;15.01.2024 11:04:00;4,7\n")
    assert frame["A ValueY"].dropna().tolist() == [0.5, 1.5, 2.5, 3.5]
    assert frame["B ValueY"].dropna().index.minute.tolist() == [0, 1, 2, 3, 4]
    assert set(frame["B ValueY"].dropna().index.hour) == {11}
    with pytest.raises(DataError, match=r"'end' has '2024-01-15 11:00'.*time.column"):
        read(
            "start,end,a\n2024-01-15 10:00,2024-01-15 11:00,1\n2024-01-15 11:00,2024-01-15 12:00,2"
        )
    assert read(PER_TAG, time_column="B Time").index[0] == pd.Timestamp("2024-01-15 11:00")


def test_time_columns_that_agree_need_none(read):
    assert read(PER_TAG.replace("15.01.2024 11", "2024-01-15 10")).shape == (4, 2)


def test_t_stamp_is_the_time(read):
    frame = read("t_stamp,a\n1704448800000,0.5\n1704448801000,1.5\n")
    assert (list(frame), frame.index[0]) == (["a"], pd.Timestamp("2024-01-05 10:00"))


def test_spaces_in_a_java_date_do_not_part_cells(read):
    rows = "".join(f"Fri Jan 05 10:0{i}:00 CST 2024,{i}.5,0.25\n" for i in range(3))
    with pytest.raises(DataError, match="cannot read 'Fri Jan 05 10:00:00 CST 2024'"):
        read("t_stamp,a,b\n" + rows)
    frame = read("t_stamp,a,b\n" + rows, time_column="none")
    assert frame.to_dict("list") == {"a": [0.5, 1.5, 2.5], "b": [0.25] * 3}


@pytest.mark.parametrize(("on", "off"), [("ON", "OFF"), ("Yes", "No"), ("open", "closed")])
def test_two_state_words_are_one_and_zero(read, on, off):
    wide = read(f"time,p\n2024-01-15,{on}\n2024-01-16,{off}\n2024-01-17,Bad\n")
    long = read(f"time,tag,value\n2024-01-15,p,{on}\n2024-01-16,p,{off}\n2024-01-17,p,Bad\n")
    np.testing.assert_array_equal(wide["p"], [1, 0, np.nan])
    np.testing.assert_array_equal(long["p"], [1, 0, np.nan])


def test_state_words_are_not_numbers_in_a_header_or_among_numbers_or_text(read):
    frame = read("No,flow,mode\n1,2.5,Running\n2,Off,Starting\n3,3.5,Stopped\n")
    assert list(frame) == ["No", "flow"]
    np.testing.assert_array_equal(frame["flow"], [2.5, np.nan, 3.5])
