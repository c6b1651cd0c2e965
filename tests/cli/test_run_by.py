import json
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from fdi.cli import main
from tests.fleets import CONFIG, OTHER, histories, interleaved, run_alone

TABLES = dict(zip(["007", "7", "pump b"], histories().values(), strict=True))


def run(*arguments):
    return CliRunner().invoke(main, ["run", *arguments], catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tank.json").write_text(json.dumps(CONFIG))
    interleaved(TABLES).to_csv("fleet.csv")


def outline(result, name):
    events = map(json.loads, result.stdout.splitlines())
    return [(e["type"], e["index"], e["time"]) for e in events if e["detector"] == name]


def expected(name, config=CONFIG):
    return [(e.type, e.index, e.time.isoformat()) for e in run_alone(name, TABLES[name], config)]


def test_each_asset_has_the_events_of_a_run_of_its_own():
    result = run("tank.json", "fleet.csv", "--by", "asset", "--json", "--events", "events.csv")
    assert result.exit_code == 0
    for name in TABLES:
        assert outline(result, name) == expected(name)
    assert "3 assets, 900 samples, 3 alarms" in result.stderr
    written = pd.read_csv("events.csv", dtype=str)["detector"].tolist()
    assert written == [json.loads(line)["detector"] for line in result.stdout.splitlines()]


def test_lines_for_people_begin_with_the_asset():
    result = run("tank.json", "fleet.csv", "--by", "asset", "--fail-on-alarm")
    assert result.exit_code == 1
    assert {line.split("  ")[0] for line in result.stdout.splitlines()} == set(TABLES)


def test_a_folder_gives_each_asset_its_config():
    Path("configs").mkdir()
    Path("configs/007.json").write_text(json.dumps(CONFIG))
    Path("configs/7.json").write_text(json.dumps(OTHER))
    result = run("configs", "fleet.csv", "--by", "asset", "--json")
    assert outline(result, "007") == expected("007")
    assert outline(result, "7") == expected("7", OTHER)
    assert outline(result, "pump b") == [("failure", 0, None)]
    assert "1 failure" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [(["--by", "aset"], "'asset'"), (["--by", "asset", "--trace", "t.csv"], "for one asset")],
)
def test_bad_options_exit_with_2(arguments, reason):
    result = run("tank.json", "fleet.csv", *arguments)
    assert result.exit_code == 2
    assert reason in result.stderr
