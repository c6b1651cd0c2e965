"""Every generator with every rule: the pair works, or its config is refused with the reason."""

from functools import cache

import numpy as np
import pytest

import fdi
from tests.support import MODEL, NEVER, SIGNALS, assert_cuts_do_not_matter, noise

pytestmark = pytest.mark.services

REGISTRY = fdi.Registry(only=["builtin"])
PLANT = {
    "signals": SIGNALS,
    "model": MODEL,
    "faults": [{"name": "bias", "sensor": "level1", "size": 1}],
}
# What these kinds cannot do without.
NEEDS = {
    "raw": {"mean": 0, "std": 0.3},
    "unknown_input": {"decouple": ["pump"]},
    "redundancy": {"groups": [["level1", "level2"]]},
    "likelihood_ratio": {"alternative": {"R": np.eye(2)}},
}
NEED_WHITE = ("shiryaev_roberts", "whiteness")
REASONS = "works on .* but .* gives|needs the faults' signatures"


def config(residual, rule, threshold):
    monitor = {"name": "m", "residual": residual, "decision": {**rule, "threshold": threshold}}
    return PLANT | {"monitors": [monitor]}


@cache
def healthy():
    return fdi.simulate(PLANT, 1500)


@cache
def faulty():
    data = fdi.simulate(PLANT, 1500, seed=1)
    data.iloc[1100:, 1] += 3 + 3 * noise(400)
    data.iloc[[40, 41, 700], 1] = data.iloc[300] = np.nan
    return data


@pytest.mark.parametrize("rule", REGISTRY.kinds("decision"))
@pytest.mark.parametrize("generator", REGISTRY.kinds("residual"))
def test_the_pair_works_or_is_refused(generator, rule):
    draft = config({"kind": generator, **NEEDS.get(generator, {})}, {"kind": rule}, NEVER)
    try:
        detector, refusal = fdi.fit(healthy(), config=draft), None
    except fdi.ConfigError as error:
        refusal = error
    if refusal is not None:
        with pytest.raises(fdi.ConfigError, match=REASONS):
            raise refusal
        return

    statistics = detector.run(faulty()).trace["m.statistic"]
    assert np.isfinite(statistics[1100:]).any()
    # `instrumental` is blind to this fault by design, and coloured residuals can drown it.
    if generator != "instrumental" and (generator == "kalman" or rule not in NEED_WHITE):
        assert statistics[1100:].max() > statistics[:1100].max()
    (learned,) = detector.config.model_dump(exclude_none=True)["monitors"]
    armed = config(learned["residual"], learned["decision"], 0.99 * statistics.quantile(0.95))
    alarms = assert_cuts_do_not_matter(armed, faulty(), [1, 41, 1101]).alarms
    assert alarms
    assert all(0 <= alarm.onset_index <= alarm.index for alarm in alarms)
