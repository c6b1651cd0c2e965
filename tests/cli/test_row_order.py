import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from fdi.cli import main

MONITORS = [{"name": "m", "decision": {"kind": "chi2", "threshold": 30}}]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    configure()


def configure(**signals):
    config = {"signals": {"outputs": ["a"], **signals}, "monitors": MONITORS}
    Path("c.json").write_text(json.dumps(config))


def table(times):
    return "time,a\n" + "".join(f"{t},{9 * (t == 20)}\n" for t in times)


def run(text, *options):
    Path("a.csv").write_text(text)
    return CliRunner().invoke(main, ["run", "c.json", "a.csv", *options], catch_exceptions=False)


def test_a_newest_first_file_gives_the_same_alarm():
    backward = run(table(range(30)[::-1]))
    assert backward.stdout == run(table(range(30))).stdout
    assert "30 samples, 1 alarm" in backward.stderr
    assert "skipped" not in backward.stderr


@pytest.mark.services
def test_a_newest_first_pipe_is_refused():
    command = [sys.executable, "-c", "from fdi.cli import main; main()", "run", "c.json", "-"]
    done = subprocess.run(command, input=table(range(30)[::-1]), capture_output=True, text=True)
    assert done.returncode == 2
    assert "newest row comes first" in done.stderr


def test_skipped_rows_are_counted():
    text = table([0, 1, 1, 2, 3, 1, 4, 4, 5])
    assert "skipped 3 of 9 rows" in run(text).stderr
    configure(out_of_order="keep")
    assert "skipped" not in run(text).stderr


def test_skipped_rows_are_counted_for_each_asset_apart():
    text = "time,unit,a\n0,p,0\n0,q,0\n1,p,0\n1,q,0\n1,q,0\n"
    assert "skipped 1 of 5 rows" in run(text, "--by", "unit").stderr
