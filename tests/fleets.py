"""A small fleet's data, and the events that separate detectors find in it."""

from dataclasses import replace

import numpy as np
import pandas as pd

import fdi
from tests.support import assert_same_events, tank

CONFIG = tank({"kind": "glr", "threshold": 14}, diagnosis="glr_bank")
OTHER = tank({"kind": "chi2", "window": 5, "threshold": 45}, after_alarm="restart")
# The clocks of Europe go back 100 samples later.
START = "2024-10-27T00:58:20+00:00"


def histories(samples=300):
    """Three assets with a fault each, at times of their own, and a few missing cells."""
    tables = {}
    for seed, name in enumerate(["a", "b", "c"]):
        fault = fdi.Injection(f"level{1 + seed % 2}", 90 + 30 * seed, 190 + 10 * seed, 1.5)
        tables[name] = fdi.simulate(CONFIG, samples, faults=[fault], seed=seed, start=START)
        tables[name].iloc[40 + seed : 44, 1] = np.nan
    return tables


def interleaved(tables):
    frames = [table.assign(asset=name) for name, table in tables.items()]
    return pd.concat(frames).sort_index(kind="stable").rename_axis("time")


def run_alone(name, table, config=CONFIG):
    return [replace(event, detector=name) for event in fdi.load(config).run(table).events]


def assert_as_if_alone(events, tables, configs=None):
    for name, table in tables.items():
        expected = run_alone(name, table, (configs or {}).get(name, CONFIG))
        assert any(event.type == "alarm" for event in expected)
        assert_same_events([event for event in events if event.detector == name], expected)
