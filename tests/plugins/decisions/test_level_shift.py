import numpy as np
import pandas as pd
import pytest

import fdi
from tests.plants import QUICK, slow
from tests.support import NEVER, noise, plain, statistics

RULE = {"kind": "level_shift", "threshold": "learned_limits"}


def fitted(healthy, budget=1000):
    config = QUICK | {"monitors": [{"name": "m", "residual": "raw", "decision": RULE}]}
    return fdi.fit(healthy, config=config, false_alarm_every=budget)


def test_the_level_chart_is_pandas_moving_mean_of_medians():
    data = noise(300)
    rule = {"kind": "level_shift", "changes": False, "limits": [[2], [1], [1]], "threshold": NEVER}
    medians = pd.Series([0, 0, *data]).rolling(3).median().fillna(0)
    expected = medians.ewm(alpha=1 / 8, adjust=False).mean().abs()[2:] / 2
    np.testing.assert_allclose(statistics(plain(rule), data), expected, atol=1e-12)


def test_one_wild_component_does_not_set_the_others_limits():
    tame = noise(4000, 2)
    wild = np.column_stack([tame[:, 0], slow(4000, 1, 0.999) ** 3])
    first, second = (
        np.array(fitted(data).config.monitors[0].decision.limits) for data in (tame, wild)
    )
    np.testing.assert_allclose(first[:, 0], second[:, 0])
    assert second[0, 1] > 5 * first[0, 1]


@pytest.mark.parametrize(("end", "cleared"), [(440, range(440, 460)), (1000, range(460, 700))])
def test_a_jump_within_the_healthy_wander_is_held_until_undone_or_explained(end, cleared):
    data = slow(9000, 2, 0.9995) + 0.02 * noise(9000)
    detector, later = fitted(data[:8000]), data[8000:].copy()
    later[400:end] += 4 * data[:8000].std() * np.sign(later[400] - data[:8000].mean())
    alarm, clear = detector.run(later).events
    assert alarm.onset_index == pytest.approx(400, abs=3)
    assert clear.index in cleared


def test_a_bias_at_the_limit_does_not_chatter():
    rule = {"kind": "level_shift", "changes": False, "limits": [[10], [1], [1]], "threshold": 1}
    assert len(fdi.load(plain(rule)).run(9.8 + noise(3000)).alarms) <= 3


def test_a_restart_at_another_offset_is_no_jump():
    periods = [noise(500, 1, seed=seed) + 5 * noise(1, seed=100 + seed) for seed in range(10)]
    timed = [
        pd.DataFrame(p, pd.date_range(f"2024-01-{n + 1}", periods=500, freq="s"))
        for n, p in enumerate(periods)
    ]
    assert not fitted(timed[:8]).run(pd.concat(timed[:8])).alarms


def test_a_longer_budget_and_new_data_move_the_limits():
    detector = fitted(noise(1000))
    assert fitted(noise(1000), 10**6).calibration["m"].threshold == pytest.approx(
        1 + 0.06 * np.log(1000)
    )
    detector, wider = (fdi.calibrate(detector, size * noise(1000)) for size in (1, 3))
    before, after = (np.array(d.config.monitors[0].decision.limits) for d in (detector, wider))
    np.testing.assert_allclose(after, 3 * before, rtol=0.05)


def test_a_component_that_comes_seldom_is_still_judged():
    def seldom(rows, seed):
        return np.where(
            (np.arange(rows) % 60 == 0)[:, None] | [True, False], noise(rows, 2, seed=seed), np.nan
        )

    later = seldom(2000, 1)
    later[1000:, 1] += 20
    assert 1000 < fitted(seldom(12_000, 0)).run(later).alarms[0].index < 1300


def test_each_component_is_charted_as_it_would_be_alone():
    data = noise(1500, 9)
    data[600:800, 2] += 6
    data[700:, 5] += np.linspace(0, 5, 800)
    data[np.random.default_rng(0).random(data.shape) < 0.05] = data[900:950, 3] = np.nan
    data[:, 0] = 0  # so that every row is judged

    def statistic(values):
        limits, wander = np.ones((3, values.shape[1])), [0.5] * values.shape[1]
        rule = {"kind": "level_shift", "limits": limits, "wander": wander, "threshold": 1.5}
        return statistics(plain(rule, values.shape[1]), values)

    alone = np.max([statistic(data[:, [0, i]]) for i in range(1, 9)], axis=0)
    np.testing.assert_allclose(statistic(data), alone, rtol=1e-12)
