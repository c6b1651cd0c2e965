import json
import select
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from fdi.cli import main
from fdi.io.formats import text


def fdi(*arguments):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("batch", [64, 1 << 20])
def test_inspect_finds_gaps_resolution_and_frozen_stretches(monkeypatch, batch):
    monkeypatch.setattr(text, "FIRST_BATCH", batch)
    monkeypatch.setattr(text, "BATCH", batch)
    flow = np.arange(200) % 7 * 0.25
    flow[20:23] = flow[30:42] = np.nan
    flow[100:160] = 9
    times = pd.date_range("2024-03-14", periods=201, freq="min", name="time").delete(190)
    pd.DataFrame({"flow": flow}, times).to_csv("a.csv", sep=";", decimal=",")

    found = json.loads(fdi("inspect", "a.csv", "--json").stdout)

    assert (found["files"][0]["delimiter"], found["files"][0]["decimal"]) == (";", ",")
    assert (found["rows"], found["times"]["period"], found["times"]["gaps"]) == (200, 60, 1)
    tag = found["tags"]["flow"]
    assert (tag["missing"], tag["resolution"]) == (15, 0.25)
    assert tag["gaps"] == {"count": 2, "longest": 12, "longest_from": "2024-03-14T00:30:00"}
    assert tag["frozen"] == {"count": 1, "longest": 60, "longest_from": "2024-03-14T01:40:00"}
    assert "1 (longest 60 from 2024-03-14T01:40:00)" in fdi("inspect", "a.csv").stdout


def historian(path, seed, rows, bias_from=None):
    """Two tags every 10 s or so at times of their own, one every minute, one tag after another."""
    rng, parts = np.random.default_rng(seed), []
    for tag, step, lag in (("flow", 10, 2), ("level", 10, 6), ("temp", 60, 4)):
        seconds = np.arange(0, 10 * rows, step)
        values = 5 + rng.normal(size=len(seconds))
        if tag == "level" and bias_from:
            values[bias_from:] += 5
        times = pd.Timestamp("2024-03-14") + pd.to_timedelta(
            seconds + lag + rng.uniform(0, 0.3, len(seconds)), "s"
        )
        parts.append(pd.DataFrame({"Tag": tag, "Time": times, "Value": values, "Quality": "Good"}))
    pd.concat(parts).to_csv(path, index=False)


def test_inspect_says_which_of_a_detectors_signals_a_file_lacks():
    signals = {"outputs": ["level1", "level2", "flow"]}
    monitor = {"residual": {"kind": "raw", "mean": [0] * 3, "std": [1] * 3}, "decision": "chi2"}
    config = {"signals": signals, "monitors": [monitor], "false_alarm_every": 1000}
    Path("tank.json").write_text(json.dumps(config))
    Path("lacking.csv").write_text("LEVEL1,lvl2\n1,2\n3,4\n")
    Path("whole.csv").write_text("LEVEL1,level2,flow\n1,2,3\n3,4,5\n")

    lacking, whole = (
        fdi("inspect", name, "--config", "tank.json").stdout
        for name in ("lacking.csv", "whole.csv")
    )

    assert (
        "no column 'level2'; did you mean 'lvl2'? (choices: lvl2). They also lack 'flow'" in lacking
    )
    assert "refuse" not in whole


def test_two_historian_exports_need_no_cleaning():
    historian("healthy.csv", 0, 3000)
    historian("bad.csv", 1, 600, bias_from=400)
    fdi("fit", "healthy.csv", "-o", "d.json")
    result = fdi("run", "d.json", "bad.csv", "--json")
    alarms = [e for e in map(json.loads, result.stdout.splitlines()) if e["type"] == "alarm"]
    assert "lined up every 10 s" in result.stderr
    assert 400 <= alarms[0]["index"] <= 405


@pytest.mark.skipif(sys.platform == "win32", reason="select needs sockets there")
@pytest.mark.services
def test_a_pipe_gives_events_before_it_ends():
    monitor = {"residual": {"kind": "raw", "mean": [0], "std": [1]}}
    monitor["decision"] = {"kind": "chi2", "threshold": 25}
    Path("c.json").write_text(json.dumps({"signals": {"outputs": ["a"]}, "monitors": [monitor]}))
    command = [sys.executable, "-m", "fdi", "run", "c.json", "-", "--json"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as run:

        def answer(content):
            run.stdin.write(content.encode())
            assert select.select([run.stdout], [], [], 100)[0]
            return json.loads(run.stdout.readline())

        rows = "".join(f"2024-03-14 06:00:0{i},{9 * (i == 5)},auto\n" for i in range(6))
        assert answer(f"time,a,mode\n{rows}2024-03-14 06:00:06,B")["index"] == 5
        assert answer("ad,auto\n")["problem"] == "missing"
    assert run.returncode == 0


def test_inspect_does_not_take_floating_point_noise_for_the_resolution():
    Path("a.csv").write_text(f"level\n0.1\n0.3\n{0.1 + 0.2!r}\n0.4\n")
    assert (
        json.loads(fdi("inspect", "a.csv", "--json").stdout)["tags"]["level"]["resolution"] == 0.1
    )
