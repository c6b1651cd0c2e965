import numpy as np
import pytest

import fdi
from examples.papers import flynn_yoo as paper
from fdi_plugins.decisions.kcusum import KernelCusum
from tests.support import NEVER, assert_cuts_do_not_matter, noise, of_type, plain, statistics

# For each task: the threshold for a false alarm every 1,000 samples, d², and the delay.
COMPUTED = {
    "mean": (6.39, 0.316, 43),
    "variance": (6.39, 0.127, 107),
    "one component": (6.39, 0.019, 549),
    "uniform": (7.19, 0.0026, 849),
}


def rule(**options):
    return {"kind": "kcusum", "threshold": NEVER, **options}


def with_the_exact_law(**options):
    """The paper's setting in standard units, where the reference is N(0, I) itself."""
    residual = {"kind": "raw", "std": 0.5**0.5}
    return plain(rule(bandwidth=2**0.5, **options), 4, residual=residual, after_alarm="restart")


def gaussian(x, y):
    return np.exp(-np.sum((x - y) ** 2) / (2 * 1.5**2))


def laplace(x, y):
    return np.exp(-np.linalg.norm(x - y) / 1.5)


@pytest.mark.parametrize("k", [gaussian, laplace])
def test_named_and_user_kernels_follow_the_recursion(k):
    data, y = noise(60, 2) + 1, np.array([0.3, -0.2])
    expected, total = [], 0.0
    for n, x in enumerate(data):
        if n % 2:
            total = max(0, total + k(data[n - 1], x) + k(y, y) - k(data[n - 1], y) - k(x, y) - 0.4)
        expected.append(total)
    for kernel in ({"kernel": k.__name__, "bandwidth": 1.5}, {"kernel": k}):
        found = statistics(plain(rule(delta=0.4, reference=[y, y], **kernel), 2), data)
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("task", COMPUTED)
def test_delays_and_their_bound(task):
    (law, delta), (threshold, squared_mmd, delay) = paper.TASKS[task], COMPUTED[task]
    detector = fdi.load(with_the_exact_law(delta=delta, threshold=threshold))
    found = paper.run_length(detector, law, np.random.default_rng(0), 250)
    assert found == pytest.approx(delay, rel=4 * (0.3 if task == "mean" else 0.8) / 250**0.5)
    assert found < KernelCusum.delay_bound(threshold, delta, squared_mmd)


@pytest.mark.parametrize("task", COMPUTED)
def test_the_sum_drifts_at_the_squared_discrepancy(task):
    pairs = 1_000_000 if task == "uniform" else 100_000
    data = paper.TASKS[task][0](np.random.default_rng(0), 2 * pairs)
    drift = statistics(with_the_exact_law(delta=1e-12), data)[-1] / pairs
    assert drift == pytest.approx(COMPUTED[task][1], abs=4 * 0.35 / pairs**0.5)


@pytest.mark.parametrize(("delta", "threshold"), [(2**-7, 6.39), (2**-9, 7.19)])
def test_the_computed_thresholds_give_a_false_alarm_every_1000(delta, threshold):
    detector = fdi.load(with_the_exact_law(delta=delta, threshold=threshold))
    found = paper.run_length(detector, paper.healthy, np.random.default_rng(0), 400)
    assert found == pytest.approx(1000, rel=4 * 0.85 / 400**0.5)


def test_fit_finds_the_computed_threshold():
    decision = rule(bandwidth=1, threshold={"kind": "auto", "alarms": 200})
    record = paper.healthy(np.random.default_rng(0), 100_000)
    detector = paper.fit(record, decision, false_alarm_every=1000)
    # The run length goes as h², so 200 alarms give h to 3%; fit adds a margin of 5%.
    assert detector.calibration["kcusum"].threshold == pytest.approx(6.39 * 1.05, rel=0.12)
    assert len(detector.config.monitors[0].decision.options["reference"]) == 5000


@pytest.mark.services
def test_a_record_within_its_budget_does_not_raise_the_threshold_of_a_rule_that_restarts():
    residual = {"kind": "raw", "mean": 0, "std": 1}
    decision = {"kind": "kcusum", "delta": 2**-7, "bandwidth": 1.0}
    monitor = {"name": "m", "residual": residual, "decision": decision, "after_alarm": "restart"}
    record = np.random.default_rng(13).standard_normal((20_000, 4)) * 0.5**0.5
    detector = fdi.fit(record, config={"monitors": [monitor]}, false_alarm_every=1000)
    assert detector.calibration["m"].threshold == pytest.approx(6.39, rel=0.08)


def test_bounds():
    assert KernelCusum.false_alarm_bound(12_739, 2**-7) < 1000
    assert KernelCusum.false_alarm_bound(12_740, 2**-7) > 1000
    assert KernelCusum.false_alarm_bound(8, 8, supremum=2) == pytest.approx(4)
    assert KernelCusum.false_alarm_bound(NEVER, 0.1) == np.inf
    assert KernelCusum.delay_bound(5, 0.1, 0.6, supremum=2) == pytest.approx(20 + 128)
    assert KernelCusum.delay_bound(5, 0.1, 0.1) == np.inf


@pytest.mark.parametrize("after_alarm", ["hold", "restart", "adapt"])
@pytest.mark.parametrize("reference", [None, noise(50, 2, seed=1)])
def test_cuts_do_not_matter(after_alarm, reference):
    data = noise(600, 2)
    data[200:400] += 3
    data[noise(600, 2, seed=2) > 1] = np.nan
    config = plain(rule(threshold=4, reference=reference), 2, after_alarm=after_alarm)
    whole = assert_cuts_do_not_matter(config, data, [1, 2, 5, 207, 208, 333])
    assert of_type(whole.events, "alarm")


def test_draws_follow_the_seed_but_are_not_the_users_own_noise():
    first, again, other = (statistics(plain(rule(seed=s)), noise(200, 1)) for s in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
    assert first.max() > 0.5


def test_sensors_that_take_turns_give_an_onset_and_a_clear():
    data = noise(6000, 2)
    data[500:5000] += 4
    data[::2, 0] = data[1::2, 1] = np.nan
    events = fdi.load(plain(rule(delta=0.2, threshold=6), 2)).run(data).events
    (alarm,), (clear,) = of_type(events, "alarm"), of_type(events, "clear")
    assert abs(alarm.onset_index - 500) < 20
    assert 5000 < clear.index < 5300


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_bandwidth_survives_a_reference_of_mostly_zeros(scale):
    reference = np.where(np.arange(500) % 5, 0, noise(500))[:, None]
    data = noise(400, 1, seed=1) + 1
    expected = statistics(plain(rule(reference=reference)), data)
    found = statistics(plain(rule(reference=reference * scale)), data * scale)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert found[-1] > 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gausian"}, "kernel.*gaussian"),
        ({"kernel": gaussian, "bandwidth": 1}, "bandwidth.*function"),
        ({"kernel": lambda x, y: np.nan}, "kernel.*finite number"),
        ({"kernel": lambda x, y: x * y}, "kernel.*finite number"),
        ({"reference": [[1.0], [2.0]]}, "reference.*2×2"),
        ({"delta": 2}, "delta.*below 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fdi.ConfigError, match=message):
        statistics(plain(rule(**options), 2), noise(4, 2))
