import pandas as pd
import pytest

from fdi.errors import DataError


def table(*times, name="time"):
    return f"{name};a\n" + "".join(f"{time};1\n" for time in times)


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-14T18:00:00",
        "2024/3/14 18:00",
        "14.03.2024 18:00:00,000",
        "14-03-24 18:00",
        "3/14/2024 6:00:00 PM",
        "14-Mar-24 18:00:00",
        "Thu, March 14, 2024 6:00 pm",
        "20240314T180000",
        "20240314180000",
        "1710439200",
        "1710439200000",
        "1710439200000000000",
    ],
)
def test_spellings(read, cell):
    frame = read(table(cell))
    assert frame.index.tolist() == [pd.Timestamp("2024-03-14 18:00")]
    assert list(frame) == ["a"]


@pytest.mark.parametrize(
    ("text", "options", "last"),
    [
        ("Date,Time,a\n14/03/2024,18:00,1\n", {}, "2024-03-14 18:00"),
        ("date,time,a\n20240314,18:00,1\n", {}, "2024-03-14 18:00"),
        ("time a\n2024-03-14 18:00:00 1\n", {}, "2024-03-14 18:00"),
        ("elapsed,stamp,a\n0,2024-03-14 18:00,1\n", {}, "2024-03-14 18:00"),
        (table("03/04/2024", "03/13/2024", "03/05/2024"), {}, "2024-03-05"),
        (table("03/04/2024 23:50", "04/04/2024 00:00"), {}, "2024-04-04"),
        (table("03/04/2024"), {"day_first": False}, "2024-03-04"),
        (table("24-03-04"), {"year_first": True}, "2024-03-04"),
        (table("23:59:59", "0:00:01"), {}, "1970-01-02 00:00:01"),
        (table(0, 0.5, name="t"), {}, "1970-01-01 00:00:00.5"),
        (table(0, 500, name="Time [ms]"), {}, "1970-01-01 00:00:00.5"),
        (table("min", 0, 2).replace("min;1", "min;bar"), {}, "1970-01-01 00:02"),
        (table(0, 2, name="age"), {"time_column": "Age", "time_unit": "h"}, "1970-01-01 02:00"),
        (table(45365.75, 45365.75069444), {}, "2024-03-14 18:01"),
        (table(45365.75, name="Date"), {}, "2024-03-14 18:00"),
    ],
)
def test_columns(read, text, options, last):
    frame = read(text, **options)
    assert frame.index[-1] == pd.Timestamp(last)
    assert list(frame) == ["a"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("03/04/2024", "04/04/2024"), "'03/04/2024' on line 2.*--day-first"),
        (table("13/04/2024", "04/14/2024"), "'04/14/2024' on line 3"),
        (table("24-03-04 23:00", "24-03-05 00:00"), "line 3.*--year-first"),
        (table(45365.25, 45365.5, 45365.75), "--time-unit"),
        (table("2024-03-14 18:00Z", "2024-03-14 19:00"), "line 3.*--timezone"),
        (table("noon", "dusk"), "'noon'.*--time-column"),
    ],
)
def test_ambiguity_names_its_option(read, text, cause):
    with pytest.raises(DataError, match=cause):
        read(text)


def test_temperatures_are_not_times(read):
    assert list(read("T,T_min,t\n1,1,3\n2,2,2\n3,3,3\n")) == ["T", "T_min", "t"]
    assert list(read(table(1, 2), time_column="none")) == ["time", "a"]


def test_late_and_repeated_rows_stay_and_timeless_ones_are_counted(read):
    frame = read(table("2024-03-02", "2024-03-01", "2024-02-31", "", "2024-03-01"))
    assert frame.index.day.tolist() == [2, 1, 1]
    assert frame.attrs["notes"] == [
        "Skipped rows with no valid time: 2 (first at line 4, '2024-02-31')."
    ]


@pytest.mark.parametrize(
    ("clocks", "zone", "step"),
    [
        (["02:00+02:00", "02:30 CEST", "02:00+0100", "01:30Z"], None, "30min"),
        (["02:00", "02:30", "02:00", "02:30", "03:00"], "Europe/Berlin", "30min"),
        (["00:00:00", "01:00:00", "02:00:00", "02:00:00", "03:00:00"], "Europe/Berlin", "1h"),
    ],
)
@pytest.mark.usefixtures("tiny_batches")
def test_clock_change(read, clocks, zone, step):
    index = read(table(*(f"2024-10-27 {clock}" for clock in clocks)), timezone=zone).index
    assert set(index[1:] - index[:-1]) == {pd.Timedelta(step)}
    assert pd.Timestamp("2024-10-27 00:00Z") in index
