import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from statsmodels.tsa.api import VAR

import fdi
from tests.benchmarks.plants import KINDS, rate_over_budget
from tests.benchmarks.tennessee_eastman import measure
from tests.support import MODEL, assert_rate, noise, plain, public_data, tank, without_diagnosis

GIVEN = {"monitors": [{"name": "m", "decision": {"kind": "chi2", "threshold": 30}}]}
short_data = pytest.mark.filterwarnings("ignore:.*cannot confirm")


def record(length, seed, *faults):
    inputs = np.repeat(noise(length // 10, 1, seed=seed), 10, axis=0)
    return fdi.simulate(tank(), inputs=inputs, faults=faults, seed=seed, start="2024-01-01")


@pytest.fixture(scope="module")
def fitted():
    return fdi.fit(record(12_000, 0), inputs=["pump"], false_alarm_every="5min")


def test_the_default_detector_is_near_its_budget_on_fresh_data(fitted):
    assert (fitted.signals, fitted.config.budget) == (("pump", "level1", "level2"), 300)
    assert 0.5 < len(without_diagnosis(fitted).run(record(60_000, 1)).alarms) / 200 < 1.5


def test_it_names_and_sizes_a_bias(fitted):
    fitted.reset()
    verdicts = fitted.run(record(200, 2, fdi.Injection("level2", 100, size=2))).diagnoses
    best = next(verdict for verdict in verdicts if verdict.index >= 100).candidates[0]
    assert (best.fault, best.profile, best.size) == ("level2", "step", pytest.approx(2, rel=0.25))


def test_it_names_a_sensor_that_turns_noisy(fitted):
    fitted.reset()
    data = record(300, 3)
    data.iloc[100:, 1] += noise(200)
    result = fitted.run(data)
    best = [v for v in result.diagnoses if v.monitor == "variance"][-1].candidates[0]
    assert (best.fault, best.profile) == ("level1", "noise")
    assert result.trace["variance.alarm"].iloc[120:].all()


def test_what_was_learned_is_saved_and_an_edit_is_noticed(fitted, tmp_path):
    fitted.save(tmp_path / "fitted.json")
    assert fdi.load(tmp_path / "fitted.json").config == fitted.config
    edited = json.loads((tmp_path / "fitted.json").read_text()) | {"false_alarm_every": "1d"}
    with pytest.warns(fdi.FdiWarning, match="run `calibrate` again"):
        fdi.load(edited)


def test_calibrate_returns_a_new_detector_and_owns_up_to_short_data(fitted):
    before = fitted.config
    with pytest.warns(fdi.FdiWarning, match="1,000 healthy rows cannot confirm"):
        stricter = fdi.calibrate(fitted, record(1000, 4), false_alarm_every="1d")
    assert fitted.config == before
    for name, found in stricter.calibration.items():
        assert found.threshold > fitted.calibration[name].threshold


def test_coefficients_agree_with_statsmodels():
    lags = [[[0.5, 0.2], [0, 0.3]], [[-0.3, 0], [0.2, 0.4]]]
    truth = {"kind": "arx", "A": lags, "R": [[1, 0.5], [0.5, 2]], "y0": [5, -5]}
    healthy = fdi.simulate({"model": truth, "signals": {"outputs": ["a", "b"]}}, 20_000)
    model, peer = fdi.fit(healthy, config=GIVEN).config.model, VAR(healthy.to_numpy()).fit(2)
    np.testing.assert_allclose(peer.coefs, lags, atol=4 * peer.stderr[1:].max())
    np.testing.assert_allclose(model.A, peer.coefs, atol=peer.stderr[1:].max())
    np.testing.assert_allclose(model.R, peer.sigma_u, rtol=0.03)


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_units_and_offsets_do_not_change_the_alarms(scale, offset):
    healthy, faulty = record(1000, 5), record(300, 6, fdi.Injection("level1", 150, size=1.5))

    def alarms(scale, offset):
        detector = fdi.fit(healthy * scale + offset, inputs=["pump"], false_alarm_every=100)
        return [(a.monitor, a.index) for a in detector.run(faulty * scale + offset).alarms]

    assert alarms(scale, offset) == alarms(1, 0) != []


def test_correlated_data_into_a_rule_for_white_data_is_calibrated_not_a_flood():
    series = scipy.signal.lfilter([1], [1, -0.95], noise(260_000))
    config = plain({"kind": "page_hinkley"}, residual="raw")
    detector = fdi.fit(series[:60_000], config=config, false_alarm_every=1000)
    assert_rate(len(detector.run(series[60_000:]).alarms), 200, slack=0.25)


@short_data
def test_awkward_columns_do_not_stop_it():
    def awkward(frame):
        rows = np.arange(len(frame))
        return frame.assign(
            level1=frame["level1"].mask(rows % 97 == 0),
            slow=frame["level2"].where(rows % 10 == 0),
            twin=frame["level2"],
            constant=7.0,
            running=rows // 100 % 2 == 0,
            empty=np.nan,
            remark="fine",
        )

    with pytest.warns(fdi.FdiWarning, match="not monitored.*: empty, remark"):
        detector = fdi.fit(awkward(record(3000, 7)), inputs="pump", false_alarm_every=2000)
    result = detector.run(awkward(record(1000, 8, fdi.Injection("level1", 850, size=3))))
    assert np.isfinite(result.trace.to_numpy(float)).all()
    assert result.trace["alarm"].iloc[:850].mean() < 0.1
    assert result.trace["alarm"].iloc[855:875].all()


def correlated(rows, seed):
    return scipy.signal.lfilter([0.6], [1, -0.8], noise(rows, seed=seed))


def once(value, rows):
    return lambda n: np.where(np.isin(np.arange(n), rows), value, 0.0)


@pytest.mark.parametrize(
    ("other", "remark"),
    [
        (once(1, range(900, 1000)), "on/off"),
        (lambda n: 50 + once(0.1, [700])(n), "lone spikes"),
        (lambda n: noise(n, seed=3) + once(-40, [700, 2400])(n), "lone spikes"),
        (lambda n: noise(n, seed=3).cumsum(), "drifts"),
        (lambda n: np.interp(np.arange(n), np.arange(0, 9999, 25), noise(400)), "straight lines"),
        (lambda n: np.where(np.arange(n) % 10, np.nan, correlated(n, 3)), "modelled apart"),
        (lambda n: np.where(np.arange(n) < 1650, np.nan, correlated(n, 3)), "modelled apart"),
        (lambda n: 2 * correlated(n, 1) + 5, "duplicates a"),
    ],
)
@pytest.mark.services
def test_one_awkward_tag_is_reported_and_neither_blinds_nor_floods(other, remark):
    data = pd.DataFrame({"a": correlated(3000, 1), "b": other(3000)})
    detector = fdi.fit(data[:2000], false_alarm_every=500)
    assert remark in detector.report.tags["b"]
    data.loc[2900:, "a"] += 10
    alarm = detector.run(data[2000:]).trace["alarm"]
    assert alarm.loc[:2899].mean() < 0.15
    assert alarm.loc[2910:].mean() > 0.9


def slow(seed, pole=0.99):
    return scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise(4000, seed=seed))


def driven(seed):
    u = slow(seed)
    return pd.DataFrame(
        {"u": u, "y": scipy.signal.lfilter([0.1], [1, -0.9], u) + 0.02 * noise(4000)}
    )


def assert_quiet_then_sees(data, tag, bias, **options):
    detector = fdi.fit(data[:3000], false_alarm_every=1000, **options)
    data.loc[3900:, tag] += bias
    result = detector.run(data[3000:])
    assert result.trace["alarm"].loc[:3899].mean() < 0.15
    assert result.trace["alarm"].loc[3900:3905].any()
    return result


def test_a_spike_in_the_healthy_data_does_not_hide_a_step_on_a_slow_tag():
    data = pd.DataFrame({"y": slow(1)})
    data.loc[[1000, 3400], "y"] += 5
    assert not assert_quiet_then_sees(data, "y", -3).trace["alarm"].loc[3400:3402].any()


@pytest.mark.parametrize(("tag", "rows"), [("u", [1000]), ("y", [1000, 1001])])
def test_a_loggers_sentinel_in_the_healthy_data_is_left_out(tag, rows):
    data = driven(2)
    data.loc[rows, tag] = -9999
    with pytest.warns(fdi.FdiWarning, match=f"far outside their tag's range: {len(rows)} in {tag}"):
        assert_quiet_then_sees(data, "y", 1, inputs=["u"])


def test_an_input_logged_on_change_holds():
    u = np.repeat(noise(20, seed=3), 200)
    data = pd.DataFrame(
        {"u": u, "y": scipy.signal.lfilter([0.2], [1, -0.9], u) + 0.05 * noise(4000)}
    )
    data.loc[data.index % 200 > 0, "u"] = np.nan
    assert_quiet_then_sees(data, "y", 1, inputs=["u"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.services
def test_tags_that_were_never_logged_together_do_not_flood(seed):
    data = driven(seed + 4).assign(w=noise(4000, seed=seed + 9).cumsum())
    data.loc[:1499, "y"] = data.loc[1500:2999, "w"] = np.nan
    assert_quiet_then_sees(data, "y", 1, inputs=["u"])


def test_a_smooth_signal_is_not_taken_for_straight_lines():
    assert_quiet_then_sees(
        pd.DataFrame({"y": np.sin(np.arange(4000) / 50) + 1e-4 * noise(4000)}), "y", 0.1
    )


def test_a_large_bias_on_a_slow_tag_is_not_taken_for_noise():
    v = 80 + 25 * slow(5, 0.98)
    data = pd.DataFrame(
        {"v": v, "f": scipy.signal.lfilter([0.3], [1, -0.7], v - 80) + 0.3 * noise(4000)}
    )
    verdicts = [d for d in assert_quiet_then_sees(data, "f", 8).diagnoses if d.index >= 900]
    assert {(d.candidates[0].fault, d.candidates[0].profile) for d in verdicts} == {("f", "step")}


def test_a_slow_tag_gets_the_pole_of_one_period():
    series = scipy.signal.lfilter([1], [1, -0.98], noise(40_000))
    series[np.arange(40_000) % 10 > 0] = np.nan
    assert [[[pytest.approx(0.98, abs=0.005)]]] == fdi.fit(series, config=GIVEN).config.model.A


def test_separate_periods_teach_nothing_about_the_jump_between_them():
    periods = [noise(1500, 1, seed=seed).cumsum(axis=0) + 1000 * seed for seed in range(2)]
    detector = fdi.fit(periods, false_alarm_every=300)
    assert detector.config.model.R[0][0] == pytest.approx(1, abs=4 * np.sqrt(2 / 3000))
    assert detector.report.rows == 3000
    assert detector.calibration["mean"].threshold < 12


def test_the_report_says_whether_the_residuals_are_white(fitted):
    assert fitted.report.coloured == {"mean": (), "variance": ()}
    config = plain({"kind": "page_hinkley"}, residual="raw")
    report = fdi.fit(correlated(2000, 0), config=config, false_alarm_every=200).report
    assert "not white in y0" in str(report)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.services
def test_the_budget_is_kept_on_each_kind_of_healthy_data(kind):
    assert 0.5 <= rate_over_budget(kind, seed=0, budget=200) <= 1.5


def test_a_known_model_is_kept():
    detector = fdi.fit(record(3000, 9), config=tank({"kind": "chi2"}), false_alarm_every=300)
    assert MODEL["A"] == detector.config.model.A
    assert detector.calibration["m"].method == "resampling"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"healthy": np.zeros((5, 2))}, "at least 30 healthy rows, but has 5"),
        ({"healthy": pd.DataFrame({"a": ["x"] * 50})}, "no column of numbers"),
        ({"healthy": pd.DataFrame({"a": noise(50)}), "inputs": ["b"]}, "no column 'b'"),
        ({"healthy": noise(50, 2), "false_alarm_every": "1d"}, "period must be known"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(fdi.FdiError, match=message):
        fdi.fit(**arguments)


@short_data
@pytest.mark.services
def test_tennessee_eastman():
    missed, false = measure(public_data("tep")).mean()
    assert missed <= 0.16
    assert false <= 0.01


def test_a_short_record_is_warned_of_once_for_all_monitors():
    monitors = [{"residual": kind, "decision": "chi2"} for kind in ("kalman", "parity")]
    config = tank() | {"monitors": monitors, "false_alarm_every": 2000}
    with pytest.warns(fdi.FdiWarning, match="cannot confirm") as caught:
        fdi.calibrate(config, record(300, 0))
    assert len(caught) == 1
