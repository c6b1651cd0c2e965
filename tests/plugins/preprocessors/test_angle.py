import numpy as np
import pandas as pd
import pytest

from tests.plants import fit, run, slow, with_bias
from tests.support import noise


def headings(rows, seed, start=0, turn=360):
    wind = 335 + 15 * slow(rows, seed)
    degrees = pd.DataFrame({"wind": wind, "nacelle": wind + noise(rows, seed=seed + 1)})
    return degrees % 360 / 360 * turn + start


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-180, 360), (0, 2 * np.pi)])
def test_passing_the_end_of_the_circle_is_no_fault_and_a_bias_is(start, turn):
    detector = fit(headings(3000, 0, start, turn), inputs=None, false_alarm_every=1500)
    assert "angle" in detector.report.tags["wind"]
    later = headings(1000, 2, start, turn)
    assert np.sum(later["wind"].diff().abs() > turn / 2) > 5
    trace = run(detector, later, expected=True).trace
    assert trace["alarm"].mean() < 0.05
    assert np.median(np.abs(trace["wind.expected"] - later["wind"])) < turn / 200
    assert run(detector, with_bias(later, 500, nacelle=-turn / 50)).trace["alarm"][550:].all()


def test_a_quantity_that_merely_spans_the_same_numbers_is_left_alone():
    level = 180 + 179 * np.sin(np.arange(2000) / 40) + 0.1 * noise(2000)
    detector = fit(pd.DataFrame({"level": level}), inputs=None)
    assert "angle" not in detector.report.tags["level"]
