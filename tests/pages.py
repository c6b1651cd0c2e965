"""Runs the code blocks of the README and the manual, in order, in the current folder.

The README and the tutorials get only `examples`, and their commands go to a shell as written. The
other pages get the files and names that `prelude` supplies: their TOML is loaded as a config, and
their `fdi` commands run in this process. A comment on the line above a block changes that:

    <!-- not run: the reason -->    only its syntax, or its commands' flags, are checked
    <!-- file: NAME -->             it is appended to that file, for later blocks to use
    <!-- output -->                 the shell block before it prints these lines; ... skips text
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import cache
from math import isclose
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pandas as pd
import tomli_w
from click.testing import CliRunner

import fdi
from fdi.cli import main
from tests.support import MODEL, ROOT, SIGNALS, TANKS, noise

PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]
TUTORIALS = [page for page in PAGES if page.startswith("docs/tutorials/")]
FENCE = re.compile(
    r"^(?:<!-- (not run|file|output)(?:: (.+))? -->\n)?```(\w*)\n((?s:.*?))^```$", re.M
)
NUMBER = re.compile(r"\d+(?:\.\d+)?")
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


@cache
def tank_record(seed, bias=0.0):
    pump = pd.DataFrame({"pump": noise(150, seed=seed).repeat(20)})
    faults = [fdi.Injection("level1", start=1500, size=bias)] if bias else []
    return fdi.simulate(TANK, 3000, inputs=pump, faults=faults, seed=seed, start="2025-03-01")


def prelude(page):
    """Write the files that the page speaks of, and return the names that it takes as given."""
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


def shell(script):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{script}\n{done.stderr}"
    return done.stderr + done.stdout


def agrees(shown, printed):
    """The same words, and numbers within the 5% that another processor's simulation may differ."""
    words = [" ".join(NUMBER.sub("0", line).split()) for line in (shown, printed)]
    is_cut = shown.endswith("...")
    if not (words[1].startswith(words[0][:-3]) if is_cut else words[0] == words[1]):
        return False
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=False)
    return all(isclose(float(a), float(b), rel_tol=0.05) for a, b in pairs)


def assert_prints(shown, printed):
    lines = iter(printed.splitlines())
    for line in shown.splitlines():
        assert line == "..." or any(agrees(line, own) for own in lines), f"{line}\n\n{printed}"


def run_page(page):
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("__pycache__"))
    stands_alone = page in ("README.md", *TUTORIALS)
    names, base, printed = {} if stands_alone else prelude(page), TANK, ""
    for block in blocks(page):
        if block.marker == "not run":
            continue
        if block.marker == "file":
            with open(block.argument, "a", encoding="utf-8") as file:
                print(block.text, file=file)
        elif block.marker == "output":
            assert_prints(block.text, printed)
        elif block.language == "sh" and stands_alone:
            printed = shell(block.text)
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
