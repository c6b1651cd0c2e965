import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

import fdi
from fdi_plugins.numerics.identification.two_ar_models import DISTANCES, divergence
from tests.support import (
    NEVER,
    assert_cuts_do_not_matter,
    assert_rate,
    noise,
    of_type,
    plain,
    public_data,
    residuals,
)

THRESHOLDS = {"kullback": 30, "brandt": 15, "cepstral": 15, "one_model": 30}


def config(threshold=NEVER, size=1, after_alarm="hold", budget=10_000, **options):
    rule = {"kind": "page_hinkley", "threshold": threshold}
    residual, extra = {"kind": "ar_two_model", **options}, {"false_alarm_every": budget}
    return plain(rule, size, residual=residual, after_alarm=after_alarm, config=extra)


def resonant(length, a1=1.5, seed=0):
    return lfilter([1], [1, -a1, 0.8], noise(length, seed=seed))


def test_the_increment_is_the_log_ratio_plus_the_kullback_divergence():
    before, after, y = norm(0.3, 1.2), norm(-0.5, 0.7), np.linspace(-15, 15, 3001)
    w = np.array([divergence(value - 0.3, value + 0.5, 1.2**2, 0.7**2) for value in y])
    ratio = after.logpdf(y) - before.logpdf(y)
    np.testing.assert_allclose(w, ratio - np.trapezoid(before.pdf(y) * ratio, y), atol=1e-9)


def least_squares(rows, weights):
    scaled = rows * np.sqrt(weights)[:, None]
    theta, (squares,), *_ = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])
    return theta, squares, weights.sum()


def by_hand(data, distance, window, reference="growing", memory=np.inf):
    """The last sample's residual, at order 2."""
    rows = np.column_stack([np.ones(len(data) - 2), data[1:-1], data[:-2], data[2:]])
    rows, last = rows[-2 * window - 1 if reference == "sliding" else 0 : -1], rows[-1]
    weights = (1 - 1 / memory) ** np.maximum(np.arange(len(rows))[::-1] - window, 0)
    old, new, pooled = (
        least_squares(rows[part], weights[part])
        for part in (slice(-window), slice(-window, None), slice(None))
    )
    both = 1 / old[2] + 1 / window
    if distance == "brandt":
        a, b, c = (n * np.log(squares / n) for _, squares, n in (pooled, old, new))
        return np.sqrt((a - b - c) / (4 + 2 * np.sqrt(8))) / 2
    first = old if reference == "sliding" or distance == "cepstral" else pooled
    s0, s1 = (squares / (n - 3) for _, squares, n in (first, new))
    e0, e1 = (last[-1] - last[:-1] @ model[0] for model in (first, new))
    if distance == "cepstral":
        gains = [np.abs(np.fft.rfft([1, *-model[0][1:]], 4096)) for model in (old, new)]
        terms = np.fft.irfft(2 * np.log(gains[0] / gains[1]))[1:9]
        return np.sqrt((np.log(s1 / s0) ** 2 / 2 + terms @ terms) / both / (3 + 2 * 6**0.5)) / 2
    if distance == "one_model":
        return (e0**2 / s0 - 1) / np.sqrt(2)
    return divergence(e0, e1, s0, s1) / np.sqrt(4 * (both if first is old else 1 / window))


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("options", [{}, {"memory": 90}, {"reference": "sliding"}])
def test_equals_batch_least_squares(distance, options):
    data = resonant(400) + 7
    found = residuals(config(order=2, window=40, distance=distance, **options), data)[:, 0]
    for t in (82, 121, 122, 399):
        assert found[t] == pytest.approx(by_hand(data[: t + 1], distance, 40, **options), rel=1e-7)


@pytest.mark.parametrize("distance", DISTANCES)
def test_offset_and_scale_do_not_matter(distance):
    data, settings = resonant(600), config(distance=distance)
    for changed in (data + 1e9, data * 1e6, data * 1e-6 - 3):
        np.testing.assert_allclose(
            residuals(settings, changed), residuals(settings, data), atol=1e-4
        )


@pytest.mark.parametrize("after_alarm", ["hold", "restart", "adapt"])
@pytest.mark.parametrize("distance", DISTANCES)
def test_each_change_raises_one_alarm(distance, after_alarm):
    changing = np.concatenate([resonant(1000), resonant(1000, 0.2, 1), resonant(1000, 1.5, 2)])
    data = np.column_stack([noise(3000, seed=3), changing])
    data[500:520, 1] = data[::97, 0] = np.nan
    settings = config(THRESHOLDS[distance], 2, after_alarm, distance=distance)
    alarms = assert_cuts_do_not_matter(settings, data, [3, 510, 1010, 1300]).alarms
    assert [alarm.index // 100 for alarm in alarms] == [10, 20]
    if distance == "kullback":
        assert [alarm.onset_index for alarm in alarms] == pytest.approx([1000, 2000], abs=30)


def test_two_models_see_a_quieter_signal_that_one_model_misses():
    data = resonant(2000) * np.repeat([1, 0.6], 1000)
    assert [a.index // 200 for a in fdi.load(config(30)).run(data).alarms] == [5]
    assert not fdi.load(config(30, distance="one_model")).run(data).alarms


@pytest.mark.parametrize("distance", DISTANCES[:3])
@pytest.mark.parametrize("factor", [1e4, 0])
def test_a_held_alarm_clears_after_a_burst_or_a_freeze(distance, factor):
    data = resonant(3000)
    data[1000:1200] *= factor
    events = fdi.load(config(THRESHOLDS[distance], distance=distance)).run(data).events
    assert 1000 <= of_type(events, "alarm")[0].index < 1100
    assert len(of_type(events, "clear")) == len(of_type(events, "alarm"))
    assert events[-1].index < 2000


def test_a_slow_tag_is_watched_at_its_own_rate():
    data = np.full(20_000, np.nan)
    data[::10] = resonant(2000) * np.repeat([1, 4], 1000)
    assert [alarm.index // 500 for alarm in fdi.load(config(30)).run(data).alarms] == [20]


@pytest.mark.parametrize("distance", ["kullback", "brandt"])
def test_a_threshold_from_no_data_meets_the_budget(distance):
    threshold = {"kind": "auto", "alarms": 150}
    settings = config(threshold, budget=1500, order=2, window=50, distance=distance)
    assert_rate(len(fdi.load(settings).run(resonant(225_000, seed=9) + 50).alarms), 150, slack=0.15)


@pytest.mark.parametrize("component", "zne")
@pytest.mark.parametrize("distance", DISTANCES)
def test_finds_the_p_wave(distance, component):
    record = np.loadtxt(public_data(f"seismic/loc_RJOB20050801145719850.{component}"))
    alarms = fdi.load(config(THRESHOLDS[distance], distance=distance)).run(record).alarms
    # The noise before it is not quite steady, and may raise an alarm or two of its own.
    assert pytest.approx(30.635, abs=0.1) in [alarm.onset_index / 200 for alarm in alarms[:3]]


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"order": 30}, "window"),
        ({"memory": 50}, "memory"),
        ({"memory": 500, "reference": "sliding"}, "memory"),
    ],
)
def test_bad_options_are_named(options, key):
    with pytest.raises(fdi.ConfigError, match=rf"residual\.{key}"):
        fdi.load(config(**options))
