"""What the report shows of a fault."""

import base64
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import fdi
from fdi.report.bands import Window
from tests.report import plants
from tests.support import noise, tank

pyplot.switch_backend("agg")


def band(page, number=0):
    """x, then measured, expected, low and high."""
    own = plants.drawing(page)["bands"][number]
    values = np.frombuffer(base64.b64decode(own["values"]), "<f4").reshape(4, -1) + own["level"]
    return np.frombuffer(base64.b64decode(own["x"]), "<f8"), *values


def plant(rows, seed):
    load = np.sin(np.arange(rows) / 40) + 0.1 * noise(rows, seed=seed)
    values = load[:, None] * [1, 2, -3] + 0.1 * noise(rows, 3, seed=seed + 1)
    return pd.DataFrame(values, columns=["a", "b", "c"]).assign(load=load)


@pytest.fixture(scope="module")
def healthy():
    text = plant(1200, 0).round(4).to_csv(index=False).replace("\n", "\nbar,kW,°C,-\n", 1)
    frame = fdi.read_table(io.StringIO(text))
    frame.iloc[500:510, 0] += 5
    return frame


@pytest.fixture(scope="module")
def detector(healthy):
    monitors = [
        m
        for m in fdi.default_recipe().model_dump(exclude_none=True)["monitors"]
        if m["name"] == "level"
    ]
    return fdi.fit(healthy, inputs=["load"], config={"monitors": monitors})


def test_a_fitted_detectors_report_shows_the_tag_against_its_expected_value(detector):
    data = plant(900, 5)
    data.loc[300:599, "b"] += 1.5
    data.loc[700:720, "load"] += 5
    detector.reset()
    result = detector.run(data)
    page = plants.html(pickle.loads(pickle.dumps(result)))
    detector.reset()
    trace = detector.run(data, expected=True).trace
    x, measured, expected, low, high = band(page)
    assert 150 < x[0] < 290 < 610 < x[-1] < 750
    rows = x.astype(int)
    np.testing.assert_allclose(
        [measured, expected, low, high],
        [data["b"][rows], *trace[["b.expected", "b.low", "b.high"]].T.to_numpy()[:, rows]],
        atol=1e-5,
    )
    assert re.search(r"<b>b</b> \[kW\]<br>out of band .* kW for an expected .* \(\+1\.[45]", page)
    assert re.search(r"most likely b, a bias of \+1\.\d+ kW \(probability", page)
    assert plants.drawing(page)["overview"]["tags"][0] == "b"
    (unfamiliar,) = (
        own for own in plants.drawing(page)["conditions"] if "unfamiliar" in own["label"]
    )
    assert unfamiliar["runs"][0][0] == 700
    assert re.search(r"For \d+% of the time the inputs were", page)


def test_the_page_of_a_fit(detector, healthy, tmp_path):
    fdi.save_fit_report(detector, healthy, tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert f"sees a sudden bias of {detector.report.catches['c'].bias:.2g} °C" in page
    (aside,) = (own for own in plants.drawing(page)["conditions"] if own["label"] == "set aside")
    assert aside["runs"][0][0] <= 500 < 510 <= aside["runs"][0][1]
    assert len(plants.drawing(page)["bands"]) == 3


def test_a_models_band_holds_healthy_readings_and_does_not_follow_a_fault():
    config = tank({"kind": "glr", "window": 10, "threshold": 20})
    data = fdi.simulate(config, 1500, inputs=np.arange(1500)[:, None] // 100 % 2 * 5.0, seed=0)
    truth = data["level1"].to_numpy().copy()
    data.loc[600:, "level1"] += 3
    x, measured, _, low, high = band(plants.html(fdi.load(config).run(data)))
    truth = truth[x.astype(int)]
    assert np.mean((low < truth) & (truth < high)) > 0.95
    assert np.all((measured > high)[x >= 600])


def test_pieces_give_the_same_episodes_as_the_whole():
    config, data = tank({"kind": "chi2", "threshold": 40}), 0.2 * noise(900, 3) * [0, 1, 1]
    data[300:500, 2] += 8
    whole, detector = plants.html(fdi.load(config).run(data)), fdi.load(config)
    cut = plants.html(*map(detector.run, np.split(data, [290, 400, 505])))
    assert re.findall("out of band [^<]*", cut)[0] == re.findall("out of band [^<]*", whole)[0]


def test_a_window_keeps_every_bins_furthest_samples():
    points = np.zeros((6, 1, 10_000))
    points[0], points[2], points[4], points[5] = np.arange(10_000), noise(10_000), -1, 1
    window = Window(1, 50)
    for part in np.array_split(points, 37, axis=2):
        window.add(part)
    kept = window.points[2, 0]
    assert len(kept) <= 104
    assert {points[2].max(), points[2].min()} <= set(kept)


def test_stops_and_blindness_are_shaded_as_what_they_are():
    config = plants.config(rule={"kind": "chi2", "threshold": 99})
    config["signals"]["suspend"] = {"signal": "on", "below": 0.5}
    data = pd.DataFrame(noise(400, 2), columns=["a", "b"]).assign(on=np.arange(400) // 100 != 1)
    data.loc[300:349, ["a", "b"]] = np.nan
    found = plants.drawing(plants.html(fdi.load(config).run(data)))["conditions"]
    assert {own["label"]: own["runs"] for own in found} == {
        "suspended": [[100, 200]],
        "no readings, or warming up": [[300, 350]],
    }


def test_a_slow_monitors_alarm_joins_the_episode():
    config = plants.config(rule={"kind": "chi2", "threshold": 30}, after_alarm="restart")
    config["monitors"].append(
        {"name": "n", "decision": {"kind": "glr", "window": 60, "threshold": 12}}
    )
    data = np.zeros((300, 2))
    data[115:200, 0] = 1
    data[105, :] = 4
    result = fdi.load(config).run(data)
    assert result.alarms[0].monitor == "m"
    assert len({alarm.monitor for alarm in result.alarms}) == 2
    assert "1 alarm episode" in str(result)


def test_one_episode_can_be_plotted():
    result = plants.result()
    figure = result.plot(episode=2)
    pyplot.close(figure)
    assert figure.axes[0].get_title("left").startswith("b: out of band")
    with pytest.raises(fdi.FdiError, match="there are 2"):
        result.plot(episode=3)


@pytest.mark.parametrize(
    ("text", "units", "descriptions"),
    [
        (
            "time,a [m/s],b (north),c (°C)\n2024-01-01,1,2,3\n",
            {"a [m/s]": "m/s", "c (°C)": "°C"},
            None,
        ),
        (
            "time,a\n,Flow into the first tank\n,[m3/h]\n2024-01-01,1\n",
            {"a": "m3/h"},
            {"a": "Flow into the first tank"},
        ),
        (
            "time,tag,value,EngUnits\n2024-01-01,a,1,bar\n2024-01-01,b,1,K\n",
            {"a": "bar", "b": "K"},
            None,
        ),
    ],
)
def test_units_and_descriptions_come_from_the_export(text, units, descriptions):
    attrs = fdi.read_table(io.StringIO(text)).attrs
    assert (attrs["units"], attrs.get("descriptions")) == (units, descriptions)
