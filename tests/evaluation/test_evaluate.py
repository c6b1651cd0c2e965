import io
import json
import math

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import chi2

import fdi
from fdi.cli import main
from tests.support import MODEL, assert_rate, noise, plain, tank

WHITE = {"A": [[0.0]], "C": [[1.0]], "Q": [[0.0]], "R": [[1.0]]}
# Alarms on just the rows beyond 3.
LIMIT = plain({"kind": "chi2", "window": 1, "threshold": 9}, after_alarm="restart")
# Rows 0-3 healthy, 4-7 a leak, 8-9 healthy, 10-11 a jam.
RECORDING = pd.DataFrame(
    {
        "y0": [0.1, 5, 0.2, 0.1, 0.3, 0.2, 5, 6, 0.1, 0.2, 0.3, 0.1],
        "state": ["normal"] * 4 + ["leak"] * 4 + ["Normal"] * 2 + ["jam"] * 2,
    }
)


def cusum(**options):
    rule = {"kind": "page_hinkley", "shift": 1, **options}
    return plain(rule, config={"model": WHITE}, residual="raw", after_alarm="restart")


def first(found):
    return found.summary.iloc[0]


def test_published_cusum_run_lengths():
    """Lucas and Crosier (1982): two-sided, k 0.5, h 4. They count the alarm's own sample."""
    published = {0.5: 26.6, 1: 8.38, 2: 3.34}
    faults = [("y0", size) for size in published]
    found = fdi.evaluate(cusum(threshold=4), faults=faults, onset=0, runs=100, samples=150_000)
    assert_rate(first(found).false_alarms, 150_000 / 168)
    assert first(found).run_length == pytest.approx(150_000 / first(found).false_alarms)
    for row, length in zip(found.faults.itertuples(), published.values(), strict=True):
        assert abs(row.delay + 1 - length) < 4 * row.delay_error


def test_a_curve_over_budgets_trades_delay_for_quiet():
    curve = fdi.evaluate(
        cusum(sides="up"), false_alarm_every=[117.4, 500], faults=[("y0", 1)], runs=30, within=60
    ).summary
    assert curve.threshold.tolist() == pytest.approx([3, 4.38913], abs=0.01)
    assert curve.delay.is_monotonic_increasing
    for row in curve.itertuples():
        assert_rate(row.false_alarms, row.healthy_samples / row.budget)


def test_a_recording_worked_by_hand():
    found = fdi.evaluate(LIMIT, RECORDING, label="state")
    expected = {
        "healthy_samples": 6,
        "false_alarms": 1,
        "run_length": 6,
        "false_rate": 1 / 6,
        "run_length_low": 12 / chi2.ppf(0.975, 4),
        "run_length_high": 12 / chi2.ppf(0.025, 2),
        "episodes": 2,
        "detected": 1,
        "censored": 1,
        "delay": 2,
        "missed_rate": 4 / 6,
        "f1": 4 / (4 + 4 + 1),
    }
    assert first(found)[list(expected)].to_dict() == pytest.approx(expected)
    assert found.faults.loc["detector"].missed_rate.to_dict() == {"leak": 0.5, "jam": 1}
    assert found.confusion.loc[("detector", "jam"), "(no alarm)"] == 1


def test_no_false_alarm_gives_only_a_lower_bound():
    found = fdi.evaluate(LIMIT, [noise(50, 1) / 10, noise(50, 1) / 10])
    assert first(found).run_length_low == pytest.approx(100 / -math.log(0.025))
    assert first(found).quiet_runs == 2
    assert found.to_dict()["summary"][0]["run_length"] is None
    assert "over 27.1" in str(found)


def test_bursts_widen_the_interval():
    calm, burst = noise(50, 1) / 10, noise(50, 1) / 10 + 5
    bursty = first(fdi.evaluate(LIMIT, [burst, calm, calm, calm, calm]))
    assert bursty.run_length == pytest.approx(5)
    assert bursty.run_length_high == pytest.approx(10 / chi2.ppf(0.025, 2))  # as for one alarm


def test_an_alarm_held_from_before_is_no_detection():
    held = plain({"kind": "chi2", "window": 1, "threshold": 9})
    row = first(fdi.evaluate(held, noise(20, 1) / 10 + 5, onset=10))
    assert (row.preempted, row.detected, row.false_alarms, row.false_rate) == (1, 0, 1, 1)


