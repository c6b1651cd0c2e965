"""A damaged config gives a detector or an FdiError, and never another exception.

FDI_FUZZ_ROUNDS multiplies the number of trials.
"""

import numpy as np
import pytest

import fdi
from tests.fuzzing import configs, damage, zoo
from tests.support import MODEL

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::fdi.FdiWarning")


@pytest.mark.parametrize("name", damage.slow_but("learner", configs.NAMES))
def test_damaged_configs(name, tmp_path):
    rng, outcomes = np.random.default_rng(configs.NAMES.index(name)), set()
    for _ in range(60 * damage.ROUNDS):
        source, _ = configs.damaged(name, tmp_path, rng)
        try:
            outcomes.add(bool(fdi.load(source)))
        except fdi.FdiError:
            outcomes.add(False)
    assert outcomes == {True, False}


@pytest.mark.parametrize("value", ["!!bool 7", "!!int ''", "!!timestamp x", "!!map x", "!!set [a]"])
def test_a_yaml_tag_that_does_not_fit_its_value(value, tmp_path):
    (path := tmp_path / "config.yaml").write_text(f"format: 1\nname: {value}\n")
    with pytest.raises(fdi.ConfigError, match="line 2"):
        fdi.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"false_alarm_every": "1e999d"}, "false_alarm_every: must be finite"),
        ({"false_alarm_every": 10**400}, "false_alarm_every: must be finite"),
        ({"model": MODEL | {"R": [[1e308, 0], [0, 1]]}}, "too large or too small"),
        ({"model": MODEL | {"input_delay": [1e308]}}, "input_delay: .* at most"),
        (
            {
                "monitors": [
                    {
                        "decision": "chi2",
                        "calibration": {"threshold": 1, "method": "given", "interval": [1]},
                    }
                ]
            },
            "calibration.* is required",
        ),
    ],
)
def test_extreme_values(changes, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.load(zoo.DRAFTS["bank"] | changes)
