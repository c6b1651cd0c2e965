import numpy as np
import pytest

from fdi.errors import DataError

NAN = np.nan


@pytest.mark.parametrize(
    "text",
    [
        "a,b\r1.5,2\r3,4",
        "a;b;\n1,5;2;\n3;4;\n;;\n",
        "a\tb\n1,5\t2\t\n3\t4\n",
        "  a    b\n 1.5   2\n   3   4\n",
        '"a", "b"\n"1,5", "2"\n"3", "4"\n',
        "sep=;\na;b\n1.5;2\n3;4\n",
        "Unit 3 report\n\na,b\nkg,-\n1.5,2\n\n3,4\nTotal,6\n",
        "Site,North\nSerial,12345\n\na,b\n1.5,2\n3,4\n",
        "Inlet,\na,b\n-,-\n1.5,2\n# pause\na,b\n3,4\n",
        "# made today\n# a b\n1.5 2\n3 4\n",
        ",a,b\n0,1.5,2\n1,3,4\n",
        'a,remark,b\n1.5,"two\nlines, too",2\n3,12" pipe,4\n',
        "a,b\n1.5,2\n9\n9,9,9\n3,4\n",
    ],
)
def test_habits_read_as_the_clean_file(read, text):
    frame = read(text)
    assert frame.to_dict("list") == {"a": [1.5, 3], "b": [2, 4]}
    assert frame.index.tolist() == [0, 1]
    assert frame.attrs["has_header"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("1,5;2,5\n3,5;4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("Run\n1 2\n3 4\n", [[1, 2], [3, 4]]),
        ("Bad,2\n3,4\n", [[NAN, 2], [3, 4]]),
        ("nan nan\n3 4\n", [[NAN, NAN], [3, 4]]),
        ('1.5\n""\n-2\n', [[1.5], [NAN], [-2]]),
    ],
)
def test_no_header(read, text, values):
    frame = read(text)
    np.testing.assert_array_equal(frame, values)
    assert list(frame) == [str(i) for i in range(len(values[0]))]
    assert not frame.attrs["has_header"]


def test_the_header_tells_one_decimal_comma_column_from_two(read):
    assert read("flow\n1,5\n2,5\n").to_dict("list") == {"flow": [1.5, 2.5]}
    assert read("a,b\n1,5\n2,5\n").to_dict("list") == {"a": [1, 2], "b": [5, 5]}


def test_declared_header(read):
    assert read("101,102\n1,2\n", header=1).to_dict("list") == {"101": [1], "102": [2]}
    assert read("My run\n1 2 3\n", header=0).shape == (1, 3)


def test_everything_left_out_is_counted(read):
    assert read("Title\na,b,mode\n1,2,day\n\n3\n4,Bad,day\n5\n6,7,day\n").attrs["notes"] == [
        "Skipped title, comment or unit rows: 1 (first at line 1, 'Title').",
        "Left out column 'mode', which holds text.",
        "Skipped empty rows: 1 (first at line 4).",
        "Skipped rows that do not have 3 cells: 2 (first at line 5, '3').",
        "Cells of 'b' with no number, read as missing: 1 (first at line 6, 'Bad').",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1.* 2 names but the rows have 4"),
        ('a,b\n1,2\n3,"4\n5,6\n7,8\n', "line 3 opens a quote"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(DataError, match=cause):
        read(text)


def test_toa5(read):
    frame = read(
        '"TOA5","mast","CR1000","1234"\n"TIMESTAMP","RECORD","wind"\n"TS","RN","m/s"\n"","","Avg"\n'
        '"2024-03-14 23:00:00",0,"NAN"\n"2024-03-14 24:00:00",1,2.5\n'
    )
    np.testing.assert_array_equal(frame["wind"], [NAN, 2.5])
    assert str(frame.index[1]) == "2024-03-15 00:00:00"


@pytest.mark.parametrize("rows", ["\t1,5\n\t2,5\tok\n", "0\t1,5\n0,25\t2,5\n"])
def test_labview(read, rows):
    frame = read(
        "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\n\nChannels\t1\t\n"
        "Date\t2024/03/14\t\nTime\t06:00:00,5\t\nX0\t0,0E+0\t\nDelta_X\t0,25\t\n"
        "***End_of_Header***\t\t\nX_Value\tforce\tComment\n" + rows
    )
    assert frame.to_dict("list") == {"force": [1.5, 2.5]}
    assert str(frame.index[1]) == "2024-03-14 06:00:00.750000"


@pytest.mark.usefixtures("tiny_batches")
def test_bare_separators_between_rows_are_missing_samples(read):
    frame = read("a,b\n1,2\n" + ",\n" * 40 + "3,4\n,\n,\n")
    assert frame.dropna().index.tolist() == [0, 41]
    assert frame.attrs["notes"] == ["Skipped empty rows: 2 (first at line 44)."]
