import numpy as np
import pandas as pd
import pytest

import fdi
from tests.support import assert_cuts_do_not_matter, assert_same_events, noise

RAW = {"monitors": [{"name": "m", "decision": {"kind": "chi2", "window": 1, "threshold": 45}}]}


def plant(days, seed=0, start="2024-03-24 07:00"):
    """Its clocks go forward on the 31st."""
    times = pd.date_range(start, periods=days * 144, freq="10min", tz="Europe/Berlin")
    hours, white = np.asarray(times.hour + times.minute / 60), noise(len(times), 4, seed=seed)
    columns = {
        "smooth": white[:, 0] + 5 * np.sin(hours * np.pi / 12),
        "shifts": white[:, 1] + 20 * ((hours >= 6.5) & (hours < 22)),
        "flat": white[:, 2],
    }
    return pd.DataFrame(columns, index=times)


@pytest.fixture(scope="module")
def fitted():
    return fdi.fit(plant(4), config=RAW).config


def test_cycles_are_found_and_follow_the_local_time(fitted, tmp_path):
    assert list(fitted.signals.daily) == ["smooth", "shifts"]
    assert "daily shift pattern" in fitted.report.tags["shifts"]
    assert "daily cycle" in fitted.report.tags["smooth"]
    fdi.load(fitted).save(tmp_path / "saved.toml")
    data = plant(10, seed=1)
    data.iloc[1300, 0] += 10
    result = assert_cuts_do_not_matter(tmp_path / "saved.toml", data, [1, 500, 980])
    assert [alarm.index for alarm in result.alarms] == [1300]


def test_samples_with_no_time_go_on_by_the_period(fitted):
    data, detector = plant(2, seed=1), fdi.load(fitted)
    data.iloc[200, 1] += 10
    with pytest.raises(fdi.DataError, match="first sample needs a time"):
        detector.update(data.iloc[0])
    events = detector.update(data.iloc[0], data.index[0])
    events += [event for row in data.to_numpy()[1:150] for event in detector.update(row)]
    events += detector.run(data.to_numpy()[150:]).events
    assert [event.index for event in events if event.type == "alarm"] == [200]
    detector.reset()
    events = [e for time, row in data.iterrows() for e in detector.update(row, time)]
    assert_same_events(events, fdi.load(fitted).run(data).events)


def test_drifts_and_short_records_have_no_cycle():
    index = plant(5).index
    walks = pd.DataFrame(noise(len(index), 10).cumsum(axis=0), index=index).add_prefix("walk")
    walks["ramp"] = np.arange(len(index)) / 10 + noise(len(index))
    assert fdi.fit(walks, config=RAW).config.signals.daily is None
    assert fdi.fit(plant(2), config=RAW).config.signals.daily is None
    assert not fdi.fit(plant(4), config=RAW | {"signals": {"daily": {}}}).config.signals.daily


def test_simulate_adds_the_cycle_back():
    detector = fdi.fit(plant(4), config=RAW | {"model": {"kind": "arx"}})
    data = fdi.simulate(detector, 1440)
    assert data.between_time("07:00", "21:00")["shifts"].mean() == pytest.approx(20, abs=0.4)
    assert data.between_time("23:00", "06:00")["shifts"].mean() == pytest.approx(0, abs=0.4)
    assert detector.run(data).alarms == []
