"""An operator makes the present behaviour normal."""

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.fitting.new_normal import with_new_normal
from fdi.live import operator
from tests.operating import FRAME, LASTING, command, grow, status, story
from tests.support import noise
from tests.watching import (
    CONFIG,
    events_in,
    watch,
    written,
)


def test_an_accept_moves_a_models_zero_keeps_its_eyes_and_can_be_undone(tmp_path):
    frame = LASTING.assign(level2=LASTING["level2"] + 1.5 * (np.arange(600) // 50 == 8))
    grow(tmp_path, frame, 110)
    assert "wait" in command(tmp_path, "accept", code=2)
    grow(tmp_path, frame, 250)
    assert "accepted the" in command(tmp_path, "accept")
    assert not status(tmp_path)["in_alarm"]
    live = watch(tmp_path)
    (tmp_path / "data.csv").write_text(frame[:550].to_csv())
    live.run()
    assert live.detector.config.preprocessors[0].options["signals"] == {
        "level1": pytest.approx(3, abs=0.15)
    }
    assert story(tmp_path) == ["alarm", "accepted", "clear", "alarm", "clear"]
    command(tmp_path, "accept", "--undo")
    assert "no accept to undo" in command(tmp_path, "accept", "--undo", code=2)
    grow(tmp_path, frame, 600)
    assert story(tmp_path)[5:] == ["accept_undone", "alarm"]


def test_the_fault_before_a_repair_is_not_accepted(tmp_path):
    frame = LASTING.assign(level1=LASTING["level1"] + 6 * (np.arange(600) // 100 == 1))
    grow(tmp_path, frame, 400)
    operator.accept(tmp_path / "state")
    grow(tmp_path, frame, 600)
    accepted = next(e for e in events_in(written(tmp_path)) if e["type"] == "accepted")
    assert 200 <= accepted["first_index"] < 260
    assert story(tmp_path) == ["alarm", "accepted", "clear"]


@pytest.mark.parametrize("pole", [0.5, 0.999])
def test_the_offset_of_a_quick_and_a_slow_plant_after_a_partial_repair(tmp_path, pole):
    model = {"A": [[pole]], "C": [[1]], "Q": [[1e-5]], "R": [[1]]}
    config = {"signals": {"outputs": ["y"]}, "model": model, "monitors": CONFIG["monitors"]}
    frame = FRAME[[]].assign(y=noise(600) + np.repeat([0, 0, 4.5, 2, 2, 2], 100))
    grow(tmp_path, frame, 500, config)
    operator.accept(tmp_path / "state", last=None if pole < 0.9 else 190)
    (live := watch(tmp_path, config)).run()
    assert live.detector.config.preprocessors[0].options["signals"]["y"] == pytest.approx(
        2, abs=0.4
    )
    assert live.detector.calibration["m"].threshold == 12


@pytest.mark.services
@pytest.mark.filterwarnings("ignore:.*cannot confirm")
def test_a_fitted_detector_stays_sensitive_on_a_sensor_that_was_zeroed_anew(tmp_path):
    random = np.random.default_rng(4)
    frame = pd.DataFrame(random.normal(size=(3500, 3)), columns=[*"abc"])
    detector = fdi.fit(frame[:2000], false_alarm_every=100_000)
    frame = frame[2000:].assign(a=lambda f: f["a"] + np.repeat([0, 4, 4, 4, 0], 300))
    new = with_new_normal(detector, frame[400:700], frame[:300])
    new.reset()
    assert 900 <= new.run(frame[300:]).alarms[0].index < 910
    again = fdi.accept(new, frame[700:1200])  # the remembered rows have moved with the zero
    assert 900 <= again.run(frame[300:]).alarms[0].index < 910
    assert again.in_alarm
