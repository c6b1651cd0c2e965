import dataclasses
import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import ncx2

import fdi
from fdi.cli import main
from fdi.contracts import DecisionRule, ResidualGenerator
from tests.benchmarks.predicted_delays import detector_for, simulated_delays
from tests.support import MODEL, TANKS, noise, plain, tank

GLR = {"kind": "glr", "threshold": 10.0}
CHI2 = {"kind": "chi2", "window": 1, "threshold": 16.0}
INTEGRATOR = {
    "signals": {"inputs": ["flow"], "outputs": ["level"]},
    "model": {"A": [[1.0]], "B": [[1.0]], "C": [[1.0]], "Q": [[0.01]], "R": [[0.04]]},
}
HIDDEN_STATE = {
    "signals": {"outputs": ["y"]},
    "model": {"A": np.eye(2) / 2, "C": [[1.0, 0.0]], "Q": np.eye(2), "R": [[1.0]]},
    "faults": [{"name": "hidden", "state": [0, 1]}],
}


def quick(config, **options):
    return fdi.check(config, **{"runs": 40, "within": 20} | options)


def with_faults(*faults, rule=GLR, **monitor):
    return tank(rule, config={"faults": list(faults)}, **monitor)


def pairs(found):
    return {pair.faults: pair.separable for pair in found.inseparable}


@pytest.mark.parametrize(
    ("residual", "rule", "fault"),
    [
        ("kalman", GLR, {"sensor": "level1", "size": 0.4}),
        ("kalman", {"kind": "page_hinkley", "threshold": 8.0}, {"actuator": "pump", "size": -3}),
        ("luenberger", CHI2 | {"window": 10, "threshold": 60.0}, {"actuator": "pump", "size": 2}),
    ],
)
@pytest.mark.services
def test_delays_and_sizes_agree_with_end_to_end_runs(residual, rule, fault):
    detector = detector_for(residual, rule, fault)
    found = fdi.check(detector, within=20, probability=0.7, runs=200).fault("f")
    assert found.delay.samples == pytest.approx(simulated_delays(detector, 80, 400).mean(), rel=0.2)
    assert found.delay.seconds == found.delay.samples
    seen = np.isfinite(simulated_delays(detector, 80, 20, found.smallest_size)).mean()
    assert seen == pytest.approx(0.7, abs=3 * np.sqrt(0.21 / 80 + 0.21 / 200))


def test_a_memoryless_rule_has_its_textbook_delay_and_size():
    config = plain(CHI2, config={"faults": [{"sensor": "y0", "size": 3}]})
    found = fdi.check(config, within=5).fault("y0")
    assert abs(found.delay.samples - (1 / ncx2.sf(16, 1, 9) - 1)) < 4 * found.delay.standard_error
    assert 1 - ncx2.cdf(16, 1, found.smallest_size**2) ** 5 == pytest.approx(0.9, abs=0.05)
    assert found.delay.seconds is None


def test_added_noise_has_its_textbook_delay():
    config = plain(CHI2, config={"faults": [{"sensor": "y0", "size": 3, "profile": "noise"}]})
    delay = fdi.check(config, runs=200).fault("y0").delay
    assert abs(delay.samples - (1 / ncx2.sf(1.6, 1, 0) - 1)) < 4 * delay.standard_error


def test_a_sensor_bias_on_an_integrator_is_transient_only():
    found = quick(INTEGRATOR | {"monitors": [{"decision": GLR}]})
    assert [fault.verdict for fault in found.faults] == ["transient", "detectable"]
    assert found.fault("level").delay is None
    assert found.inseparable == ()
    with pytest.raises(KeyError, match="did you mean 'level'"):
        found.fault("levle")


def test_faults_along_one_direction_are_inseparable():
    found = quick(
        with_faults(
            {"name": "pump", "actuator": "pump"},
            {"name": "leak", "state": [-3, 0]},
            {"name": "drift", "actuator": "pump", "profile": "ramp"},
            {"name": "both", "output": [1, 1]},  # where the pump's error settles
            {"name": "bias", "sensor": "level2"},
            {"name": "near", "output": [0.01, 1]},
        )
    )
    assert pairs(found) == {
        ("pump", "leak"): "never",
        ("pump", "both"): "transient",
        ("leak", "both"): "transient",
        ("bias", "near"): "barely",
    }


def test_a_fault_that_only_comes_later_is_inseparable():
    delay_line = {"A": [[0, 1], [0, 0]], "C": [[1, 0]], "Q": np.eye(2), "R": [[1]]}
    faults = [{"name": "now", "sensor": "y0"}, {"name": "later", "state": [0, 2]}]
    found = quick(plain(GLR, config={"model": delay_line, "faults": faults}))
    assert pairs(found) == {("now", "later"): "never"}


def test_an_undetectable_fault_is_reported_though_loading_refuses_it(tmp_path):
    monitors = [{"decision": rule, "diagnosis": "glr_bank"} for rule in (GLR, CHI2)]
    with pytest.raises(fdi.ConfigError, match="leaves a trace"):
        fdi.load(HIDDEN_STATE | {"monitors": monitors})
    found = quick(HIDDEN_STATE | {"monitors": monitors})
    assert found.fault("hidden").verdict == "undetectable"
    assert "loading refuses" in str(found)
    path = tmp_path / "hidden.json"
    path.write_text(json.dumps(HIDDEN_STATE | {"monitors": monitors}, default=np.ndarray.tolist))
    assert CliRunner().invoke(main, ["check", str(path), "--runs", "40"]).exit_code == 0


