import numpy as np
import pytest

import fdi
from tests.aircraft import VTOL, flight
from tests.benchmarks import reliability
from tests.benchmarks.diagnosis import tanks
from tests.support import assert_cuts_do_not_matter, tank

GLR = {"kind": "glr", "threshold": 12}


def first_verdicts(config, injection, runs, spoil=lambda data: data):
    detector, verdicts = fdi.load(config), []
    for seed in range(runs):
        detector.reset()
        data = spoil(fdi.simulate(detector, 220, faults=[injection], seed=seed))
        verdicts.append(detector.run(data).diagnoses[0])
    return verdicts


def assert_named_and_sized(verdicts, name, size, bias=0.05):
    assert all(verdict.candidates[0].fault == name for verdict in verdicts)
    sizes = np.array([verdict.candidates[0].size for verdict in verdicts])
    error = 4 * sizes.std() / np.sqrt(len(sizes))
    assert sizes.mean() == pytest.approx(size, abs=error + bias * abs(size))


@pytest.mark.parametrize(("name", "size"), [("level1", 1.5), ("level2", -1.5), ("pump", 4)])
def test_names_sizes_and_dates_a_bias_on_any_signal(name, size):
    verdicts = first_verdicts(
        tank(GLR, diagnosis="glr_bank"), fdi.Injection(name, 100, size=size), 20
    )
    assert_named_and_sized(verdicts, name, size)
    assert np.median([verdict.onset_index for verdict in verdicts]) == 100
    assert sum(c.probability for c in verdicts[0].candidates) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "size"), [("step", 2), ("ramp", 0.1), ("impulse", 3), ("noise", 1)]
)
def test_tells_the_profiles_of_one_sensor_apart(name, size):
    faults = [{"name": p, "sensor": "level1", "profile": p} for p in {"step", "ramp", name}]
    config = tank(GLR, diagnosis="glr_bank", config={"faults": faults})
    assert_named_and_sized(
        first_verdicts(config, fdi.Injection(name, 100, size=size), 10), name, size, 0.15
    )


def test_the_size_is_right_with_a_dead_sensor():
    config, fault = tank(GLR, diagnosis="glr_bank"), fdi.Injection("level2", 100, size=3)
    verdicts = first_verdicts(config, fault, 10, lambda data: data.assign(level1=np.nan))
    assert_named_and_sized(verdicts, "level2", 3)


def test_an_open_verdict_can_be_had_at_the_end_of_a_record():
    detector = fdi.load(tank(GLR, diagnosis={"kind": "glr_bank", "precision": 0.001}))
    data = fdi.simulate(
        detector, 105, faults=[fdi.Injection("level1", 100, size=2)], start="2024-01-01"
    )
    assert detector.run(data).diagnoses == []
    before = detector.snapshot()
    (verdict,) = detector.open_diagnoses()
    assert (verdict.candidates[0].fault, verdict.index) == ("level1", 104)
    assert (verdict.time, verdict.onset_time) == (data.index[104], data.index[100])
    assert detector.snapshot() == before


def verdicts_of(config, length, *injections, seed=0):
    data = fdi.simulate(tank(), length, faults=injections, seed=seed)
    return fdi.load(config).run(data).diagnoses


@pytest.mark.services
def test_the_readme_plant_is_diagnosed_as_surely_as_stated():
    scores = tanks(runs=100)
    assert scores["right"].mean() >= 0.95
    assert scores["covers"].mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 100))


@pytest.mark.parametrize("second", [112, 150, 600])
@pytest.mark.parametrize("seed", range(3))
def test_two_faults_in_a_row_are_both_named_and_their_ends_are_not(second, seed):
    faults = fdi.Injection("pump", 100, 900, 6), fdi.Injection("level2", second, 800, -3)
    verdicts = verdicts_of(tank(GLR, diagnosis="glr_bank"), 1000, *faults, seed=seed)
    assert [v.candidates[0].fault for v in verdicts] == ["pump", "level2"]
    assert [v.onset_index for v in verdicts] == pytest.approx([100, second], abs=2)
    assert [v.candidates[0].size for v in verdicts] == pytest.approx([6, -3], rel=0.3)


