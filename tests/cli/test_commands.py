import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from fdi.cli import main
from fdi.io import ReadOptions
from tests.support import MODEL, ROOT, tank

CONFIG = tank({"kind": "glr", "threshold": 12}, diagnosis="glr_bank")


def fdi(*arguments, stdin=None):
    return CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tank.json").write_text(json.dumps(CONFIG))
    fdi(
        "simulate",
        "tank.json",
        "-n",
        "400",
        "--fault",
        "level1@200=2",
        "--start",
        "2024-01-01",
        "-o",
        "bad.csv",
    )


def test_run_prints_events_for_people_or_as_json_lines():
    readable = fdi("run", "tank.json", "bad.csv")
    assert readable.exit_code == 0
    assert "began at 2024-01-01 00:03:20" in readable.stdout
    assert "most likely level1, a bias of +" in readable.stdout
    piped = fdi(
        "run", "tank.json", "-", "--json", "--fail-on-alarm", stdin=Path("bad.csv").read_bytes()
    )
    assert piped.exit_code == 1
    assert [json.loads(line)["type"] for line in piped.stdout.splitlines()] == [
        "alarm",
        "diagnosis",
    ]


def test_from_healthy_data_alone():
    for name, seed in (("healthy.csv", "1"), ("more.csv", "2")):
        fdi(
            "simulate",
            "tank.json",
            "-n",
            "2000",
            "--seed",
            seed,
            "--start",
            "2024-01-01",
            "-o",
            name,
        )
    fitted = fdi(
        "fit", "healthy.csv", "--inputs", "pump", "--false-alarm-every", "2min", "-o", "a.json"
    )
    assert (fitted.exit_code, fitted.stdout) == (0, "")
    calibrated = fdi("calibrate", "a.json", "more.csv", "--false-alarm-every", "1h", "-o", "b.toml")
    assert "warning: 2,000 healthy rows cannot confirm" in calibrated.stderr
    assert "most likely level1" in fdi("run", "b.toml", "bad.csv").stdout


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": MODEL | {"A": [[1]]}}, "model.B: must be 1×1"),
        ({"model": MODEL | {"kind": "nope"}}, "unknown model kind"),
        ({"colour": 1}, "colour: unknown key"),
        ({"model": MODEL | {"R": [[1, 0], [0, -1]]}}, "positive semi-definite"),
        ({"model": MODEL | {"A": [[0, 0], [0, 1]], "C": [[1, 0], [1, 0]]}}, "not detectable"),
        ({"signals": {"inputs": ["pump"], "outputs": ["level1", "depth"]}}, "no column 'depth'"),
    ],
)
def test_a_bad_config_is_one_line_and_exit_2(changes, message):
    Path("tank.json").write_text(json.dumps(CONFIG | changes))
    result = fdi("run", "tank.json", "bad.csv")
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, result.stdout, message in line) == (2, "", True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "tank.json", "absent.csv"], "absent.csv"),
        (["fit", "bad.csv", "-o", "bad.csv"], "must end in"),
        (["fit", "bad.csv", "-o", "no/where.json"], "folder does not exist"),
        (["simulate", "tank.json", "--fault", "level1=big"], "should look like"),
        (["plugins", "grl"], "did you mean 'glr'"),
    ],
)
def test_other_bad_input(arguments, message):
    result = fdi(*arguments)
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_plugins_and_schema():
    assert "page_hinkley" in fdi("plugins").stdout
    assert 'sides = "both"' in fdi("plugins", "page_hinkley").stdout
    assert "monitors" in json.loads(fdi("schema").stdout)["properties"]


def test_every_reading_option_is_a_flag():
    assert {parameter.name for parameter in main.commands["run"].params} >= set(
        ReadOptions.model_fields
    )


def test_help_loads_nothing_heavy():
    script = "import sys, fdi.cli; print({'numba', 'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.services
def test_the_worked_plant_names_both_faults():
    printed = subprocess.check_output([sys.executable, ROOT / "examples" / "tanks.py"], text=True)
    assert "most likely level1 bias" in printed
    assert "most likely pump2 error" in printed
    assert printed.count(" alarm ") == 2
