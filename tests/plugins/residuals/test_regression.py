import numpy as np
import pandas as pd
import pytest
import scipy.signal
from sklearn.linear_model import Ridge

import fdi
from tests.plants import QUICK, boiler, fit, pump, run, slow, with_bias
from tests.support import assert_cuts_do_not_matter, assert_same_events, noise

pytestmark = pytest.mark.services


@pytest.fixture(scope="module")
def fitted_pump():
    return fit(pump(4000), inputs=["speed"])


@pytest.fixture(scope="module")
def fitted():
    return fit(boiler(4000))


def view_of(detector, name):
    return detector.config.monitors[2].residual.fits[name]


def test_it_is_scikit_learns_ridge_regression_on_the_other_tags(fitted):
    healthy, fresh = boiler(4000), boiler(150, seed=1)
    chosen = view_of(fitted, "steam")
    assert chosen["view"] == "all"
    scaled, new = ((data - healthy.mean()) / healthy.std(ddof=0) for data in (healthy, fresh))
    peer = Ridge(chosen["penalty"] * 4000).fit(scaled.drop(columns="steam"), scaled["steam"])
    errors = new["steam"] - peer.predict(new.drop(columns="steam"))
    ours = run(fitted, fresh, residuals=True).trace["level.residual.steam"]
    np.testing.assert_allclose(
        ours * fitted.config.monitors[2].residual.noise[0], errors, atol=1e-9
    )


@pytest.mark.parametrize(
    ("respond", "view"),
    [
        (lambda u: u, "inputs"),
        (np.abs, "inputs, curved"),
        (lambda u: scipy.signal.lfilter([1 / 6], [1, -5 / 6], u), "inputs"),
    ],
)
def test_it_bends_only_where_that_pays(respond, view):
    load = slow(3000, 0, 0.8)
    detector = fit(pd.DataFrame({"load": load, "y": respond(load) + 0.1 * noise(3000, seed=5)}))
    assert view_of(detector, "y")["view"] == view
    assert detector.config.monitors[2].residual.noise[0] < 0.3


def test_a_lasting_bias_stays_in_alarm_and_clears_when_it_ends(fitted):
    alarm = run(fitted, with_bias(boiler(4000, 1), 500, 3500, steam=6)).trace["level.alarm"]
    assert alarm[540:3500].all()
    assert not alarm[:500].any()
    assert not alarm[3560:].any()


def test_tags_that_wander_and_then_settle_far_away_together_stay_in_alarm():
    pressure = slow(6000, 3, 0.998)
    well = pd.DataFrame({"top": pressure, "bottom": 2 * pressure}) + 0.02 * noise(6000, 2)
    detector = fit(well[:3000], inputs=None)
    well.loc[3500:] += np.outer(np.minimum(np.arange(2500) / 300, 1), 15 * well[:3000].std())
    assert run(detector, well[3000:]).trace["alarm"].loc[3800:].all()


def test_a_dead_predictor_raises_no_alarm_and_gross_faults_still_show(fitted):
    data = with_bias(boiler(1500, 2), 1200, steam=100)
    data.loc[300:, "flue"] = np.nan
    alarm = run(fitted, data).trace["level.alarm"]
    assert not alarm[:1200].any()
    assert alarm[1250:].all()


def test_cuts_gaps_and_snapshots_do_not_matter(fitted):
    data = with_bias(boiler(600, 3), 300, 450, fuel=3)
    data.index = pd.to_datetime(np.arange(600) + 500 * (np.arange(600) > 200), unit="s")
    data.iloc[100:140, 1] = np.nan
    config = fitted.config.model_dump(exclude={"monitors": {"__all__": {"calibration"}}})
    config["signals"]["period"], config["monitors"] = 1, config["monitors"][2:]
    assert assert_cuts_do_not_matter(config, data, [1, 120, 201, 305, 310, 455]).diagnoses


class TestExpected:
    def test_the_band_holds_healthy_readings_and_is_tight(self, fitted):
        data = boiler(3000, 4)
        trace = run(fitted, data, expected=True).trace
        for name in ("steam", "fuel", "flue", "room"):
            is_inside = data[name].between(trace[f"{name}.low"], trace[f"{name}.high"])
            assert 0.99 < is_inside.mean() < 1
        assert (trace["steam.high"] - trace["steam.low"]).mean() < data["steam"].std() / 2

    def test_no_tags_value_follows_a_lasting_fault(self, fitted):
        data = boiler(1000, 5)
        healthy, faulty = (
            run(fitted, d, expected=True).trace for d in (data, with_bias(data, 0, flue=30))
        )
        for name in ("steam", "fuel", "flue"):
            moved = (faulty - healthy.astype(float))[f"{name}.expected"]
            assert (
                abs(moved.mean()) < 0.1 * (healthy[f"{name}.high"] - healthy[f"{name}.low"]).mean()
            )

    def test_a_missing_reading_still_has_one(self, fitted):
        data = boiler(100, 6)
        whole = run(fitted, data, expected=True).trace["steam.expected"]
        data.loc[50:, "steam"] = np.nan
        np.testing.assert_allclose(
            run(fitted, data, expected=True).trace["steam.expected"], whole, atol=1
        )

    def test_it_has_the_daily_cycle_in_it(self):
        times = pd.date_range("2024-01-01", periods=1440, freq="10min")
        cycle = 5 * np.sin(np.arange(1440) * 2 * np.pi / 144)
        data = pd.DataFrame({"y": cycle + 0.3 * noise(1440)}, times)
        trace = (
            fit(data[:1000], inputs=None, false_alarm_every=200)
            .run(data[1000:], expected=True)
            .trace
        )
        np.testing.assert_allclose(trace["y.expected"], cycle[1000:], atol=0.3)

    def test_asking_changes_no_alarm(self, fitted):
        data = with_bias(boiler(400, 7), 200, steam=8)
        events = run(fitted, data).events
        assert events
        assert_same_events(run(fitted, data, expected=True).events, events)

    def test_a_detector_that_cannot_say_says_so(self):
        config = QUICK | {"monitors": [{"decision": "chi2"}]}
        with pytest.raises(fdi.ConfigError, match="knows what a healthy plant would read"):
            fit(boiler(1000), config).run(boiler(10), expected=True)


@pytest.mark.parametrize("tag", ["a", "b"])
def test_of_two_tags_that_only_predict_each_other_neither_follows_its_own_fault(tag):
    def pair(rows, seed):
        return pd.DataFrame(5 * slow(rows, seed)[:, None] + 0.1 * noise(rows, 2, seed=seed + 1))

    healthy, later = (pair(*own).set_axis(["a", "b"], axis=1) for own in ((3000, 0), (500, 2)))
    trace = fit(healthy, inputs=None).run(with_bias(later, 100, **{tag: 3}), expected=True).trace
    assert (trace[f"{tag}.expected"] - later[tag]).abs().max() < 1


@pytest.mark.parametrize("tag", ["shaft", "flow", "pressure", "current"])
def test_a_dead_output_raises_no_alarm_on_those_that_it_predicts(fitted_pump, tag):
    trace = run(fitted_pump, with_bias(pump(2000, 1), 300, **{tag: np.nan})).trace
    assert not trace["level.alarm"].any()


@pytest.mark.parametrize("tag", ["speed", "shaft"])
@pytest.mark.parametrize("then", [0, np.nan])
def test_one_wild_reading_is_soon_forgotten(fitted_pump, tag, then):
    data = with_bias(with_bias(pump(1500, 1), 300, 301, **{tag: 1e9}), 301, **{tag: then})
    assert not run(fitted_pump, data).trace["level.alarm"][450:].any()