def test_faults_with_one_signature_are_reported_together():
    faults = [{"actuator": "pump"}, {"name": "leak", "state": [-1, 0]}, {"sensor": "level1"}]
    config = tank(GLR, diagnosis="glr_bank", config={"faults": faults})
    (verdict,) = verdicts_of(config, 300, fdi.Injection("pump", 100, size=5))
    first, second = sorted(verdict.candidates[:2], key=lambda candidate: candidate.fault)
    assert (first.same_as, second.same_as) == (("pump",), ("leak",))
    assert (first.probability, second.probability) == pytest.approx((0.5, 0.5), abs=0.01)
    assert second.size == pytest.approx(-10 * first.size, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_change_that_fits_no_listed_fault_is_unknown(seed):
    faults = [{"sensor": "level1"}, {"actuator": "pump"}]
    config = tank(
        {"kind": "chi2", "threshold": 25}, diagnosis="glr_bank", config={"faults": faults}
    )
    verdicts = verdicts_of(config, 300, fdi.Injection("level2", 100, size=3), seed=seed)
    assert {verdict.candidates[0].fault for verdict in verdicts} == {"unknown"}


def test_it_revises_a_verdict_given_too_early():
    faults = [{"name": p, "sensor": "level1", "profile": p} for p in ("step", "impulse")]
    config = tank(GLR, diagnosis={"kind": "glr_bank", "max_wait": 1}, config={"faults": faults})
    data = 0 * fdi.simulate(config, 200)
    data.iloc[100:, 1] = 2
    data.iloc[101:102, 1] = 0.7
    named = [verdict.candidates[0].fault for verdict in fdi.load(config).run(data).diagnoses]
    assert named == ["impulse", "step"]


@pytest.mark.parametrize(
    "residual", [{"kind": "parity", "order": 2}, {"kind": "luenberger", "poles": 0.2}]
)
@pytest.mark.services
def test_intervals_hold_on_coloured_residuals(residual):
    config = tank(GLR, residual=residual, diagnosis="glr_bank")
    verdicts = first_verdicts(config, fdi.Injection("level2", 100, size=3), 60)
    best = [verdict.candidates[0] for verdict in verdicts]
    hits = [c.fault == "level2" and c.interval[0] < 3 < c.interval[1] for c in best]
    assert np.mean(hits) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 60))


def test_an_unlisted_fault_that_passes_for_many_changes_does_not_crash_it():
    faults = [{"sensor": s} for s in ("y1", "y3", "y4")] + [{"actuator": u} for u in ("u1", "u2")]
    monitor = {"decision": {"kind": "glr", "window": 30}, "diagnosis": "glr_bank"}
    config = {"false_alarm_every": 5000, "model": VTOL, "faults": faults, "monitors": [monitor]}
    assert fdi.load(config).run(flight(400, 8, [0, 0, 0, 1, 0, 0])).alarms[0].index == 200


def on_the_aircraft(biases, *, rows=300, seed=0, spoil=lambda data: data, **config):
    monitors = [{"decision": GLR | {"window": 30}, "diagnosis": "glr_bank"}]
    monitors.append(
        {"decision": {"kind": "chi2", "window": 10, "threshold": 80}, "diagnosis": "glr_bank"}
    )
    detector = fdi.load({"model": VTOL, "monitors": monitors} | config)
    return [v for v in detector.run(spoil(flight(rows, seed, biases))).diagnoses if v.index >= 200]


@pytest.mark.parametrize("size", [0.3, 10])
def test_an_unlisted_sensor_does_not_pass_for_the_listed_fault_most_like_it(size):
    faults = [{"sensor": s} for s in ("y1", "y3", "y4")] + [{"actuator": u} for u in ("u1", "u2")]
    verdicts = on_the_aircraft([0, 0, 0, size, 0, 0], faults=faults)
    assert {verdict.candidates[0].fault for verdict in verdicts} == {"unknown"}


def test_two_faults_that_begin_together_are_each_named_and_sized():
    verdicts = on_the_aircraft([0, 0, 0, 1, -2, 0])
    sizes = {v.candidates[0].fault: v.candidates[0].size for v in verdicts}
    assert sizes == pytest.approx({"y2": 1, "y3": -2}, abs=0.15)
    assert [verdict.onset_index for verdict in verdicts] == [200] * 4


def test_a_lasting_fault_that_alarms_again_keeps_its_name_and_onset():
    verdicts = on_the_aircraft([0, 0, 0, 0.2, 0, 0], rows=700)
    assert verdicts[-1].index > 400
    assert {verdict.candidates[0].fault for verdict in verdicts} == {"y2"}
    assert [v.onset_index for v in verdicts] == pytest.approx([200] * len(verdicts), abs=2)


