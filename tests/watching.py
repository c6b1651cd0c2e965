"""A faulty plant's record, and ways to watch it."""

import json

import numpy as np
import pandas as pd
import pytest

import fdi
from tests.support import _flat, noise, tank

_RULE = {"kind": "glr", "window": 10, "threshold": 12}
CONFIG, DIAGNOSING = tank(_RULE), tank(_RULE, diagnosis={"kind": "glr_bank"})


def record(rows=600):
    """The tanks at rest, with a bias on level1 in the second half of every 200 samples."""
    values = 0.2 * noise(rows, 3) * [0, 1, 1]
    values[np.arange(rows) % 200 >= 100, 1] += 3
    times = pd.date_range("2024-03-14", periods=rows, freq="1s", name="time")
    return pd.DataFrame(values.round(4), times, ["pump", "level1", "level2"])


def csv_lines(rows=600):
    return record(rows).to_csv().encode().splitlines(keepends=True)


def watch(folder, config=CONFIG, source="data.csv", **options):
    options = {"once": True, "events": folder / "events.jsonl", **options}
    source = source if "://" in source else folder / source
    return fdi.Watch(config, source, state=folder / "state", **options)


def written(folder):
    path = folder / "events.jsonl"
    return path.read_bytes() if path.exists() else b""


def events_in(content):
    return [json.loads(line) for line in content.splitlines()]


def unbroken(folder, lines, config=CONFIG):
    (folder := folder / "unbroken").mkdir()
    (folder / "data.csv").write_bytes(b"".join(lines))
    watch(folder, config).run()
    assert b'"alarm"' in written(folder)
    return written(folder)


def append(path, *content):
    with path.open("ab") as file:
        file.write(b"".join(content))


def assert_same_but_for_ids(found, expected):
    def leaves(events):
        return _flat([{k: v for k, v in event.items() if k != "id"} for event in events])

    assert expected
    assert leaves(found) == [
        pytest.approx(leaf, rel=1e-9, abs=1e-9) if isinstance(leaf, float) else leaf
        for leaf in leaves(expected)
    ]