def test_onsets_as_rows_or_times():
    timed = RECORDING[["y0"]].set_axis(pd.date_range("2024-01-01", periods=12, freq="s"))
    row = first(fdi.evaluate(LIMIT, [timed] * 3, onset=[4, "2024-01-01T00:00:06", None]))
    assert (row.episodes, row.delay, row.healthy_samples, row.false_alarms) == (2, 1, 22, 5)


def test_blank_labels_are_not_scored_unless_they_mean_healthy():
    data = RECORDING.assign(state=[0, None, 0, 0, 1, None, 1, 1, 0, 0, 0, 0])
    found = fdi.evaluate(LIMIT, data, label="state")
    assert (first(found).false_alarms, first(found).episodes, first(found).delay) == (0, 1, 2)
    assert "not scored: 2" in str(found)
    assert first(fdi.evaluate(LIMIT, data, label="state", healthy_labels=[0, ""])).episodes == 2


def test_configs_meet_the_same_data_and_name_the_faults():
    config = tank({"kind": "glr", "threshold": 15}, diagnosis="glr_bank")
    detector = fdi.load(config)
    detector.run(noise(5, 3))
    before = detector.snapshot()
    faults = [("level1", 3), ("level2", 3)]
    found = fdi.evaluate([config, detector], faults=faults, runs=5, samples=500, within=50)
    pd.testing.assert_frame_equal(found.faults.loc["detector 1"], found.faults.loc["detector 2"])
    assert found.confusion.loc["detector 1"].iloc[:2, :2].to_numpy().tolist() == [[5, 0], [0, 5]]
    assert detector.snapshot() == before


def test_a_noisier_plant_alarms_as_theory_says():
    plant = plain({"kind": "chi2"}, config={"model": WHITE | {"R": [[2.0]]}})
    found = fdi.evaluate(LIMIT, plant=plant, samples=10_000)
    assert_rate(first(found).false_alarms, 10_000 * chi2.sf(9 / 2, 1))


def test_a_wrong_gain_shows_only_when_the_inputs_move():
    config = tank({"kind": "glr", "threshold": 15})
    options = {"plant": tank(model=MODEL | {"B": [[0.3], [0.0]]}), "samples": 1000}
    assert first(fdi.evaluate(config, **options)).false_rate < 0.05
    assert first(fdi.evaluate(config, inputs=np.full((7, 1), 5), **options)).false_rate > 0.8


def test_budgets_of_a_detector_calibrated_on_data_need_data():
    healthy = noise(3000, 1)
    config = plain({"kind": "chi2"}, config={"false_alarm_every": 50}, after_alarm="restart")
    detector = fdi.calibrate(fdi.load(config), healthy)
    with pytest.raises(fdi.ConfigError, match="calibration"):
        fdi.evaluate(detector, healthy, false_alarm_every=[20, 80])
    found = fdi.evaluate(detector, healthy, false_alarm_every=[20, 80], calibration=healthy)
    assert found.summary.threshold.iloc[0] < found.summary.threshold.iloc[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": "Y0"}, "would see the answer"),
        ({"label": "stat"}, "did you mean 'state'"),
        ({"label": "state", "onset": 3}, "onset: cannot go"),
        ({"onset": 12}, "not within the 12 rows"),
        ({"onset": [1, 2]}, "2 values for 1"),
        ({"onset": "2024-01-01"}, "needs rows with times"),
        ({"runs": 5}, "runs: is for simulation"),
        ({"false_alarm_every": [10, 20]}, "changes nothing"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(fdi.FdiError, match=message):
        fdi.evaluate(LIMIT, RECORDING, **options)


def test_a_label_column_is_read_as_text():
    frame = fdi.read_table(io.StringIO("state,y\nnone,1\n leak ,2\n,3\n"), label="state")
    assert frame["state"].fillna("").tolist() == ["none", "leak", ""]


def test_the_command_reads_text_labels(tmp_path):
    config, data = tmp_path / "limit.json", tmp_path / "run.csv"
    config.write_text(json.dumps(LIMIT))
    RECORDING.to_csv(data, index=False)
    command = ["evaluate", str(config), "--data", str(data), "--label", "state"]
    assert "leak" in CliRunner().invoke(main, command).stdout
    printed = CliRunner().invoke(main, [*command, "--threshold=9", "--threshold=30", "--json"])
    summary = json.loads(printed.stdout)["summary"]
    assert [(row["false_alarms"], row["delay"]) for row in summary] == [(1, 2), (0, 3)]
