"""Layouts that are known by the data's structure, whatever their columns are called."""

import numpy as np
import pandas as pd
import pytest

import fdi
from tests.support import noise

TIMES = pd.date_range("2024-03-14 06:00", periods=400, freq="min", name="time")
WIDE = pd.DataFrame(noise(400, 3).round(3), TIMES, ["oven", "duct", "room"])


def long(frame=WIDE):
    return frame.reset_index().melt("time", var_name="what", value_name="how much")


@pytest.mark.parametrize("order", ["what", "time"])
def test_times_that_repeat_beside_a_few_words_are_the_long_layout(read, order):
    rows = long().assign(site="north").sort_values(order, kind="stable")
    found = read(rows.to_csv(index=False))
    pd.testing.assert_frame_equal(found[list(WIDE)], WIDE, check_freq=False, check_index_type=False)


def test_two_columns_may_name_a_signal_together(read):
    rows = pd.concat([long(WIDE + 10 * n).assign(unit=f"K{n}") for n in (1, 2)])
    found = read(rows.to_csv(index=False))
    assert found.shape == (400, 6)
    np.testing.assert_allclose(found["duct.K2"], WIDE["duct"] + 20)


def test_tags_on_clocks_of_their_own_are_known_by_the_time_going_back(read):
    rows = long()
    rows["time"] += pd.to_timedelta(rows.index // 400, unit="s")
    assert read(rows.to_csv(index=False)).count().to_dict() == dict.fromkeys(WIDE, 400)


@pytest.mark.parametrize("modes", [np.repeat(["heat", "cool"], 200), ["heat", "cool"] * 200])
def test_a_column_of_modes_is_no_tag_but_the_option_is_named(read, modes):
    found = read(WIDE[["oven"]].assign(mode=modes).to_csv())
    assert list(found) == ["oven"]
    assert "tag-column" in found.attrs["notes"][-1]


def test_assets_are_not_taken_for_tags(read):
    assert list(read(long().to_csv(index=False), label="what")) == ["how much", "what"]


def test_words_name_the_tags_before_numbers_do(read):
    text = "TagId,TagName,Time,Value\n7,oven,2024-03-14 06:00,1\n8,duct,2024-03-14 06:00,2\n"
    assert list(read(text)) == ["oven", "duct"]


def test_daily_totals_beside_an_hourly_table_keep_their_dates(read):
    rows = "".join(f"2024-03-14 0{i}:00,{i},,{14 + i}-Mar-24,9{i}\n" for i in range(5))
    totals = read("Date,kw,,Date,kwh\n" + rows)["kwh"].dropna()
    assert (totals.index[-1], totals.iloc[-1]) == (pd.Timestamp("2024-03-18"), 94)


def test_the_date_of_a_row_is_no_second_table(read):
    assert read(WIDE.assign(day=TIMES.date, more=1.0).to_csv()).shape == (400, 4)


def test_twins_are_numbered(read):
    assert read("a,b,a\n1,2,3\n").iloc[0].to_dict() == {"a (1)": 1, "b": 2, "a (2)": 3}


def test_a_status_disowns_a_reading_but_does_not_hide_the_plants_fault(read):
    words = ["{ok}", "{down}", "{alarm}", "Bad", "Fault", "{fault,stale}"]
    rows = "".join(f'2024-03-14 06:0{i},"{word}",{i}\n' for i, word in enumerate(words))
    assert read("Time,Status,Flow\n" + rows)["Flow"].dropna().tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("text", "options", "second"),
    [
        ("Year,Month,Day,Hour,Minute,a\n2024,3,1,0,30,1\n2024,3,1,1,30,2", {}, "2024-03-01 01:30"),
        ("YY MM DD hh mm a\n24 03 01 00 10 1\n24 03 01 00 20 2", {}, "2024-03-01 00:20"),
        (
            "Time,ms,a\n2024/03/14 06:00:00,0,1\n2024/03/14 06:00:00,5,2",
            {},
            "2024-03-14 06:00:00.005",
        ),
        (
            "Time,a\n3/14/2024 06:00:00:280,1\n3/14/2024 06:00:01:281,2",
            {},
            "2024-03-14 06:00:01.281",
        ),
        ("Time,a\n3/14/2024 1:00 a.m.,1\n3/14/2024 1:00 p.m.,2", {}, "2024-03-14 13:00"),
        ("Minutes Elapsed,a\n0,1\n0.5,2", {}, "1970-01-01 00:00:30"),
        (
            '"Date Time, GMT-05:00",a\n2024-03-14 05:00,1\n2024-03-14 06:00,2',
            {},
            "2024-03-14 11:00Z",
        ),
        (";a\ndd/MM/yyyy hh:mm;kW\n10/05/2024 01:00;1\n10/05/2024 02:00;2", {}, "2024-05-10 02:00"),
        (
            "Time,a\n10-Mar-24 1:45 AM CST,1\n10-Mar-24 3:00 AM CDT,2",
            {"timezone": "America/Chicago"},
            "2024-03-10 08:00Z",
        ),
    ],
)
def test_times_in_parts_and_what_headings_say_of_them(read, text, options, second):
    found = read(text, **options)
    assert (list(found), found.index[1]) == (["a"], pd.Timestamp(second))


def test_rain_is_not_taken_for_minutes(read):
    assert list(read("Year,Month,Day,Hour,temp,mm\n2024,3,1,0,5,0\n2024,3,1,1,6,2")) == [
        "temp",
        "mm",
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Date,Time,a\n14.03.2024,06:00:00 dop.,1\n", {}, "cannot read '06:00:00 dop.'"),
        ("Time,a\n10-Mar-24 1:45 AM CST,1\n", {}, "timezone.*called CST"),
        ("Time,a\n10-Mar-24 1:45 AM CST,1\n", {"timezone": "Europe/Berlin"}, "called CST"),
        (b"TDSm\x0e\x00\x00\x00i\x12", {}, "a TDMS file.*CSV, a workbook, Parquet"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, options, message):
    with pytest.raises(fdi.DataError, match=message):
        read(content, **options)
