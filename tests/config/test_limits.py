import pytest

import fdi
from fdi.config import files
from tests.support import MODEL, tank

ALIASES = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("c.json", '{"a":' * 40 + "1" + "}" * 40, "nested too deeply"),
        ("c.yaml", "a: &a [*a]", "nested too deeply"),
        ("c.yaml", "a0: &a0 [1]\n" + ALIASES, "more than 20,000,000 values"),
        ("c.toml", "#" * 2000, "larger than 1,000 bytes"),
    ],
    ids=["deep", "endless", "vast", "large"],
)
def test_sprawling_files_are_refused(tmp_path, monkeypatch, name, text, cause):
    monkeypatch.setattr(files, "LARGEST_FILE", 1000)
    (tmp_path / name).write_text(text)
    with pytest.raises(fdi.ConfigError, match=cause):
        fdi.load(tmp_path / name)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"signals": {"outputs": [f"y{i}" for i in range(5001)]}}, "signals: .*5,000"),
        (tank(config={"monitors": [{"decision": "chi2"}] * 1001}), "monitors: .*1000"),
        (tank(model=MODEL | {"A": [[0.0] * 2001] * 2001}), "model.A: .*2000"),
        (tank({"kind": "glr", "window": 10**9}), "window: .*100000"),
    ],
    ids=["signals", "monitors", "states", "window"],
)
def test_sizes_are_refused_by_key(config, cause):
    with pytest.raises(fdi.ConfigError, match=cause):
        fdi.load(config)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.yaml", "a: &a [1, 2]\n? *a\n: 1\n", "key on line 1 is not plain text"),
        ("c.toml", "x = 1\n" + "a." * 30_000 + "a = 1", "line 2 has more than 32 parts"),
        ("c.toml", "[" + '"a".' * 30_000 + "a]", "more than 32 parts"),
        ("c.toml", 'name =\u00a0"x"', "Line 1 has a no-break space"),
        ("c.yaml", "monitors: [{decision: {kind: chi2, threshold: '40.5'}}]", "without quotes"),
    ],
    ids=["alias as key", "dotted key", "dotted table", "no-break space", "quoted number"],
)
def test_what_a_parser_would_choke_on_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(tmp_path / name)
