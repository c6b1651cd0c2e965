import pytest
from scipy.stats import chi2

import fdi
from tests.plants import boiler, fit, run

pytestmark = pytest.mark.services


@pytest.mark.parametrize("seed", [1, 3])
def test_a_tag_with_few_readings_does_not_drag_the_threshold_down(seed):
    """Its alarms take long to clear, so a lower threshold gives fewer of them, not more."""

    def sparse(data):
        return data.assign(flue=data["flue"].where(data.index % 190 == 0))

    with pytest.warns(fdi.FdiWarning, match="cannot confirm"):
        detector = fit(sparse(boiler(6000, seed)), false_alarm_every=20_000)
    # The other three outputs alone, over the window of 10, pass this once in 1,000 rows.
    assert detector.calibration["variance"].threshold > chi2.isf(1e-3, 30)
    assert not run(detector, sparse(boiler(2000, 9))).alarms
