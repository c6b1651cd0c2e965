import numpy as np
import pytest

from fdi.errors import DataError

pytestmark = pytest.mark.usefixtures("tiny_batches")


def table(name, good, bad, by_tag=False):
    rows = [
        f"{tag},2024-03-14 06:0{minute},{10 * minute + n},{bad if (minute, n) == (1, 1) else good}"
        for minute in range(3)
        for n, tag in enumerate("ab")
    ]
    return "\n".join([f"Tag,Time,Value,{name}", *(sorted(rows) if by_tag else rows)])


@pytest.mark.parametrize("by_tag", [False, True])
@pytest.mark.parametrize(
    "quality", [("Quality", "Good", "Bad"), ("Quality", 192, 0), ("Validity", 1.0, 0)]
)
def test_pivot(read, quality, by_tag):
    frame = read(table(*quality, by_tag))
    np.testing.assert_array_equal(frame, [[0, 1], [10, np.nan], [20, 21]])
    assert list(frame) == ["a", "b"]
    assert frame.index.minute.tolist() == [0, 1, 2]


def test_unknown_quality_codes_need_the_option(read):
    with pytest.raises(DataError, match="--good-quality"):
        read(table("Status", 0, 1))
    assert read(table("Status", 0, 1), good_quality=0).isna().sum().tolist() == [0, 1]


def test_repeated_readings_are_kept(read):
    frame = read("t,kks,x\n0,a,1\n0,a,2\n1,b,3\n", tag_column="kks")
    np.testing.assert_array_equal(frame, [[1, np.nan], [2, np.nan], [np.nan, 3]])


def test_a_total_is_not_a_tag(read):
    assert list(read(table("Quality", "Good", "Bad") + "\nTotal,,63,")) == ["a", "b"]


def test_a_signal_named_sensor_is_not_pivoted(read):
    assert list(read("time,sensor,value\n0,1.5,2\n1,2.5,3\n")) == ["sensor", "value"]
