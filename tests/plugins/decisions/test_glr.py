import numpy as np
import pytest

import fdi
from tests.support import (
    NEVER,
    assert_cuts_do_not_matter,
    noise,
    plain,
    residuals,
    statistics,
    tank,
)


def brute_force(z, signatures, window):
    def evidence(signature, since_onset):
        trace = signature[: len(since_onset)]
        return np.sum(trace * since_onset) ** 2 / (2 * np.sum(trace**2) + 1e-300)

    return [
        max(
            evidence(s, z[k : t + 1])
            for s in signatures
            for k in range(max(t - window + 1, 0), t + 1)
        )
        for t in range(len(z))
    ]


@pytest.mark.parametrize("window", [1, 9, 90])
def test_equals_a_search_over_faults_and_onsets_with_simulated_signatures(window):
    config = tank({"kind": "glr", "window": window, "threshold": NEVER})
    healthy = residuals(config, fdi.simulate(config, 200 + window))
    signatures = [
        (residuals(config, fdi.simulate(config, 200 + window, faults=[fault])) - healthy)[200:]
        for fault in (fdi.Injection(name, 200, size=1) for name in ("level1", "level2", "pump"))
    ]
    data = fdi.simulate(config, 120, faults=[fdi.Injection("pump", 60, size=2)], seed=1)
    expected = brute_force(residuals(config, data), signatures, window)
    np.testing.assert_allclose(statistics(config, data), expected, atol=1e-7)


def test_across_gaps_it_stays_near_the_exact_ratio():
    """It keeps the settled filter's signatures, where the exact ones depend on each gap."""
    config = tank({"kind": "glr", "window": 20, "threshold": NEVER})

    def with_gaps(*faults):
        data = fdi.simulate(config, 120, faults=faults, seed=1)
        data.iloc[[101, 102, 103, 110], 1] = np.nan
        return data

    healthy, data = residuals(config, with_gaps()), with_gaps(fdi.Injection("pump", 100, size=2))
    traces = [
        residuals(config, with_gaps(fdi.Injection(name, onset, size=1))) - healthy
        for name in ("level1", "level2", "pump")
        for onset in range(100, 119)
    ]
    z = residuals(config, data)
    exact = max(np.nansum(trace * z) ** 2 / (2 * np.nansum(trace**2)) for trace in traces)
    assert statistics(config, data)[-1] == pytest.approx(exact, rel=0.02)


def test_any_direction_equals_a_search_over_onsets():
    data = noise(80, 3)
    expected = [
        max(
            np.sum(data[k : t + 1].sum(axis=0) ** 2) / (2 * (t + 1 - k))
            for k in range(max(t - 9, 0), t + 1)
        )
        for t in range(80)
    ]
    rule = {"kind": "glr", "window": 10, "direction": "any", "threshold": NEVER}
    np.testing.assert_allclose(statistics(plain(rule, 3), data), expected)


def test_a_fault_that_leaves_no_trace_is_refused():
    signals = {"inputs": ["u"], "outputs": ["y"]}
    config = plain({"kind": "glr"}, config={"signals": signals, "faults": [{"actuator": "u"}]})
    with pytest.raises(fdi.ConfigError, match=r"no fault \(u\) leaves a trace"):
        fdi.load(config)


@pytest.mark.parametrize(
    "data",
    [
        noise(700, 1) + np.repeat([[0], [0.5], [-1]], [300, 200, 200], axis=0),
        np.where(noise(300, 2, seed=1) > 1, np.nan, noise(300, 2)),
        np.linspace(0, 1, 300)[:, None],
        np.zeros((20, 1)),
    ],
    ids=["steps", "two with gaps", "a smooth ramp", "zeros"],
)
def test_all_equals_a_window_as_long_as_the_record(data):
    def with_window(window):
        return statistics(
            plain({"kind": "glr", "window": window, "threshold": NEVER}, data.shape[1]), data
        )

    np.testing.assert_allclose(with_window("all"), with_window(len(data)), atol=1e-9)


def test_all_finds_a_small_old_change_and_clears():
    data = noise(30_000) + np.repeat([0, 0.2, 0], 10_000)
    config = plain({"kind": "glr", "window": "all", "threshold": 16})
    alarm, clear = assert_cuts_do_not_matter(config, data, [7, 10_500, 15_000]).events
    assert abs(alarm.onset_index - 10_000) < 200
    assert 20_000 < clear.index < 20_000 + 9 * (alarm.index - alarm.onset_index)


def test_all_keeps_a_bounded_state_on_a_smooth_curve():
    detector = fdi.load(plain({"kind": "glr", "window": "all", "threshold": NEVER}))
    ramp = np.linspace(0, 1, 12_000)
    found = detector.run(ramp).trace["m.statistic"].iloc[-1]
    assert found == pytest.approx(np.max(np.cumsum(ramp[::-1]) ** 2 / np.arange(2, 24_001, 2)))
    assert len(detector.snapshot()) < 300_000


@pytest.mark.parametrize("window", [50, "all"])
def test_deciding_on_the_size_ignores_a_change_that_is_sure_but_small(window):
    data = 10 * noise(1500) + np.repeat([0, 8, 0, 50], [400, 400, 400, 300])
    rule = {"kind": "glr", "window": window, "decide_on": "size", "threshold": 25}
    config = plain(rule, residual={"kind": "raw", "std": 10})
    result = assert_cuts_do_not_matter(config, data, [3, 1205])
    assert [(a.onset_index, 1209 <= a.index < 1230) for a in result.alarms] == [(1200, True)]
    assert result.trace["m.statistic"].iloc[1240] == pytest.approx(50, abs=4 * 10 / np.sqrt(30))


def test_it_looks_for_an_oscillation_of_unknown_period_at_every_period():
    faults = [{"sensor": "y0", "profile": "oscillation"}]
    detector = fdi.load(plain({"kind": "glr", "threshold": 15}, config={"faults": faults}))
    data = noise(400) + 1.5 * np.sin(np.arange(400) * 0.77) * (np.arange(400) >= 300)
    assert 300 < detector.run(data).alarms[0].index < 350
