import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from fdi.cli import main
from tests.report import plants


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.json").write_text(json.dumps(plants.config(diagnosis="glr_bank")))
    frame = plants.readings().rename_axis("time")
    frame[:100].to_csv("1.csv")  # no events in the first piece
    frame[100:].to_csv("2.csv")


def run(*options):
    arguments = ["run", "c.json", "1.csv", "2.csv", *options]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_run_streams_its_events_trace_and_report(suffix):
    done = run("--events", f"e.{suffix}", "--trace", f"t.{suffix}", "--report", "r.html")
    assert done.exit_code == 0
    read, whole = getattr(pd, f"read_{suffix}"), plants.result()
    events, trace = read(f"e.{suffix}"), read(f"t.{suffix}")
    assert list(events["type"]) == [event.type for event in whole.events]
    assert list(pd.to_datetime(events["time"])) == [event.time for event in whole.events]
    assert list(events["fault"].dropna()) == [d.candidates[0].fault for d in whole.diagnoses]
    assert list(pd.to_datetime(trace["time"])) == list(whole.trace.index)
    np.testing.assert_allclose(trace["m.statistic"], whole.trace["m.statistic"], atol=1e-9)
    assert "<h1>2 alarm episodes" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("target", "cause"),
    [("2.csv", "already reads"), ("t.xls", ".csv or .parquet"), ("no/t.csv", "folder")],
)
def test_a_bad_target_is_refused_before_the_work(target, cause):
    done = run("--trace", target)
    assert (done.exit_code, done.stdout) == (2, "")
    assert cause in done.stderr


def test_a_spreadsheet_sees_no_formula_and_parquet_keeps_the_name():
    result = plants.result(["=1+1", "x;@y"], "Europe/Berlin")
    result.save_events("e.csv")
    result.save_events("e.parquet")
    assert set(pd.read_csv("e.csv")["fault"].dropna()) == {"'=1+1", "x;'@y"}
    assert set(pd.read_parquet("e.parquet")["fault"].dropna()) == {"=1+1", "x;@y"}
    assert pd.read_parquet("e.parquet")["time"][0] == result.events[0].time
