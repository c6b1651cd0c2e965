import runpy
from itertools import combinations

import numpy as np
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from tests.support import MODEL, ROOT, SIGNALS, TANKS, of_type

pytestmark = pytest.mark.services

HOIST = ROOT / "examples" / "redundant_sensors.toml"
TANK = {"signals": SIGNALS, "model": MODEL}
GLR = {"kind": "glr", "threshold": 25.0}


def yuan(units=(1, 1, 1, 1), speed=1.0):
    A = np.array([[-1, 1, 0, 0], [1, -2, 1, 0], [0, 1, -2, 1], [0, 0, 1, -2]])
    faults = np.hstack([np.eye(4), np.eye(4) - np.eye(4, k=-1)])
    T = np.diag(units)
    model = {
        "continuous": True,
        "A": speed * T @ A / units,
        "B": T[:, :1],
        "C": np.eye(4)[[0, 2, 3]] / units,
        "Q": 1e-4 * speed * T @ T,
        "R": 1e-4 * np.eye(3),
    }
    faults = [{"name": f"f{i + 1}", "state": state} for i, state in enumerate((T @ faults).T)]
    return {"signals": {"period": 0.1 / speed}, "model": model, "faults": faults}


def table_of(config):
    return config.monitors[0].diagnosis.options["table"]


@pytest.mark.parametrize(
    ("units", "speed"), [((1, 1, 1, 1), 1.0), ((1e3, 1, 1e-3, 1), 1e-4), ((1e6,) * 4, 1e3)]
)
def test_yuans_model_has_18_signatures_and_12_strong_ones(units, speed):
    config = yuan(units, speed)
    assert len(fdi.achievable_signatures(config)) == 18
    assert len(fdi.achievable_signatures(config, frequencies=[0, speed])) == 12


@pytest.mark.parametrize("seed", range(5))
def test_signatures_agree_with_the_ranks_of_the_transfer_matrix(seed):
    rng = np.random.default_rng(seed)
    A = 0.2 * rng.uniform(size=(4, 4)) * (rng.random((4, 4)) < 0.4)
    C, places = np.eye(4)[:3], np.eye(7)[rng.permutation(7)[:6]]
    faults = [{"state": place[:4], "output": place[4:]} for place in places]
    config = {"model": {"A": A, "C": C, "Q": np.eye(4), "R": np.eye(3)}, "faults": faults}
    G = C @ np.linalg.solve((0.3 + 0.4j) * np.eye(4) - A, places.T[:4]) + places.T[4:]

    def rank(columns):
        return np.linalg.matrix_rank(G[:, columns], tol=1e-10) if columns else 0

    subsets = [list(blind) for size in range(4) for blind in combinations(range(6), size)]
    expected = {tuple(rank([*blind, i]) > rank(blind) for i in range(6)) for blind in subsets}
    found = set(map(tuple, fdi.achievable_signatures(config).to_numpy()))
    assert found == expected - {(False,) * 6}


def test_a_zero_hides_a_fault_at_its_own_frequency_alone():
    # The fault reaches the sensor through 1 + z⁻², which is zero at a quarter of the sampling rate.
    model = {"A": [[0, 0], [1, 0]], "C": [[0, 1]], "Q": np.eye(2), "R": [[1]]}
    faults = [{"state": [1, 0], "output": [1]}]
    config = {"signals": {"period": 2}, "model": model, "faults": faults}
    assert len(fdi.achievable_signatures(config, frequencies=[0, 1])) == 1
    assert fdi.achievable_signatures(config, frequencies=[np.pi / 4]).empty


def test_a_disturbance_is_in_no_signature():
    assert fdi.achievable_signatures(TANK, disturbances=["pump"]).to_dict("records") == [
        {"level1": True, "level2": True}
    ]


@pytest.mark.parametrize("residual", ["unknown_input", {"kind": "parity", "order": 8}])
def test_the_bank_fires_as_its_table_says_and_names_each_fault(residual):
    config = fdi.design_bank(TANKS, residual=residual, decision=GLR)
    detector = fdi.load(config)
    for fault, monitors in table_of(config).items():
        detector.reset()
        data = fdi.simulate(detector, 300, faults=[fdi.Injection(fault, 100, size=50.0)])
        events = detector.run(data).events
        assert {event.monitor for event in of_type(events, "alarm")} == set(monitors)
        (named,) = of_type(events, "diagnosis")[-1].candidates
        assert (named.fault, named.probability, named.size) == (fault, 1.0, None)


def test_faults_that_act_alike_tie():
    config = fdi.design_bank(yuan(), decision=GLR)
    data = fdi.simulate(config, 300, faults=[fdi.Injection("f8", 100, size=50.0)])
    last = of_type(fdi.load(config).run(data).events, "diagnosis")[-1]
    assert {c.fault: c.probability for c in last.candidates} == {"f4": 0.5, "f8": 0.5}


def test_monitors_can_be_chosen():
    config = fdi.design_bank(TANK, blind_to=[[], ["pump"]], decision=GLR)
    both = ["any fault", "without pump"]
    assert table_of(config) == {"level1": both, "level2": both, "pump": ["any fault"]}
    assert fdi.load(config).run(fdi.simulate(config, 500)).events == []


def test_a_fault_that_a_disturbance_hides_is_warned_of():
    faults = [{"sensor": "level2"}, {"actuator": "pump"}, {"name": "inflow", "state": [1, 0]}]
    with pytest.warns(fdi.FdiWarning, match="can see pump"):
        config = fdi.design_bank(TANK | {"faults": faults}, disturbances=["inflow"])
    assert table_of(config) == {"level2": ["any fault"], "pump": []}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbances": ["pmup"]}, "disturbances: there is no fault 'pmup'"),
        ({"disturbances": ["level1", "level2"]}, "no residual can see"),
        ({"blind_to": [["level1", "level2"]]}, r"blind_to\[0\]"),
        ({"residual": {"kind": "parity", "sensors": ["level1"]}}, "residual.sensors"),
        ({"residual": "kalman"}, "residual"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.design_bank(TANK, **options)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_the_command_saves_a_bank_that_loads(tmp_path, suffix):
    out = tmp_path / f"bank.{suffix}"
    result = CliRunner().invoke(main, ["bank", str(HOIST), "--disturbance", "load", "-o", str(out)])
    assert result.exit_code == 0, result.output
    assert "encoder_a: without encoder_b; without tachometer\n" in result.output
    assert fdi.load(out).config == fdi.load(fdi.design_bank(HOIST, disturbances=["load"])).config


def test_the_example_names_both_faults_and_ignores_the_load(capsys):
    runpy.run_path(str(HOIST.with_suffix(".py")))
    events = capsys.readouterr().out.split("\n\n")[1].splitlines()
    assert {line[11:16] for line in events if " alarm " in line} == {"10:15", "10:40"}
    last = {line[11:16]: line for line in events if " diagnosis " in line}
    assert "most likely tachometer (probability over 99%)" in last["10:15"]
    assert "most likely encoder_b (probability over 99%)" in last["10:40"]
