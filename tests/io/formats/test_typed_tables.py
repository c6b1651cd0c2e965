import contextlib
import datetime as dt
import gzip
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdi.errors import DataError, FdiError
from fdi.io import read_table

quick = settings(derandomize=True, database=None, deadline=None, max_examples=20)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def rows_of(frame):
    frame = frame.reset_index() if frame.index.name else frame
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def json_lines(frame):
    names, *rows = rows_of(frame)
    return "\n".join(
        json.dumps(dict(zip(names, r, strict=True)), default=str) for r in rows
    ).encode()


WRITERS = {
    "workbook": lambda frame: workbook(data=rows_of(frame)),
    "parquet": lambda frame: frame.to_parquet(),
    "json": json_lines,
}


@pytest.mark.parametrize("kind", WRITERS)
@quick
@given(
    values=st.lists(st.just(np.nan) | st.floats(-1e30, 1e30), max_size=6),
    step=st.sampled_from([None, "250ms", "1min", "1D"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_any_format_reads_back_equal(kind, values, step, pack):
    frame = pd.DataFrame({"Wärme, kW": [1.234, *values, 2.0], "count": 1.0})
    if step:
        frame.index = pd.date_range("2024-03-04", periods=len(frame), freq=step, name="time")
    found = read_table(io.BytesIO(pack(WRITERS[kind](frame))))
    assert list(found) == list(frame)
    assert found.index.tolist() == frame.index.tolist()
    np.testing.assert_allclose(found, frame, rtol=1e-15 * (kind == "workbook"))  # keeps 16 digits


@pytest.mark.parametrize("kind", WRITERS)
@settings(quick, max_examples=40)
@given(place=st.floats(0, 1), junk=st.binary(max_size=4), is_cut=st.booleans())
def test_a_damaged_file_gives_a_table_or_an_fdi_error(kind, place, junk, is_cut):
    content = WRITERS[kind](pd.DataFrame({"a": [1.5, 2.5], "b": [3, 4]}))
    at = int(place * len(content))
    content = content[:at] + junk + (b"" if is_cut else content[at + len(junk) :])
    with contextlib.suppress(FdiError):
        assert (read_table(io.BytesIO(content)).dtypes == np.float64).all()


def test_a_workbook_as_people_keep_it(read):
    day = dt.date(2024, 3, 4)
    rows = [
        ["Pump 3"],
        [],
        ["Date", "Time", "flow"],
        [day, dt.time(6), 1.5],
        [day, dt.time(7), "Bad"],
    ]
    content = workbook(log=rows, other=[["x"], [7]])
    frame = read(content)
    np.testing.assert_array_equal(frame["flow"], [1.5, np.nan])
    assert str(frame.index[1]) == "2024-03-04 07:00:00"
    assert "--sheet" in frame.attrs["notes"][0]
    assert "line 5, 'Bad'" in frame.attrs["notes"][-1]
    assert read(content, sheet="other").to_dict("list") == {"x": [7]}
    with pytest.raises(DataError, match="did you mean 'other'"):
        read(content, sheet="othr")


def test_true_numbers_beside_text_with_a_decimal_comma(read):
    content = workbook(log=[["a"], [1.234], ["2,5"]])
    with pytest.raises(DataError, match="--decimal"):
        read(content)
    assert read(content, decimal=",")["a"].tolist() == [1.234, 2.5]


def test_a_stray_cell_in_the_far_corner_is_refused(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["ZZ100000"] = 1
    book.save(file)
    with pytest.raises(DataError, match="spans over"):
        read(file.getvalue())


def test_parquet_types(read):
    times = pd.date_range("2024-10-27 00:30", periods=2, freq="h", tz="UTC")
    columns = {"on": [True, False], "n": pd.array([1, None]), "list": [[1], [2]]}
    frame = read(pd.DataFrame(columns, times.tz_convert("Europe/Berlin")).to_parquet())
    np.testing.assert_array_equal(frame, [[1, 1], [0, np.nan]])
    assert frame.index.tolist() == times.tolist()


def test_json_lines_may_nest_vary_and_break(read):
    frame = read('{"t": 0, "pump": {"flow": 1.5}}\n{"t": 1, "level": 2}\n{"t": 2, "lev')
    assert list(frame) == ["pump.flow", "level"]
    np.testing.assert_array_equal(frame, [[1.5, np.nan], [np.nan, 2]])
    assert "not a JSON object: 1 (first at line 3" in frame.attrs["notes"][0]


def test_json_lines_as_people_type_them(read):
    rows = ['{"t": 0, "tag": "a\u0308", "value": 1},', '{"t": 1, "tag": "\u00e4", "value": 2}']
    assert read("\n".join(["// pump 3", *rows])).to_dict("list") == {"\u00e4": [1, 2]}
