import contextlib
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdi.errors import FdiError
from fdi.io import read_chunks, read_table

quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)
PIECES = [
    *'\n\n\n,,;\t "#.-:\0é',
    *["1", "2.5", "1,234", "1e999", "a", "Bad", "time", "tag", "value", "quality", "X_Value"],
    *["2024-03-14", "03/04/24", "23:59", "Z", "TOA5", "LabVIEW Measurement", "sep=", '{"a":', "}"],
]


@pytest.mark.parametrize("rows", [1, 7, 1000])
@pytest.mark.parametrize("name", ["t", "x"])
def test_chunks_add_up_to_the_table(request, rows, name):
    lines = [f"{i};{'Bad' if i % 9 == 5 else i};{'2,5' if i > 15 else ''}" for i in range(20)]
    text = "\n".join([f"{name};a;b", *lines, "", "cut"])
    whole = read_table(io.StringIO(text))
    request.getfixturevalue("tiny_batches")
    chunks = list(read_chunks(io.StringIO(text), rows=rows))
    assert all(len(chunk) == rows for chunk in chunks[:-1])
    pd.testing.assert_frame_equal(pd.concat(chunks), whole)
    assert sorted(chunks[-1].attrs["notes"]) == sorted(whole.attrs["notes"])


@quick
@given(
    values=st.lists(
        st.tuples(st.floats(allow_infinity=False), st.floats(-1e6, 1e6)), min_size=1, max_size=6
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " ."]),
    stamp=st.sampled_from([None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%y %H:%M:%S"]),
    title=st.sampled_from(["", "Export\n\n", "# Line 3, north\n"]),
    units=st.booleans(),
    trailing=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_any_habit_reads_back_equal(
    values, marks, stamp, title, units, trailing, line_end, encoding, pack
):
    delimiter, decimal = marks
    values = [*values, (0.5, 0.5)]  # settles the decimal mark
    times = pd.date_range("2024-03-14 23:58", periods=len(values), freq="min")
    rows = [["time", "Wärme", "flow"], *[["-", "kW", "l/s"]] * units]
    for time, pair in zip(times, values, strict=True):
        rows.append([time.strftime(stamp or "%H"), *(repr(x).replace(".", decimal) for x in pair)])
    lines = (delimiter.join(row[not stamp :]) + delimiter * trailing + "\n" for row in rows)
    text = (title + "".join(lines)).replace("\n", line_end)

    frame = read_table(io.BytesIO(pack(text.encode(encoding))))

    assert list(frame) == ["Wärme", "flow"]
    np.testing.assert_array_equal(frame, values)
    assert frame.index.tolist() == list(times if stamp else range(len(values)))


@settings(quick, max_examples=150)
@given(st.binary() | st.lists(st.sampled_from(PIECES), min_size=8).map("".join).map(str.encode))
def test_any_bytes_give_a_table_or_an_fdi_error(content):
    with contextlib.suppress(FdiError):
        frame = read_table(io.BytesIO(content))
        assert frame.size
        assert (frame.dtypes == np.float64).all()
