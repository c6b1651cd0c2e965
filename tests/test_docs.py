"""The README's and the manual's code blocks work as they are written.

A page's blocks run in order, in a folder with the files and names that `prelude` supplies. Python
is executed, TOML is loaded as a config, and `fdi` commands are run. A comment on the line above a
block changes that:

    <!-- not run: the reason -->    only its syntax, or its commands' flags, are checked
    <!-- file: NAME -->             it is appended to that file, for later blocks to use
"""

import ast
import json
import re
import shlex
import shutil
import tomllib
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import click
import pandas as pd
import pytest
import tomli_w
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi.registry import default_registry
from tests.support import MODEL, ROOT, SIGNALS, TANKS, noise

PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]
# The others fit, simulate thresholds or compile much, so they run with the services.
QUICK = {"data-files", "embedding", "formats", "kalman", "report", "usage", "watch"}
FENCE = re.compile(r"^(?:<!-- (not run|file): (.+) -->\n)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
STAGES = {"residual", "decision", "diagnosis"}
TANK = {
    "signals": SIGNALS,
    "model": MODEL,
    "faults": [{"name": "level1 bias", "sensor": "level1", "size": 0.5}],
    "monitors": [{"decision": {"kind": "chi2", "window": 1}}],
}


class Block(NamedTuple):
    marker: str | None
    argument: str | None
    language: str
    text: str
    line: int


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    text = read(page)
    return [Block(*m.groups(), text.count("\n", 0, m.start(4))) for m in FENCE.finditer(text)]


def commands(script):
    """The arguments of each `fdi` command, up to any pipe or redirection."""
    for line in script.replace("\\\n", " ").splitlines():
        if command := re.search(r"(?:^|\| |/bin/)fdi (.*?)(?: [|>] .*)?$", line):
            yield shlex.split(command[1], comments=True)


def check_flags(arguments):
    name, *rest = arguments
    if not name.startswith("-"):
        command = main.commands[name]
        command.make_parser(click.Context(command)).parse_args(rest)


@cache
def tank_record(seed, bias=0.0):
    pump = pd.DataFrame({"pump": noise(150, seed=seed).repeat(20)})
    faults = [fdi.Injection("level1", start=1500, size=bias)] if bias else []
    return fdi.simulate(TANK, 3000, inputs=pump, faults=faults, seed=seed, start="2025-03-01")


def prelude(page):
    """Write the files that the page speaks of, and return the names that it takes as given."""
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("__pycache__"))
    healthy, faulty = tank_record(1), tank_record(2, bias=2.0)
    leak, valve = faulty[1500:], tank_record(3, bias=-2.0)[1500:]
    four_tanks = tomllib.loads(TANKS.read_text())
    four_tanks["monitors"][0]["decision"]["threshold"] = 15
    readings = fdi.simulate(four_tanks, 50, start="2025-03-01")
    fleet = pd.concat([readings.assign(asset="pump1"), readings.assign(asset="pump2")])
    files = {
        "healthy.csv export.csv year.csv.gz": healthy,
        "this_week.csv week.csv record.csv": faulty,
        "monday.csv tuesday.csv": faulty.assign(state=["ok"] * 1500 + ["level1 bias"] * 1500),
        "leak.csv": leak,
        "march.csv": valve,
        "tanks.csv": readings,
        "pumps.csv": fleet,
        "tank.toml tank.json a.toml a.json b.toml b.json": TANK,
        "tanks.json pump.json big_pump.json refitted.json": four_tanks,
    }
    for names, content in files.items():
        for name in filter(read(page).__contains__, names.split()):
            if isinstance(content, dict):
                dump = tomli_w.dumps if name.endswith(".toml") else json.dumps
                Path(name).write_text(dump(content))
            else:
                content.to_csv(name, index_label="time")
    return {
        "__name__": "manual",
        "fdi": fdi,
        "detector": fdi.load(TANK),
        "healthy": healthy,
        "january": healthy,
        "march": tank_record(4),
        "leak_table": leak,
        "valve_table": valve,
        "pieces": [faulty[:1000], faulty[1000:]],
        "frame": fleet if page == "docs/embedding.md" else faulty,
        "message": SimpleNamespace(topic="pump1"),
        "now": "2025-02-28T23:59:55",
    }


