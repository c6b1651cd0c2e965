import numpy as np
import pytest

import fdi
from tests.support import assert_cuts_do_not_matter, noise, of_type


def readings(seed):
    return [5.004, 20.0] + [0.001, 1.0] * noise(1500, 2, seed=seed)


@pytest.fixture(scope="module")
def fitted():
    return fdi.fit(readings(0), false_alarm_every=500).config


@pytest.mark.parametrize("start", [0, 700])
def test_a_coarser_export_is_one_event_and_no_flood(fitted, start):
    data = readings(1)
    data[start:] = data[start:].round(2)
    result = assert_cuts_do_not_matter(fitted, data, [1, 5, 700, 705])
    found = of_type(result.events, "data_quality")
    assert [(e.signal, e.problem) for e in found] == [("0", "rounded")]
    assert start + 9 <= found[0].index < start + 20
    assert result.trace["alarm"].mean() < 0.1


@pytest.mark.parametrize("reading", [5.03, 0.0, 10.0])
def test_a_gross_fault_on_a_rounded_tag_is_seen(fitted, reading):
    data = readings(1)[:130].round(2)
    data[100:, 0] = reading
    assert fdi.load(fitted).run(data).trace["alarm"][101:].all()


def test_readings_as_fine_as_those_fitted_are_used():
    detector = fdi.fit(readings(0).round(4), false_alarm_every=500)
    result = detector.run(readings(1).round(4), residuals=True)
    assert not of_type(result.events, "data_quality")
    assert np.isnan(result.trace["mean.residual.0"]).mean() < 0.005
    assert "0" in detector.config.signals.rounding


def test_rounded_readings_are_used_with_more_noise():
    def pair(seed):
        level = 5 + noise(1500, seed=seed)
        return np.column_stack([level, level + 0.001 * noise(1500, seed=seed + 9)])

    detector, data = fdi.fit(pair(0), false_alarm_every=500), pair(1)
    data[1000:, 0] += 0.5  # well within the healthy range, but many steps
    data[:, 0] = data[:, 0].round(2)
    alarm = detector.run(data).trace["alarm"]
    assert alarm[:1000].mean() < 0.1
    assert alarm[1010:].all()
