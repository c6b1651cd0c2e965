import numpy as np
import pytest

import fdi
from tests.support import tank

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
