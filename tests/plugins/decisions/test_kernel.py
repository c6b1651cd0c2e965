import numpy as np
import pandas as pd
import pytest

import fdi
from examples.papers import flynn_yoo as paper
from fdi.contracts import ResidualGenerator
from tests.benchmarks.kernels import delay_after_a_stretch
from tests.support import NEVER, assert_cuts_do_not_matter, noise, of_type, plain, statistics

# The delays of kcusum at a false alarm every 1,000 samples; the second from the benchmark.
DELAYS = {"mean": 43, "variance": 107, "one component": 549, "uniform": 849}
DELAYS_AFTER_A_STRETCH = {"mean": 30, "variance": 77, "one component": 420, "uniform": 676}


def rule(**options):
    return {"kind": "kernel", "threshold": 15, **options}


def fitted(record, **options):
    return fdi.fit(record, config=plain(rule(**options), record.shape[1], residual="raw"))


@pytest.fixture(scope="module")
def calibrated():
    record = paper.healthy(np.random.default_rng(0), 3000)
    decision = rule(threshold={"kind": "auto", "alarms": 100})
    return paper.fit(record, decision, false_alarm_every=1000)


def test_false_alarms_on_fresh_data_keep_to_the_budget(calibrated):
    found = paper.run_length(calibrated, paper.healthy, np.random.default_rng(1), 60)
    assert 800 < found < 4000


@pytest.mark.parametrize("task", DELAYS)
def test_it_is_four_times_sooner_than_kcusum(calibrated, task):
    law, rng = paper.TASKS[task][0], np.random.default_rng(2)
    assert paper.run_length(calibrated, law, rng, 50) < DELAYS[task] / 4
    assert delay_after_a_stretch(calibrated, law, rng, 25) < DELAYS_AFTER_A_STRETCH[task] / 4


def test_it_sees_a_change_in_dependence_alone():
    data = noise(1400, 2)
    data[1000:, 1] = 0.95 * data[1000:, 0] + (1 - 0.95**2) ** 0.5 * data[1000:, 1]
    alarm = of_type(fdi.load(plain(rule(), 2)).run(data).events, "alarm")[0]
    assert 1000 < alarm.index < 1200


@pytest.mark.parametrize("length", [100, 10_000])
@pytest.mark.parametrize("size", [2.5, 1e12])
def test_one_alarm_with_its_onset_and_a_prompt_clear(length, size):
    data = noise(1000 + length, 3)
    data[500 : 500 + length, 0] += size
    data[:, 2] = data[300:320] = np.nan
    events = fdi.load(plain(rule(), 3)).run(data).events
    (alarm,), (clear,) = of_type(events, "alarm"), of_type(events, "clear")
    assert abs(alarm.onset_index - 500) <= 3
    assert 0 < clear.index - 500 - length < 300


@pytest.mark.parametrize("after_alarm", ["hold", "restart", "adapt"])
def test_cuts_do_not_matter(after_alarm):
    data = noise(2000, 2)
    data[1200:1400] += 2
    data[noise(2000, 2, seed=2) > 1] = np.nan
    config = plain(rule(), 2, after_alarm=after_alarm)
    whole = assert_cuts_do_not_matter(config, data, [1, 2, 1100, 1203, 1204, 1333])
    assert of_type(whole.events, "alarm")


def test_units_do_not_matter():
    reference, data = noise(500, 2), noise(300, 2, seed=1) * 1.5
    expected = statistics(plain(rule(reference=reference), 2), data)
    scale, offset = np.array([1e-6, 1e6]), np.array([0, 1e9])
    found = statistics(plain(rule(reference=reference * scale + offset), 2), data * scale + offset)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("zeros", [0.8, 1.0])
def test_a_reference_of_mostly_zeros(zeros):
    data = noise(3000, 1) * (np.random.default_rng(1).random((3000, 1)) > zeros)
    data[2500:] += 1
    detector = fdi.load(plain(rule(reference=data[:2000]), 1))
    assert 500 <= of_type(detector.run(data[2000:]).events, "alarm")[0].index < 520


def test_it_learns_from_rows_that_are_never_complete_and_is_saved(tmp_path):
    data = np.exp(noise(5000, 2))
    data[4500:, 1] *= 5
    data[::2, 0] = data[1::2, 1] = np.nan
    fitted(data[:4000]).save(tmp_path / "kernel.json")
    events = fdi.load(tmp_path / "kernel.json").run(data[4000:]).events
    assert 500 < of_type(events, "alarm")[0].index < 600


@pytest.mark.parametrize("kind", ["kernel", "kcusum"])
def test_a_residual_of_unknown_law_needs_a_reference(kind):
    class Unknown(ResidualGenerator):
        kind = "unknown"

        def step(self, inputs, outputs):
            return outputs

    registry = fdi.Registry()
    registry.register(Unknown)
    with pytest.raises(fdi.ConfigError, match=r"reference.*`fit` can learn it"):
        fdi.load(plain(rule(kind=kind, threshold=NEVER), residual="unknown"), registry=registry)


@pytest.mark.services
def test_the_example_draws_its_curves(tmp_path):
    paper.main([str(tmp_path), "--quick"])
    curves = pd.read_csv(tmp_path / "flynn_yoo.csv").groupby(["task", "rule"])
    assert len(curves) == 8
    assert (curves.false_alarm.last() > curves.false_alarm.first()).all()
    assert (tmp_path / "flynn_yoo.png").stat().st_size > 10_000
