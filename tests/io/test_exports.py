"""The values expected are read off the files, or given by the README beside them."""

import numpy as np
import pytest

from fdi.errors import DataError
from fdi.io import read_table
from tests.support import public_data

NAN = np.nan


def export(name, **options):
    return read_table(public_data(f"exports/{name}"), **options)


@pytest.mark.parametrize(
    ("name", "shape", "start", "first", "last"),
    [
        ("german_solar/20161228.csv", (577, 26), "2016-12-28 15:31", 64, 20161228),
        ("german_solar/20170601.csv", (1440, 26), "2017-06-01 00:00", 18.7, 20170601),
        ("german_solar/20170602.csv", (1412, 26), "2017-06-02 00:00", 18, 20170602),
        ("labview/long_single_header_multi_ch.lvm", (16384, 3), "2013-08-30", 0.05253, 0.263686),
        ("labview/multi_time_column.lvm", (3, 2), "2016-08-23 10:45", -0.035229, 0.467541),
        ("labview/no_decimal_separator.lvm", (4, 3), "2016-12-12 09:54", -0.008807, -0.009433),
        ("labview/short.lvm", (10, 2), "2013-02-19 09:51", 0.914018, 1.212775),
        ("labview/short_new_line_end.lvm", (10, 2), "2013-02-19 09:51", 0.914018, 1.212775),
        ("labview/with_comments.lvm", (9, 3), "2020-08-07 09:47", 1.833787, 89.8217),
        ("labview/with_empty_fields.lvm", (7, 7), "2016-08-11 15:37", -0.011923, -0.020074),
        ("pv_scada/example_meas_data_aeheaders.csv", (1440, 19), "1990-10-09 00:00", 0, -150),
        ("toa5_brightwind/campbell_scientific_demo_data1.csv", (188, 31), "2016-01-09", 0, 12.44),
        ("toa5_brightwind/windographer_demo_data1.txt", (188, 29), "2016-01-09", 8.37, 12.44),
        ("toa5_pytoa5/TestLogger_Daily_1.dat", (2, 5), "2021-06-19 00:00", 0, 40.91),
        ("toa5_pytoa5/TestLogger_Hourly_1.dat", (3, 6), "2021-06-18 21:00", 10, 63.28),
    ],
)
def test_real_exports(name, shape, start, first, last):
    frame = export(name)
    assert (frame.shape, frame.iloc[0, 0], frame.iloc[-1, -1]) == (shape, first, last)
    assert str(frame.index[0]).startswith(start)


@pytest.mark.parametrize(
    ("name", "start", "minutes", "columns"),
    [
        ("long_layout.csv", "2024-03-14 06:00", 1, [[71.5, 71.75, 72], [0.25, NAN, 0.27]]),
        (
            "status_words.txt",
            "2024-02-12 23:50",
            5,
            [[10.5, NAN, 10.75, 11], [NAN, 1.25, NAN, 1.5], [NAN] * 4],
        ),
        ("no_header.csv", "2024-04-30 23:50", 5, [[12.5, NAN, 13, 13.25]]),
        ("clock_change.csv", "2024-10-27 00:58", 1, [[1, 2, 3, 4], [10, 20, 30, 40]]),
    ],
)
def test_small_exports(name, start, minutes, columns):
    frame = export(f"small/{name}")
    np.testing.assert_array_equal(frame.T, columns)
    assert str(frame.index[0]).startswith(start)
    assert set(frame.index.diff()[1:].total_seconds()) == {60 * minutes}


def test_ambiguous_dates():
    with pytest.raises(DataError, match="--day-first"):
        export("small/ambiguous_dates.csv")


def test_days_in_a_row_with_their_sentinels():
    days = [public_data(f"exports/german_solar/2017060{day}.csv") for day in (1, 2)]
    frame = read_table(days, missing=["888,8", "-88,8", "-999,9", -9999])
    assert frame.shape == (1440 + 1412, 26)
    assert not frame.isin([888.8, -88.8, -999.9, -9999]).any(axis=None)
