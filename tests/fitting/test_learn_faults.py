import numpy as np
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from tests.support import MODEL, assert_cuts_do_not_matter, noise, of_type, tank

CHANGES = {"leak": {"A": [[0.3, 0], [0.1, 0.9]]}, "noisy": {"R": [[0.04, 0], [0, 0.6]]}}
CONFIG = tank({"kind": "chi2", "window": 10, "threshold": 60})


def record(change=None, length=500, seed=0):
    model = MODEL | CHANGES.get(change, {})
    return fdi.simulate(tank(model=model), length, inputs=5 * noise(length, 1), seed=seed)


@pytest.mark.parametrize("fault", CHANGES)
def test_learned_faults_are_named_after_saving(fault, tmp_path):
    detector = fdi.learn_faults(CONFIG, {name: record(name) for name in CHANGES})
    detector.save(tmp_path / "known.toml")
    data = np.vstack([record(None, 100, seed=1), record(fault, 150, seed=2)])
    data[[30, 180], 1] = np.nan
    result = assert_cuts_do_not_matter(tmp_path / "known.toml", data, [1, 110])
    assert of_type(result.events, "diagnosis")[-1].candidates[0].fault == fault


def test_a_second_lesson_adds_models_and_replaces_namesakes():
    first = fdi.learn_faults(CONFIG, {"a": record("leak"), "b": record("leak")})
    second = fdi.learn_faults(first, {"b": record("noisy"), "c": record()})
    means = second.run(record("noisy", seed=3)).trace.filter(like="posterior").mean()
    assert [name.split(".")[-1] for name in means.index] == ["nominal", "a", "b", "c"]
    assert means["m.posterior.b"] > 0.9


def test_the_command_adds_a_monitor_given_healthy_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fdi.load(CONFIG | {"false_alarm_every": 300}).save("tank.json")
    for name in (*CHANGES, "healthy"):
        record(name, 1000).to_csv(f"{name}.csv", index=False)
    command = "learn-faults tank.json leak.csv loose=noisy.csv --healthy healthy.csv -o out.json"
    outcome = CliRunner().invoke(main, command.split())
    assert outcome.exit_code == 0, outcome.output
    events = fdi.load("out.json").run(record("noisy", seed=4)).events
    (verdict,) = of_type(events, "diagnosis")
    assert (verdict.monitor, verdict.candidates[0].fault) == ("posterior", "loose")


@pytest.mark.parametrize(
    ("recordings", "message"),
    [
        ({}, "needs recordings"),
        ({"a": noise(5, 3)}, "'a' needs at least"),
        ({"a": noise(50, 2)}, "recording 'a'"),
        ({"a": noise(50, 3) * [1, 1, np.nan]}, "recording 'a'.*level2"),
    ],
)
def test_bad_recordings_are_refused(recordings, message):
    with pytest.raises(fdi.DataError, match=message):
        fdi.learn_faults(CONFIG, recordings)
