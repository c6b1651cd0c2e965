"""`update`'s compiled calls against the event loop, which is all that `run` uses."""

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.detector.quiet_step import QuietStep
from fdi_plugins.decisions.page_hinkley import PageHinkley
from tests.support import MODEL, noise, plain, tank

CONTINUOUS = MODEL | {"A": [[-0.1, 0.0], [0.1, -0.1]], "continuous": True}
GLR, CHI2 = (
    {"kind": "glr", "window": 10, "threshold": 12},
    {"kind": "chi2", "window": 5, "threshold": 40},
)
CUSUM = {"kind": "page_hinkley", "threshold": 12}
CONFIGS = {
    "glr": tank(GLR, diagnosis="glr_bank"),
    "continuous": tank(CHI2, model=CONTINUOUS, after_alarm="restart"),
    "adapt": tank(CUSUM, after_alarm="adapt"),
    "two monitors": tank(config={"monitors": [{"decision": GLR}, {"decision": CUSUM}]}),
    "raw": tank(CUSUM, residual={"kind": "raw", "mean": 0, "std": 0.3}),
}


def troubled(config, rows=3000):
    """Each trouble comes after a long calm, so that it meets the compiled calls."""
    data = fdi.simulate(tank(model=config["model"]), rows, start="2024-03-14")
    data.iloc[400, 1], data.iloc[800, 2] = np.nan, np.inf
    data.iloc[1900:1990, 1] = data.iloc[1900, 1]
    data.iloc[2500:2560, 2] += 2
    late = np.zeros(rows)
    late[1150:], late[1500], late[1510], late[1850] = 20, 20.2, 19.9, 18
    return data.set_axis(data.index + pd.to_timedelta(late, "s").as_unit("us"))


@pytest.fixture
def taken(monkeypatch):
    """Whether each row that was offered to the compiled calls was quiet."""
    found, take = [], QuietStep.take
    monkeypatch.setattr(QuietStep, "take", lambda *a: found.append(take(*a)) or found[-1])
    return found


@pytest.mark.parametrize("is_timed", [True, False])
@pytest.mark.parametrize("name", CONFIGS)
def test_events_and_state_are_the_same_to_the_last_digit(name, is_timed, taken):
    data, ours, loop = troubled(CONFIGS[name]), fdi.load(CONFIGS[name]), fdi.load(CONFIGS[name])
    times = data.index if is_timed else [None] * len(data)
    rows = data.to_numpy()
    events = [e for row, time in zip(rows, times, strict=True) for e in ours.update(row, time)]
    assert events == loop.run(data if is_timed else rows).events
    assert {"alarm", "data_quality"} <= {event.type for event in events}
    assert sum(taken) > 400
    assert taken.count(False) >= 3
    assert ours.run(rows[:200]).trace.equals(loop.run(rows[:200]).trace)
    assert np.isinf(rows[800, 2])  # the caller's row is left alone


@pytest.mark.parametrize(
    "interrupt",
    [
        lambda detector: detector.reset(),
        lambda detector: detector.restore(detector.snapshot()),
        lambda detector: detector.run(np.r_[noise(50), 100, noise(300)]),
    ],
)
def test_it_goes_on_from_whatever_else_changed_the_state(interrupt):
    ours, loop = fdi.load(plain(CUSUM)), fdi.load(plain(CUSUM))
    for value in noise(100):
        ours.update([value])
    loop.run(noise(100))
    for detector in (ours, loop):
        interrupt(detector)
    drift = noise(60, seed=1) + 1
    expected = loop.run(drift).events
    assert expected
    assert [event for value in drift for event in ours.update([value])] == expected


def test_a_subclass_does_not_inherit_the_calls():
    class Doubled(PageHinkley):
        kind = "doubled"

        def process(self, residuals):
            return super().process(2 * residuals)

    registry = fdi.Registry(only=["builtin"])
    registry.register(Doubled)
    detector = fdi.load(plain(CUSUM | {"kind": "doubled"}), registry=registry)
    events = [event for value in [0.1, -0.1] * 50 + [1.0] * 9 for event in detector.update([value])]
    assert [event.index for event in events] == [108]  # 9 × 1.5 is the first sum above 12