def merged(block, base):
    """A whole config as it is, or a fragment put into `base`."""
    if "model" in block or "outputs" in block.get("signals", {}):
        return block
    config = base | {key: value for key, value in block.items() if key not in STAGES}
    config["signals"] = base.get("signals", {}) | block.get("signals", {})
    if stages := {key: block[key] for key in STAGES & set(block)}:
        config["monitors"] = [base["monitors"][0] | stages]
    return config


def run_command(arguments):
    if any("://" in argument for argument in arguments):
        return  # it needs a server; its flags are checked below
    once = ["--once"] if arguments[0] == "watch" else []
    result = CliRunner().invoke(main, arguments + once, catch_exceptions=False)
    assert result.exit_code == 0, f"fdi {shlex.join(arguments)}\n{result.output}"


def briefly(evaluate, configs, data=None, **options):
    fewer = {"runs": 5, "samples": 20_000} if data is None else {}
    return evaluate(configs, data, **options | fewer)


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """An empty folder, jobs that end soon, and a registry that forgets the page's plugins."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fdi, "Watch", partial(fdi.Watch, once=True))
    monkeypatch.setattr(fdi, "evaluate", partial(briefly, fdi.evaluate))
    registry = default_registry()
    for table in ("_classes", "_waiting"):
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))


def with_speed(page):
    return pytest.param(page, marks=() if Path(page).stem in QUICK else pytest.mark.services)


@pytest.mark.usefixtures("sandbox")
@pytest.mark.filterwarnings("ignore:.* healthy rows cannot confirm:fdi.FdiWarning")
@pytest.mark.parametrize("page", [with_speed(page) for page in PAGES if blocks(page)])
def test_the_page_runs(page):
    names, base = prelude(page), TANK
    for block in blocks(page):
        if block.marker == "not run":
            continue
        if block.marker == "file":
            with open(block.argument, "a", encoding="utf-8") as file:
                print(block.text, file=file)
        elif block.language == "python":
            # Padded, so that a traceback shows the page's own lines.
            exec(compile("\n" * block.line + block.text, ROOT / page, "exec"), names)
        elif block.language == "toml" and "project" not in (values := tomllib.loads(block.text)):
            config = merged(values, base)
            fdi.load(config)
            base = config if config is values else base
        elif block.language == "sh":
            for arguments in commands(block.text):
                run_command(arguments)


@pytest.mark.parametrize("page", PAGES)
def test_every_block_parses_and_every_flag_exists(page):
    parsers = {"python": ast.parse, "toml": tomllib.loads, "json": json.loads, "text": str}
    assert 2 * len(blocks(page)) == read(page).count("```"), "a block is indented or unclosed"
    for block in blocks(page):
        if block.language == "sh":
            for arguments in commands(block.text):
                check_flags(arguments)
        else:
            parsers[block.language](block.text)
    for name, rest in re.findall(r"`fdi ([a-z][\w-]*)([^`]*)`", read(page)):
        flags = {flag for option in main.commands[name].params for flag in option.opts}
        assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= flags | {"--help"}


def test_few_blocks_are_not_run():
    assert sum(block.marker == "not run" for page in PAGES for block in blocks(page)) <= 5


def test_the_systemd_unit_uses_flags_that_exist():
    [arguments] = commands(read("examples/fdi-watch.service"))
    check_flags(arguments)


def test_every_example_is_named_by_a_test():
    tests = [path for path in ROOT.glob("tests/**/test_*.py") if path.name != "test_docs.py"]
    text = "".join(path.read_text(encoding="utf-8") for path in tests)
    examples = [*ROOT.glob("examples/[!_.]*"), *ROOT.glob("examples/papers/*.py")]
    unnamed = {path.name for path in examples if path.stem not in text}
    assert unnamed <= {"fdi-watch.service"}
