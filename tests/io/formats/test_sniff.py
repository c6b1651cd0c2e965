import gzip
import io

import pytest

from fdi.errors import ConfigError, DataError
from fdi.io import ReadOptions, read_table

TEXT = "Wärme,°C\n1.5,2\n3,4\n"
COLUMNS = {"Wärme": [1.5, 3], "°C": [2, 4]}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_encodings(read, encoding):
    frame = read(TEXT.encode(encoding))
    assert frame.to_dict("list") == COLUMNS
    assert bool(frame.attrs["notes"]) == (encoding == "cp1252")


def test_declared_encoding(read):
    assert list(read("Расход\n1\n".encode("cp1251"), encoding="cp1251")) == ["Расход"]
    with pytest.raises(DataError, match="--encoding"):
        read(TEXT.encode("cp1252"), encoding="utf-8")


def test_every_kind_of_source(tmp_path, monkeypatch):
    path = tmp_path / "a.csv.gz"
    path.write_bytes(gzip.compress(TEXT.encode()))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    stream = io.StringIO(TEXT)
    for source in (path, str(path), "-", stream):
        assert read_table(source).to_dict("list") == COLUMNS
    assert not stream.closed


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b" \n\n", "empty"),
        (b"a,b\n", "no rows"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04", "Excel"),
        (b'[{"a": 1}]', "JSON array"),
        (b'{\n"a": 1\n}', "not JSON Lines"),
        (b'{"a":' * 21 + b"1" + b"}" * 21, "nested"),
        (b"PAR1\x15 cut short", "Parquet"),
        (gzip.compress(TEXT.encode())[:-9], "damaged"),
        (b"1" * 5_000_000, "longer than"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_are_named_with_the_cause(tmp_path, content, cause):
    path = tmp_path / "x.csv"
    path.write_bytes(content)
    with pytest.raises(DataError, match=rf"x\.csv: .*{cause}"):
        read_table(path)


@pytest.mark.parametrize("name", ["absent.csv", ""])
def test_missing_file_and_directory(tmp_path, name):
    with pytest.raises(DataError, match=tmp_path.name):
        read_table(tmp_path / name)


@pytest.mark.parametrize(
    "option",
    [
        {"dayfirst": 1},
        {"timezone": "Mars"},
        {"encoding": "hex"},
        {"delimiter": "::"},
        {"header": -1},
    ],
)
def test_bad_options_are_named(read, option):
    with pytest.raises(ConfigError, match=next(iter(option))):
        read(TEXT, **option)


def test_every_option_is_documented(request):
    manual = (request.config.rootpath / "docs/data-files.md").read_text(encoding="utf-8")
    for name, field in ReadOptions.model_fields.items():
        assert field.description
        assert f"`{name}`" in manual
