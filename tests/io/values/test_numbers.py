import numpy as np
import pytest

from fdi.errors import DataError


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1\xa0234,5", 1234.5),
        ("2,5E-01", 0.25),
        ("−0.5", -0.5),
        ("(0.5)", -0.5),
        ("0.5-", -0.5),
        ("TRUE", 1),
        ("I/O Timeout", np.nan),
        ("#DIV/0!", np.nan),
        ("inf", np.nan),
        ("about 3", np.nan),
    ],
)
def test_spellings(read, cell, value):
    frame = read(f"a;b\n1;2\n{cell};2\n")
    np.testing.assert_array_equal(frame["a"], [1, value])
    assert bool(frame.attrs["notes"]) == np.isnan(value)


def test_a_comma_that_may_mark_thousands_needs_the_option(read):
    text = "a\tb\n1,234\t2\n"
    with pytest.raises(DataError, match=r"'1,234' on line 2.*--decimal"):
        read(text)
    assert read(text, decimal=",")["a"][0] == 1.234
    assert read(text, decimal=".")["a"][0] == 1234


def test_mixed_decimal_marks_are_refused(read):
    with pytest.raises(DataError, match=r"line 3 has '2\.5'.*--decimal"):
        read("a;b\n1,5;1\n2.5;1\n")


def test_sentinels(read):
    frame = read("a;b\n888,8;-9999\n1,5;off\n", missing=["888,8", -9999, "off"])
    np.testing.assert_array_equal(frame, [[np.nan, np.nan], [1.5, np.nan]])
    assert "--missing" in read("a\n-9999\n").attrs["notes"][0]


def test_a_sensor_that_starts_late_is_a_signal(read):
    frame = read("a,b\n" + "1,Offline\n" * 5000 + "1,2.5\n")
    assert frame["b"].dropna().tolist() == [2.5]
