"""A faulty plant's record, and ways to watch it."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.contracts import Message, Source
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


def scripted(folder, script, where="script://plant", acknowledge=None, config=CONFIG, **options):
    """A watch whose source gives each list in `script`, and raises each error.

    A list holds messages, or pairs of a topic and a payload.
    """
    steps = iter(script)

    class Scripted(Source):
        kind = "script"
        schemes = ("script",)
        refuses = ()

        def read(self, timeout):
            if isinstance(step := next(steps, None), Exception):
                raise step
            return step and [self.message(each) for each in step]

        def message(self, each):
            if isinstance(each, Message):
                return each
            topic, payload = each
            payload = payload if isinstance(payload, str | bytes) else json.dumps(payload)
            return self.feed.messages.parse(payload, topic, is_ours=False)

        def acknowledge(self, receipts):
            if acknowledge:
                acknowledge(receipts)

    registry = fdi.Registry(only=["builtin"])
    registry.register(Scripted)
    return watch(folder, fdi.load(config, registry=registry), where, once=False, **options)


def problems(folder):
    events = events_in(written(folder))
    return [(e["index"], e["signal"], e["problem"]) for e in events if "problem" in e]


@contextmanager
def running(live):
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(live.run)
        try:
            yield live
        finally:
            live.stop()
            outcome.result()
