import numpy as np
import pytest

import fdi
from fdi_plugins.residuals.kalman import Kalman
from tests.support import noise, tank

FAULTS = {"faults": [{"name": name, "sensor": name} for name in ("level1", "level2")]}
RULE = {"kind": "mixed", "threshold": 9}


def biased(size, spread):
    data = np.column_stack([np.zeros(600), spread * noise(600, 2)])
    data[200:, 2] += size
    return dict(zip(["pump", "level1", "level2"], data.T, strict=True))


def test_it_stops_when_page_hinkley_does():
    configs = [
        tank(RULE | {"kind": kind}, after_alarm="restart") for kind in ("mixed", "page_hinkley")
    ]
    mixed, hinkley = ([a.index for a in fdi.load(c).run(biased(2, 0.2)).alarms] for c in configs)
    assert mixed == hinkley != []


def test_it_finds_the_fault_its_onset_and_its_size_where_there_is_no_noise(monkeypatch):
    changes = []
    monkeypatch.setattr(Kalman, "on_alarm", lambda self, change, adapt: changes.append(change))
    alarm = fdi.load(tank(RULE, config=FAULTS)).run(biased(-0.9, 0)).alarms[0]
    assert alarm.index > alarm.onset_index == 200
    assert (changes[0].fault.name, changes[0].size) == ("level2", pytest.approx(-0.9))


@pytest.mark.services
def test_the_estimate_corrects_the_filter():
    config = tank(RULE, config=FAULTS, after_alarm="adapt")
    assert len(fdi.load(config).run(biased(2, 0.2)).alarms) == 1
