"""One record, as many exports and gateways would write it."""

import json

import numpy as np
import pandas as pd

from tests.support import tank

ZONE = "Europe/Berlin"
_CYCLE = {"hours": [0, 6, 6, 18, 18], "values": [0, 0, 4, 4, 0]}  # an hour's shift is an alarm
CONFIG = tank({"kind": "glr", "window": 10, "threshold": 12}) | {"reading": {"timezone": ZONE}}
CONFIG["signals"] = CONFIG["signals"] | {"period": "10min", "daily": {"level2": _CYCLE}}
ROWS = 200


def record(rng):
    """A day and more, through the night when the clocks go back, with a bias towards its end."""
    times = pd.date_range("2024-10-26 14:00", periods=ROWS, freq="10min", tz=ZONE, name="time")
    pump, levels = (np.arange(ROWS) // 45 % 2).astype(float), np.zeros((ROWS, 2))
    for t in range(1, ROWS):
        levels[t] = 0.9 * levels[t - 1] + 0.1 * np.array([pump[t - 1], levels[t - 1, 0]])
    levels += 0.2 * rng.standard_normal((ROWS, 2))
    levels[:, 1] += 4 * ((times.hour >= 6) & (times.hour < 18))
    levels[rng.integers(120, 160) :, 0] += 3
    return pd.DataFrame(
        {"pump": pump, "level1": levels[:, 0], "level2": levels[:, 1]}, times
    ).round(4)


TIMES = {
    "offset": lambda t: t.isoformat(),
    "utc": lambda t: t.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    "elsewhere": lambda t: t.tz_convert("America/Chicago").isoformat(),
    "local": lambda t: t.strftime("%Y-%m-%d %H:%M:%S.%f"),
    "german": lambda t: t.strftime("%d.%m.%Y %H:%M:%S.%f"),
    "seconds": lambda t: t.timestamp(),
    "milliseconds": lambda t: round(t.timestamp() * 1000),
}


def scans(frame, rng, *, on_change=True):
    """For each row, its readings' tags, values and jittered times, in any order."""
    last = None
    for time, row in frame.iterrows():
        tags = [tag for tag in row.index if not (on_change and tag == "pump" and row[tag] == last)]
        last = row["pump"]
        jitter = pd.to_timedelta(rng.integers(-5, 6, len(tags)), unit="ms")
        yield [
            (str(t), row[t], time + off)
            for t, off in zip(rng.permutation(tags), jitter, strict=True)
        ]


def _word(tag, value):
    return ("OFF", "ON")[int(value)] if tag == "pump" else value


def _lines(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def _kepware(scan, stamp):
    values = [{"id": f"Plant.Tank.{g}", "v": v, "q": True, "t": stamp(t)} for g, v, t in scan]
    return {"timestamp": stamp(scan[0][2] + pd.Timedelta("1s")), "values": values}


def _telegraf(frame, stamp):
    about = {"name": "tank", "tags": {"host": "gateway"}}
    return [about | {"timestamp": stamp(t), "fields": dict(row)} for t, row in frame.iterrows()]


FILES = {
    "wide": lambda frame, rng, stamp: _lines(
        ["Time", *frame], ([stamp(t), *map(_word, frame, row)] for t, row in frame.iterrows())
    ),
    "long": lambda frame, rng, stamp: _lines(
        ["timestamp", "what", "how much", "quality"],
        ([stamp(t), g, _word(g, v), 216] for scan in scans(frame, rng) for g, v, t in scan),
    ),
    "a row for each device": lambda frame, rng, stamp: _lines(
        ["time", *frame],
        (
            [stamp(t), *(v if g == name else "" for name in frame)]
            for scan in scans(frame, rng)
            for g, v, t in scan
        ),
    ),
    "kepware": lambda frame, rng, stamp: "".join(
        json.dumps(_kepware(scan, stamp)) + "\n" for scan in scans(frame, rng)
    ),
    "telegraf": lambda frame, rng, stamp: "".join(
        json.dumps(each) + "\n" for each in _telegraf(frame, stamp)
    ),
}

GATEWAYS = {
    "rows": lambda frame, rng, stamp: [
        ("plant/tank", {"time": stamp(t), **row}) for t, row in frame.iterrows()
    ],
    "topics": lambda frame, rng, stamp: [
        (f"plant/{g}/value", {"ts": stamp(t), "value": _word(g, v), "quality": None})
        for scan in scans(frame, rng)
        for g, v, t in scan
    ],
    "devices": lambda frame, rng, stamp: [
        (f"plant/device{g[-1]}", {"time": stamp(t), g: v})
        for scan in scans(frame, rng)
        for g, v, t in scan
    ],
    "kepware": lambda frame, rng, stamp: [
        ("plant/iotgateway", _kepware(scan, stamp)) for scan in scans(frame, rng)
    ],
    "telegraf": lambda frame, rng, stamp: [("plant/host", m) for m in _telegraf(frame, stamp)],
    "tasmota": lambda frame, rng, stamp: [
        ("plant/SENSOR", {"Time": stamp(t), "ANALOG": dict(row), "TempUnit": "C"})
        for t, row in frame.iterrows()
    ],
}
