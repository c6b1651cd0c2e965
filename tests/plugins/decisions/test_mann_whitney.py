import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import fdi
from tests.support import NEVER, assert_rate, noise, of_type, plain, statistics

RULE = {"kind": "mann_whitney", "threshold": 10}


def test_the_statistic_is_scipys_at_the_best_onset():
    data = noise(140)
    data[50] = np.nan
    found = statistics(plain(RULE | {"window": 10, "reference": 100, "threshold": NEVER}), data)
    assert np.flatnonzero(np.isnan(found)).tolist() == [*range(29), 50]
    for row in (29, 60, 139):
        past = data[: row + 1][~np.isnan(data[: row + 1])]
        references = past[-110:-10]
        m, k = len(references), np.arange(1, 11)
        u = np.array([mannwhitneyu(past[-n:], references).statistic for n in k])
        squares = (u - k * m / 2) ** 2 / (k * m * (k + m + 1) / 12)
        assert found[row] == pytest.approx(squares.max() / 2)


def test_an_outlier_is_no_alarm_and_a_lasting_shift_holds_one():
    data = noise(3000) + np.repeat([0, 3, 3, 3, 0], 600)
    data[300], data[602] = 1e9, np.nan
    events = fdi.load(plain(RULE)).run(data).events
    (alarm,), (clear,) = of_type(events, "alarm"), of_type(events, "clear")
    assert alarm.onset_index == pytest.approx(600, abs=2)
    assert 2400 < clear.index < 2500


def test_once_fitted_it_sees_a_fault_that_is_there_from_the_start():
    detector = fdi.fit(noise(500), config=plain(RULE))
    assert detector.run(noise(50, seed=1) + 3).alarms[0].index < 15


@pytest.mark.services
@pytest.mark.parametrize("law", ["normal", "standard_cauchy", "exponential"])
def test_the_budget_holds_whatever_the_distribution(law):
    detector = fdi.load(plain({"kind": "mann_whitney"}, config={"false_alarm_every": 1000}))
    data = getattr(np.random.default_rng(0), law)(size=400_000)
    assert_rate(len(detector.run(data).alarms), 400, slack=0.1)
