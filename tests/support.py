"""Plants, configs and comparisons that many tests share."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import fdi

ROOT = Path(__file__).parents[1]
TANKS = ROOT / "examples" / "tanks.toml"
SHARED_DATA = ROOT.parent / "shared" / "data"
NEVER = 1e30

SIGNALS = {"inputs": ["pump"], "outputs": ["level1", "level2"], "period": "1s"}
MODEL = {
    "A": [[0.9, 0.0], [0.1, 0.9]],
    "B": [[0.1], [0.0]],
    "C": [[1.0, 0.0], [0.0, 1.0]],
    "Q": [[0.01, 0.0], [0.0, 0.01]],
    "R": [[0.04, 0.0], [0.0, 0.04]],
}


def public_data(name):
    if not (SHARED_DATA / name).exists():
        pytest.skip(f"needs the public data set ../shared/data/{name}")
    return SHARED_DATA / name


def tank(decision=None, *, model=MODEL, config=None, **monitor):
    """Two tanks in a row, watched by one monitor called "m"."""
    decision = decision or {"kind": "chi2", "threshold": NEVER}
    monitors = [{"name": "m", "decision": decision, **monitor}]
    return {"signals": SIGNALS, "model": model, "monitors": monitors, **(config or {})}


def plain(decision, size=1, *, config=None, **monitor):
    """One monitor called "m" on standard normal signals."""
    signals = {"outputs": [f"y{i}" for i in range(size)]}
    monitors = [{"name": "m", "decision": decision, **monitor}]
    return {"signals": signals, "monitors": monitors, **(config or {})}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def statistics(config, data):
    return fdi.load(config).run(data).trace["m.statistic"].to_numpy()


def residuals(config, data):
    return fdi.load(config).run(data, residuals=True).trace.filter(like="m.residual.").to_numpy()


def of_type(events, kind):
    return [event for event in events if event.type == kind]


def assert_rate(count, expected, slack=0.0):
    """A Poisson count within four standard errors of its mean, give or take a share `slack`."""
    assert abs(count - expected) <= 4 * np.sqrt(expected) + slack * expected, (count, expected)


def assert_same_events(found, expected):
    assert [(e.type, e.index) for e in found] == [(e.type, e.index) for e in expected]
    for event, wanted in zip(found, expected, strict=True):
        assert _flat(event.to_dict()) == [
            pytest.approx(leaf, rel=1e-7, abs=1e-9) if isinstance(leaf, float) else leaf
            for leaf in _flat(wanted.to_dict())
        ]


def _flat(value):
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in _flat(item)]
    return [value]


def assert_cuts_do_not_matter(config, data, cuts):
    """Cut into blocks, with a snapshot into another detector at each cut, it gives the same."""
    detector, spare = fdi.load(config), fdi.load(config)
    whole = detector.run(data)
    detector.reset()
    events, traces = [], []
    for start, stop in pairwise([0, *sorted(cuts), len(data)]):
        result = detector.run(data[start:stop])
        events += result.events
        traces.append(result.trace.to_numpy(dtype=float))
        spare.restore(detector.snapshot())
        detector, spare = spare, detector
    assert_same_events(events, whole.events)
    np.testing.assert_allclose(np.vstack(traces), whole.trace.astype(float), rtol=1e-9, atol=1e-9)
    return whole


def without_diagnosis(detector):
    """The same alarms, much sooner."""
    monitors = tuple(m.model_copy(update={"diagnosis": None}) for m in detector.config.monitors)
    return fdi.load(detector.config.model_copy(update={"monitors": monitors}))
