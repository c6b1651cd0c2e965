"""A fitted detector reads later data as it read its own."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi.io.chunks import Reading
from fdi.io.options import Rules
from tests.routes import TIMES, ZONE
from tests.support import noise

QUICK = {
    "preprocessors": [{"kind": "daily_cycle"}],
    "fit": {"self_test": False, "remember": 0},
    "monitors": [{"residual": "raw", "decision": {"kind": "chi2", "threshold": 40}}],
}


def days(count, start):
    times = pd.date_range(start, periods=48 * count, freq="30min", tz=ZONE, name="time")
    return pd.DataFrame({"load": 20.0 * (times.hour // 12) + noise(len(times))}, times).round(3)


def text(frame, stamp):
    return frame.set_axis(pd.Index(map(TIMES[stamp], frame.index), name="time")).to_csv()


def alarms(tmp_path, content, *words):
    (tmp_path / "later.csv").write_text(content)
    ran = CliRunner().invoke(
        main, ["run", str(tmp_path / "d.json"), str(tmp_path / "later.csv"), *words]
    )
    assert ran.exit_code == 0, ran.output
    return int(ran.stderr.split()[-2]), ran.stderr


@pytest.mark.parametrize(
    ("stamp", "options", "zone", "readable"),
    [
        ("local", {"timezone": ZONE}, ZONE, TIMES),
        ("offset", {}, "UTC+01:00", TIMES),
        ("milliseconds", {}, "UTC", ["offset", "utc", "seconds"]),
        ("local", {}, "none", ["offset", "local"]),
    ],
)
def test_the_zone(tmp_path, stamp, options, zone, readable):
    healthy = fdi.read_table(io.StringIO(text(days(10, "2024-01-04"), stamp)), **options)
    detector = fdi.fit(healthy, config=QUICK)
    assert detector.config.reading.timezone == zone
    detector.save(tmp_path / "d.json")
    later = days(2, "2024-01-20")
    assert [alarms(tmp_path, text(later, each))[0] for each in readable] == [0] * len(readable)
    if zone == "none":
        assert "give --timezone" in alarms(tmp_path, text(later, "utc"))[1]
        assert alarms(tmp_path, text(later, "utc"), "--timezone", ZONE)[0] == 0


def test_a_data_frames_zone_is_kept_if_it_matters():
    detector = fdi.fit(days(10, "2024-01-04"), config=QUICK)
    assert not detector.run(days(2, "2024-07-20").tz_convert("Asia/Tokyo")).alarms
    assert (
        fdi.fit(days(10, "2024-01-04").assign(load=noise(480)), config=QUICK).config.reading is None
    )


def test_the_command_keeps_its_options(tmp_path):
    (config := tmp_path / "quick.json").write_text(json.dumps(QUICK))
    (data := tmp_path / "healthy.csv").write_text(text(days(3, "2024-01-04"), "local"))
    words = ["fit", str(data), "--config", str(config), "-o", str(tmp_path / "d.toml")]
    assert CliRunner().invoke(main, [*words, "--missing", "-77", "--max-hold", "2h"]).exit_code == 0
    detector = fdi.load(tmp_path / "d.toml")
    assert detector.config.reading.max_hold == "2h"
    assert [event.problem for event in detector.update([-77], "2024-02-01")] == ["missing"]


@pytest.mark.parametrize(
    ("kept", "like", "unlike"),
    [
        ({"decimal": ","}, "time;a\n2024-04-03;1.500\n", "time;a\n2024-04-03;1500.0\n"),
        (
            {"day_first": True},
            "time,a\n03/04/2024,1500\n",
            "time,a\n04/03/2024,1500\n04/13/2024,1\n",
        ),
        (
            {"time_column": "end"},
            "start,end,a\n2024-04-01,2024-04-03,1500\n",
            "time,a\n2024-04-03,1500\n",
        ),
        ({"time_unit": "min"}, "time,a\n28535040,1500\n", "time,a\n1712102400,1500\n"),
        (
            {"delimiter": "!", "header": 2},
            "x!y\ntime!a\n2024-04-03!1500\n",
            "time,a\n2024-04-03,1500\n",
        ),
    ],
)
def test_an_exports_habits_are_kept_but_not_forced_on_another(kept, like, unlike):
    config = fdi.DetectorConfig.parse({"signals": {"outputs": ["a"]}, "reading": kept})
    for content in (like, unlike):
        frame = Reading(io.StringIO(content), Rules.of({}, config)).whole()
        assert (frame.index[0], frame["a"].iloc[0]) == (np.datetime64("2024-04-03"), 1500)


def test_a_wrong_option_is_named():
    with pytest.raises(fdi.ConfigError, match=r"reading\.timezone: 'Mars' is not a zone"):
        fdi.load({"reading": {"timezone": "Mars"}})