def test_without_a_model_an_actuators_fault_is_unknown():
    found = quick(plain(CHI2, config={"signals": {"inputs": ["u"], "outputs": ["y"]}}))
    assert [fault.verdict for fault in found.faults] == ["detectable", "unknown"]


def test_other_refusals_are_still_bad_input():
    with pytest.raises(fdi.ConfigError, match=r"monitors\[0\].decision.fault"):
        quick(HIDDEN_STATE | {"monitors": [{"decision": {"kind": "llr", "fault": "typo"}}]})


def test_a_one_sided_rule_misses_the_other_side():
    rule = {"kind": "page_hinkley", "sides": "down", "threshold": 12.0}
    faults = [{"name": "up", "sensor": "y0", "size": 2}, {"name": "any", "sensor": "y0"}]
    found = quick(plain(rule, config={"faults": faults}))
    assert found.fault("up").verdict == "missed"
    assert found.fault("any").smallest_size < 0


def test_a_blind_monitors_false_alarms_do_not_make_a_fault_detectable():
    rule = {"kind": "page_hinkley", "sides": "down", "threshold": 4.0}
    faults = [{"name": "f", "sensor": "y1", "size": 2}]
    assert quick(plain(rule, 2, config={"faults": faults})).fault("f").verdict == "missed"


def test_frequent_false_alarms_are_not_taken_for_detections():
    (found,) = quick(plain(CHI2 | {"threshold": 6.0}), within=500).fault("y0").monitors
    assert found.smallest_size is None
    assert "false alarms" in found.note


class Change(ResidualGenerator):
    kind = "change"

    def setup(self):
        self.state.last = np.zeros(len(self.plant.outputs))

    def step(self, inputs, outputs):
        change, self.state.last = outputs - self.state.last, outputs
        return change


class Largest(DecisionRule):
    kind = "largest"

    def step(self, residual):
        return np.abs(residual).max()


@pytest.mark.parametrize("model", [MODEL, None])
def test_a_third_partys_stages_are_run_if_there_is_a_model(model):
    registry = fdi.Registry(only=["builtin"])
    registry.register(Change)
    registry.register(Largest)
    rule = {"kind": "largest", "threshold": 2.0}
    config = with_faults({"sensor": "level1", "size": 5}, rule=rule, residual="change", model=model)
    found = quick(config, registry=registry)
    (fault,) = found.faults
    assert found.inseparable is None
    if model:
        assert (fault.verdict, fault.delay.samples) == ("detectable", 0)
        assert 2 < fault.smallest_size < 2.8
    else:
        assert (fault.verdict, fault.delay, fault.smallest_size) == ("unknown", None, None)


def test_it_is_seeded_immutable_and_leaves_a_detector_alone():
    detector = fdi.load(plain(CHI2))
    detector.run(noise(30, 1))
    before, found = detector.snapshot(), quick(detector)
    assert detector.snapshot() == before
    assert found == quick(detector) != quick(detector, seed=1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.probability = 1


@pytest.mark.parametrize(
    "option",
    [{"within": "5min"}, {"within": "soon"}, {"within": 0.5}, {"probability": 1}, {"runs": 3}],
)
def test_a_bad_question_names_its_key(option):
    with pytest.raises(fdi.ConfigError, match=f"^{next(iter(option))}: "):
        quick(plain(CHI2), **option)


def test_the_command_prints_a_table_or_json():
    arguments = ["check", str(TANKS), "--within", "2min", "--runs", "40"]
    found = fdi.check(TANKS, within=24, runs=40)
    assert json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout) == found.to_dict()
    table = CliRunner().invoke(main, arguments)
    assert (table.exit_code, table.stdout) == (0, f"{found}\n")
    assert "within 24 samples (2 min) in 90% of runs" in table.stdout


@pytest.mark.services
def test_gain_and_stuck_faults_need_moving_inputs_to_be_judged():
    faults = [{"name": p, "actuator": "pump", "profile": p} for p in ("gain", "stuck")]
    faults.append({"sensor": "level1", "profile": "oscillation", "period": 9, "size": 1})
    config = tank({"kind": "glr", "threshold": 14}, config={"faults": faults})
    at_rest = fdi.check(config, runs=40)
    assert [own.verdict for own in at_rest.faults] == ["unknown", "unknown", "detectable"]
    assert "typical_inputs" in at_rest.faults[0].monitors[0].note
    small, large = (
        fdi.check(config | {"typical_inputs": {"pump": {"std": std, "hold": 10}}}, runs=40)
        for std in (3, 6)
    )
    assert {own.verdict for own in small.faults} == {"detectable"}
    assert small.fault("gain").smallest_size == pytest.approx(
        2 * large.fault("gain").smallest_size, rel=0.05
    )


@pytest.mark.parametrize("pole", [0.9, 1.2])
def test_it_does_not_promise_what_a_blind_generator_will_not_do(pole):
    class Asleep(fdi.Registry().find("residual", "kalman")):
        kind = "asleep"

        def process(self, values):
            return 0 * super().process(values)

    registry = fdi.Registry()
    registry.register(Asleep)
    model, rule = {"A": pole, "C": 1, "Q": 1, "R": 1}, {"kind": "chi2", "threshold": 20}
    awake, asleep = (
        fdi.check(
            {"model": model, "monitors": [{"residual": kind, "decision": rule}]},
            runs=40,
            registry=registry,
        )
        for kind in ("kalman", "asleep")
    )
    assert awake.fault("y1").verdict == "detectable"
    assert asleep.fault("y1").verdict in ("missed", "unknown")