def test_monitors_share_verdicts_however_the_stream_is_cut():
    rules = GLR, {"kind": "chi2", "window": 10, "threshold": 48}
    config = tank() | {"monitors": [{"decision": own, "diagnosis": "glr_bank"} for own in rules]}
    data = fdi.simulate(config, 700, faults=[fdi.Injection("level1", 100, size=0.9)])
    verdicts = assert_cuts_do_not_matter(config, data, [101, 120, 300, 301]).diagnoses
    late = [verdict for verdict in verdicts if verdict.index > 350]
    assert {(v.monitor, v.candidates[0].fault, v.onset_index) for v in late} == {
        ("chi2", "level1", 100)
    }


def test_with_slow_sensors_each_fault_is_weighed_at_its_own_onset():
    def slow(data):
        data[np.ix_(np.arange(len(data)) % 10 != 7, [3, 5])] = np.nan
        return data

    best = on_the_aircraft([0, 0, 0, 0.6, 0, 0], rows=250, spoil=slow)[0].candidates[0]
    assert (best.fault, best.size) == ("y2", pytest.approx(0.6, abs=0.15))


PROFILES = [
    {"name": f"{signal} {profile}", place: signal, "profile": profile}
    for place, signal in (("actuator", "pump"), ("sensor", "level1"))
    for profile in ("step", "gain", "stuck", "oscillation")
]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("pump gain", -0.5),
        ("pump stuck", 9),
        ("pump oscillation", 5),
        ("level1 gain", -0.5),
        ("level1 stuck", 2),
        ("level1 oscillation", 1),
    ],
)
def test_gain_stuck_and_oscillating_faults_are_told_from_biases(name, size):
    """The plant's oscillations have a period, which the detector is not told."""
    moving = {"faults": PROFILES, "typical_inputs": {"pump": {"std": 6, "hold": 8}}}
    periodic = [own | {"period": 17} if "osc" in own["name"] else own for own in PROFILES]
    injection = fdi.Injection(name, 100, size=size)
    data = fdi.simulate(tank(config=moving | {"faults": periodic}), 170, faults=[injection])
    detector = fdi.load(tank(GLR, diagnosis="glr_bank", config=moving))
    best = detector.run(data).diagnoses[0].candidates[0]
    assert (best.fault, best.size) == (name, pytest.approx(size, rel=0.25))


@pytest.mark.services
def test_verdicts_on_random_plants_are_right_as_often_as_they_say():
    found = reliability.table(range(1000, 1012)).query("case != 'no shape' and `is named`")
    wrong, due = np.sum(~found["right"]), np.sum(1 - found["probability"])
    assert len(found) > 80
    # The two monitors see the same rows, so errors come in pairs.
    assert wrong <= due + 4 * np.sqrt(2 * due)


@pytest.mark.parametrize(("name", "size"), [("level1 stuck", 2), ("level1 gain", -0.6)])
def test_the_end_of_such_a_fault_does_not_revise_its_verdict(name, size):
    moving = {"faults": PROFILES[4:7], "typical_inputs": {"pump": {"std": 6, "hold": 8}}}
    config = tank(GLR, diagnosis="glr_bank", config=moving)
    data = fdi.simulate(config, 250, faults=[fdi.Injection(name, 100, 135, size)])
    assert [v.candidates[0].fault for v in fdi.load(config).run(data).diagnoses] == [name]


def test_an_unlisted_frozen_sensor_is_not_blamed_on_another_part():
    config = tank(
        GLR,
        diagnosis="glr_bank",
        config={"faults": PROFILES[:3], "typical_inputs": {"pump": {"std": 3}}},
    )
    data = fdi.simulate(config, 200)
    data.iloc[100:, 1] = data.iloc[100, 1]
    assert {v.candidates[0].fault for v in fdi.load(config).run(data).diagnoses} == {"unknown"}


def test_a_dead_time_longer_than_the_lookback():
    model = {"kind": "transfer_function", "numerator": [2], "denominator": [60, 1], "R": 0.01}
    config = {"model": model | {"continuous": True, "delay": 150}, "signals": {"period": 1}}
    config["monitors"] = [{"decision": GLR, "diagnosis": "glr_bank"}]
    data = fdi.simulate(config, 900, faults=[fdi.Injection("u1", 400, size=0.5)], seed=1)
    verdicts = fdi.load(config).run(data).diagnoses
    assert (verdicts[-1].candidates[0].fault, verdicts[-1].onset_index) == (
        "u1",
        pytest.approx(400, abs=10),
    )
    with pytest.warns(fdi.FdiWarning, match="'u1', which takes 151 samples"):
        fdi.load(config | {"faults": [{"actuator": "u1"}, {"sensor": "y1"}]})
