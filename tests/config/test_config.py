import json
import tomllib

import jsonschema
import numpy as np
import pytest

import fdi
from fdi.config.schema import json_schema
from fdi.registry import ROLES
from tests.support import MODEL, SIGNALS, TANKS, assert_same_events, plain, tank

GLR = {"kind": "glr", "threshold": 9}


def with_model(**changes):
    return tank(model=MODEL | changes)


def with_fault(**fault):
    return tank(config={"faults": [fault]})


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (with_model(C=[[1, 0, 0]]), r"^model\.C: must be 2×2 \(outputs × states\), but is 1×3"),
        (with_model(B=[0.1, 0]), r"^model\.B: must be a list of rows"),
        (with_model(A=[[1, 0], [1]]), r"^model\.A: rows differ in length"),
        (with_model(A=[[1, "x"], [1, 0]]), r"^model\.A\[0\]\[1\]: should be a valid number"),
        (with_model(A=[[1, np.nan], [1, 0]]), r"^model\.A\[0\]\[1\]: should be a finite"),
        (with_model(Q=[[1, 2], [2, 1]]), r"^model\.Q: .*positive semi-definite.*-1"),
        (with_model(Q=[[1e-12, 0], [0, -1e-14]]), r"^model\.Q: .*positive semi-definite"),
        (with_model(R=[[1, 0.5], [0, 1]]), r"^model\.R: .*symmetric"),
        (with_model(R=None), r"^model\.R: is required"),
        (with_model(S=np.eye(2)), r"^model\.S: is too large"),
        (with_model(y0=[1]), r"^model\.y0: needs one number for each output \(2\)"),
        (
            with_model(A=[[0.5, 0], [0, 1.1]], C=[[1, 0], [1, 0]]),
            r"^model: is not detectable.*1\.1",
        ),
        (with_model(C=[[1, 1], [1, 1]], R=np.zeros((2, 2))), r"^model: .*singular.*rows 1, 2"),
        (with_model(continous=True), r"^model\.continous: unknown key; did you mean 'continuous'"),
        (with_model(kind="statespace"), r"^model\.kind: .*did you mean 'state_space'"),
        (tank({"kind": "cusum2"}), r"^monitors\[0\]\.decision\.kind: unknown decision kind"),
        (tank({"kind": "glr", "windw": 5}), r"^monitors\[0\]\.decision\.windw: .*'window'"),
        (tank({"kind": "glr", "treshold": 5}), r"treshold: unknown key; did you mean 'threshold'"),
        (tank({"kind": "glr", "window": 0}), r"\.window: should be greater than or equal to 1"),
        (tank({"kind": "page_hinkley", "sides": "upp"}), r"\.sides: .*'both', 'up' or 'down'"),
        (tank({"kind": "chi2", "threshold": True}), r"\.threshold: must be a number"),
        (tank({"kind": "chi2", "threshold": "outo"}), r"\.threshold\.kind: .*mean 'auto'"),
        (tank({"window": 3}), r"^monitors\[0\]\.decision\.kind: is required"),
        (tank(after_alarm="stop"), r"^monitors\[0\]\.after_alarm: .*'hold'"),
        (tank(config={"monitor": []}), r"^monitor: unknown key; did you mean 'monitors'"),
        (tank(config={"false_alarm_every": "30 parsecs"}), r"^false_alarm_every: .*not a duration"),
        (tank(config={"false_alarm_every": -5}), r"^false_alarm_every: .*greater than 0"),
        (plain(GLR, config={"false_alarm_every": "30d"}), r"^false_alarm_every: .*signals\.period"),
        (tank(config={"signals": SIGNALS | {"inputs": ["level1"]}}), r"'level1' is used 2 times"),
        (tank(config={"format": 99}), "newer fdi"),
        (with_fault(sensor="level3"), r"^faults\[0\]\.sensor: 'level3' is not an output"),
        (with_fault(sensor="level1", actuator="pump"), r"^faults\[0\]: needs exactly one"),
        (with_fault(state=[1]), r"^faults\[0\]\.state: needs one number for each state"),
        (plain(GLR, residual="kalman"), r"^model: is missing, and a monitor needs it"),
        (plain(GLR, residual={"kind": "raw", "std": 0}), r"\.residual\.std: must be greater"),
        ({"monitors": [{"decision": GLR}]}, r"^signals\.outputs: is required"),
    ],
)
def test_a_bad_config_names_the_key_and_the_cause(config, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(config)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", b"name = ", r"a\.toml is not valid TOML"),
        ("a.json", b'{"name": "a", "name": "b"}', "'name' is given twice"),
        ("a.yaml", b"name: a\nname: b", "'name' is given twice"),
        ("a.yaml", b"name: !!python/name:os.getcwd", "not valid YAML"),
        ("a.yaml", b"", "holds no config"),
        ("a.json", b"[" * 100_000, "nested too deeply"),
        ("a.toml", b'\nname = "\xe9"', "line 2 is not UTF-8"),
        ("a.ini", b"", r"must end in \.toml"),
        ("a.toml", None, "No such file"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(tmp_path / name)


@pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_detector_loads_whole(tmp_path, suffix, encoding):
    config = tank(
        {"kind": "page_hinkley"},
        diagnosis="glr_bank",
        config={"name": "1e3", "false_alarm_every": "1h"},
    )
    detector, path = fdi.load(config), tmp_path / f"tank.{suffix}"
    detector.save(path)
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    again = fdi.load(path)
    assert again.config == detector.config
    data = fdi.simulate(config, 200, faults=[fdi.Injection("level1", 100, size=1)])
    assert_same_events(again.run(data).events, detector.run(data).events)
    again.restore(detector.snapshot())


def test_yaml_reads_exponents_as_numbers(tmp_path):
    text = "model: {A: 0.5, C: 1, R: 1e-3}\nmonitors: [{decision: chi2}]"
    (tmp_path / "a.yml").write_text(text)
    assert fdi.load(tmp_path / "a.yml").plant.system.R == [[0.001]]


def test_names_may_be_left_out():
    config = {
        "model": MODEL,
        "faults": [{"sensor": "y1"}, {"output": [1, 1]}],
        "monitors": [{"decision": GLR}, {"decision": GLR}],
    }
    detector = fdi.load(fdi.DetectorConfig.parse(config))
    assert detector.signals == ("u1", "y1", "y2")
    assert list(detector.calibration) == ["glr", "glr_2"]
    assert [(f.name, f.size) for f in detector.plant.faults] == [("y1", None), ("fault", 1)]


@pytest.mark.parametrize(
    ("text", "samples"), [("30d", 2_592_000), ("1h 30min", 5400), ("500", 500)]
)
def test_durations(text, samples):
    assert fdi.load(tank(config={"false_alarm_every": text})).config.budget == samples


def test_the_schema_accepts_good_configs_and_not_bad_ones():
    validator = jsonschema.Draft202012Validator(json_schema(fdi.Registry()))
    saved = fdi.load(tank(GLR)).config.model_dump_json(exclude_none=True)
    for good in (tomllib.loads(TANKS.read_text("utf-8")), json.loads(saved)):
        validator.validate(good)
    assert not validator.is_valid(tank({"kind": "glr", "windw": 5}))


def test_every_option_of_every_plugin_is_described():
    registry = fdi.Registry(only=["builtin"])
    for plugin in (registry.find(role, kind) for role in ROLES for kind in registry.kinds(role)):
        assert plugin.__doc__
        for name, field in plugin.Options.model_fields.items():
            assert field.description, f"{plugin.kind}.{name}"
