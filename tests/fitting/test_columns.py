import numpy as np
import pandas as pd
import pytest

import fdi
from tests.support import noise

GIVEN = {"monitors": [{"name": "m", "decision": {"kind": "chi2", "threshold": 30}}]}


def test_totals_and_dates_are_left_out_but_rounded_ramps_are_not():
    rng, rows = np.random.default_rng(0), np.arange(600)
    left_out = {
        "always_on": 6_393_530 + 60 * rows,
        "run_seconds": np.cumsum(60 * (rows // 50 % 2)),
        "energy": np.cumsum(rng.poisson(40, 600)),
        "reset_once": 60 * (rows % 400),
        "date": 20170601 + rows // 400,
    }
    kept = {
        "flow": rng.normal(size=600),
        "slow_ramp": np.round(1_564_147 + 0.2 * rows),
        "steep_ramp": np.round(np.interp(rows, [0, 250, 600], [2.01e7, 2.0119e7, 2.03e7]), -1),
    }
    with pytest.warns(fdi.FdiWarning, match="not monitored.*: " + ", ".join(left_out)):
        detector = fdi.fit(pd.DataFrame(left_out | kept), config=GIVEN)
    assert list(detector.config.signals.outputs) == list(kept)


def timed(seed, zone):
    index = pd.date_range(f"2025-0{seed}-01", periods=400, freq="min", tz=zone)
    return pd.DataFrame(noise(400, 2, seed=seed), index, ["a", "b"])


@pytest.mark.filterwarnings("ignore::fdi.FdiWarning")
@pytest.mark.parametrize("zone", ["UTC", None])
def test_the_period_is_found_in_tables_of_different_zones(zone):
    detector = fdi.fit([timed(1, zone), timed(2, "Europe/Berlin")], false_alarm_every="2h")
    assert detector.plant.period == 60


def test_the_error_says_which_period_lacks_a_tag():
    with pytest.raises(fdi.DataError, match="healthy period 2: the data have no column 'b'"):
        fdi.fit([timed(1, None), timed(2, None)[["a"]]])


def test_an_input_is_matched_whatever_its_case():
    frame = pd.DataFrame(noise(200, 2), columns=["PUMP", "LEVEL"])
    config = {"monitors": [{"decision": {"kind": "chi2", "threshold": 50}}]}
    assert fdi.fit(frame, inputs=["pump"], config=config).signals == ("pump", "LEVEL")
