import numpy as np
import pandas as pd

import fdi
from tests.plants import fit, with_bias
from tests.support import noise


def office(weeks, seed):
    times = pd.date_range("2024-01-03", periods=weeks * 336, freq="30min")
    is_open = (times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 18)
    white = noise(len(times), 3, seed=seed)
    columns = {"power": 20 * is_open + white[:, 0], "flat": white[:, 1]}
    return pd.DataFrame(columns | {"ramp": np.arange(len(times)) / 50 + white[:, 2]}, times)


def test_a_weekday_load_on_a_sunday_is_a_fault():
    detector, later = fit(office(6, 0), inputs=None), office(2, 1)
    assert [name for name, text in detector.report.tags.items() if "weekly" in text] == ["power"]
    sunday = later.index.get_loc("2024-01-14 08:00")
    alarm = detector.run(with_bias(later, sunday, sunday + 20, power=20)).trace["alarm"]
    assert alarm[:sunday].mean() < 0.1
    assert alarm[sunday + 1 : sunday + 20].all()
    simulated = fdi.simulate(detector, 336, start="2024-01-01")["power"]
    assert simulated["2024-01-02 10:00"] - simulated["2024-01-07 10:00"] > 15
