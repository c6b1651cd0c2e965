import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.datasets import nile
from statsmodels.regression.linear_model import OLS

import fdi
from tests.benchmarks.series import HEALTHY, f1, season
from tests.support import noise


def indices(data, **how):
    return [change.index for change in fdi.segment(data, **how).changes]


def coloured(pole, length, seed=0):
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise(length + 200, seed=seed))[200:]


def test_the_curve_is_the_likelihood_ratio_of_statsmodels_regressions():
    y = coloured(0.8, 80)
    lags = np.column_stack([np.ones(78), y[1:-1], y[:-2]])

    def fitted(rows):
        return OLS(y[2:][rows], lags[rows]).fit().llf

    expected = np.full(80, np.nan)
    for k in range(12, 67):
        expected[k + 2] = fitted(slice(k)) + fitted(slice(k, None)) - fitted(slice(None))
    found = fdi.segment(y, method={"kind": "ar_glr", "order": 2, "robust": False}).curve
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_nile_fell_in_1899():
    flow = nile.load().data["volume"]
    assert indices(flow) == indices(flow, changes=1) == [28]


@pytest.mark.parametrize("method", ["ar_glr", {"kind": "ar_glr", "order": 2}])
@pytest.mark.parametrize("pole", [0, 0.8])
def test_a_larger_step_scores_more(method, pole):
    records = [coloured(pole, 50) + np.repeat([0, size], 25) for size in (8, 30, 1e3, 1e8)]
    found = [fdi.segment(record, method=method).changes for record in records]
    assert [[change.index for change in changes] for changes in found] == [[25]] * 4
    assert np.all(np.diff([changes[0].score for changes in found]) > 0)


ROWS = np.arange(120)
BACKGROUNDS = {
    "outliers": 50.0 * np.isin(ROWS, [0, 30, 31, 100]),
    "trend": 0.7 * ROWS,
    "season": 10 * season(120),
}


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_what_is_no_change_neither_counts_nor_hides_a_step(background):
    data = noise(120) + BACKGROUNDS[background]
    assert indices(data) == []
    assert indices(data + 8 * (ROWS >= 70)) == [70]


def test_growth_is_no_change_until_its_rate_changes():
    assert indices(np.exp(0.05 * ROWS + 0.02 * noise(120))) == []
    slowed = np.exp(0.05 * np.minimum(ROWS, 70) + 0.02 * noise(120))
    assert indices(slowed) == pytest.approx([70], abs=2)


def test_a_step_that_takes_a_few_rows_is_one_change():
    assert indices(noise(120) + np.interp(ROWS, [69, 73], [0, 100])) == [70]


def test_a_pure_tone_is_no_change():
    assert indices(np.sin(np.arange(300) / 5)) == []


def test_a_tone_that_starts_is_no_season():
    assert indices(noise(240) + 3 * season(240) * (np.arange(240) >= 120)) == pytest.approx(
        [120], abs=5
    )


def test_many_steps_do_not_pass_for_a_long_memory():
    found = indices(noise(400) + np.tile(np.repeat([0, 3], 40), 5))
    assert f1(range(40, 400, 40), found) > 0.9


def test_copies_of_an_output_are_no_more_evidence():
    one, five = (fdi.segment(np.tile(noise(200, 1), copies)) for copies in (1, 5))
    assert five.curve.max() / five.penalty == pytest.approx(one.curve.max() / one.penalty, rel=0.1)


@pytest.mark.services
@pytest.mark.parametrize(
    "kind", ["white", "AR(1), 0.95", "Student, 3", "exponential", "one outlier", "trend", "season"]
)
def test_healthy_records_of_many_kinds_keep_the_level(kind):
    rng = np.random.default_rng(0)
    found = sum(bool(indices(HEALTHY[kind](rng, 150), alpha=0.05)) for _ in range(200))
    assert found <= 10 + 3 * np.sqrt(10)


@pytest.mark.parametrize(
    ("scale", "offset", "how"), [(1e6, 0, {}), (1e-6, 0, {"changes": 3}), (-1, 1e9, {})]
)
def test_changes_of_spectrum_variance_and_mean(scale, offset, how):
    parts = [coloured(0.9, 400), noise(400, seed=1), 3 * noise(400, seed=2), 9 + 3 * noise(400)]
    found = indices(np.concatenate(parts) * scale + offset, **how)
    assert found == pytest.approx([400, 800, 1200], abs=10)


def test_a_short_episode_in_a_long_record():
    data = noise(20_000)
    data[9000:9060] += 2
    assert indices(data) == pytest.approx([9000, 9060], abs=5)


@pytest.mark.services
def test_healthy_records_keep_the_false_alarm_level():
    found = [bool(indices(coloured(0.95, 400, seed), alpha=0.05)) for seed in range(100)]
    assert sum(found) <= 5 + 3 * np.sqrt(5)


def test_rounded_and_constant_signals_are_quiet():
    assert indices(np.column_stack([np.round(coloured(0.9, 2000)), np.full(2000, 0.1)])) == []


def test_a_step_with_no_noise():
    assert indices([0.0] * 60 + [5.0] * 60) == [60]


def test_a_slow_tag_and_missing_cells():
    data = noise(2000, 2)
    data[500:, 0] += 4
    data[1200:, 1] += 8
    data[noise(2000, seed=1) > 1.5, 0] = data[np.arange(2000) % 10 > 0, 1] = np.nan
    assert indices(data) == pytest.approx([500, 1200], abs=12)


def test_what_an_input_explains_is_no_change():
    pump = np.repeat([0.0, 1.0], 300)
    data = {"pump": pump, "level": lfilter([0, 5], [1, -0.5], pump) + noise(600)}
    assert indices(data, inputs=["pump"]) == []
    assert indices(data, outputs=["level"]) == pytest.approx([301], abs=3)
