import numpy as np
import pytest

import fdi
from tests.support import NEVER, noise, plain, residuals, statistics, tank


def brute_force(z, signatures, window):
    def evidence(signature, since_onset):
        trace = np.where(np.isnan(since_onset), 0, signature[: len(since_onset)])
        return np.nansum(trace * since_onset) ** 2 / (2 * np.sum(trace**2) + 1e-300)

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
    data.iloc[[30, 31, 70], 1] = np.nan
    expected = brute_force(residuals(config, data), signatures, window)
    np.testing.assert_allclose(statistics(config, data), expected, atol=1e-7)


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
