"""A small made-up plant for the tests of fitted detectors."""

import numpy as np
import pandas as pd
import scipy.signal

import fdi
from tests.support import noise

QUICK = {"fit": {"self_test": False}}


def slow(rows, seed, pole=0.95):
    return scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise(rows, seed=seed))


def boiler(rows, seed=0, load=None):
    """`steam` and `fuel` follow the load and an unmeasured quality; `room` follows nothing."""
    load = 50 + 10 * slow(rows, 10 * seed) if load is None else load
    quality, white = slow(rows, 10 * seed + 1), noise(rows, 4, seed=10 * seed + 2)
    columns = {
        "load": load,
        "steam": 2 * load + 5 * quality + white[:, 0],
        "fuel": 0.5 * load - 2 * quality + 0.3 * white[:, 1],
        "flue": 100 + load + 4 * quality + 0.5 * white[:, 2],
        "room": 20 + white[:, 3],
    }
    return pd.DataFrame(columns)


def pump(rows, seed=0):
    """Its set point moves in steps, and the other tags follow along curves and with lags."""

    def lagged(signal, memory):
        return pd.Series(signal).ewm(alpha=1 / memory, adjust=False).mean()

    steps = np.random.default_rng(seed).uniform(40, 80, rows // 150 + 1)
    speed, white = np.repeat(steps, 150)[:rows], noise(rows, 4, seed=seed + 100)
    shaft = lagged(speed, 4)
    columns = {
        "speed": speed,
        "shaft": 30 * shaft + 5 * white[:, 0],
        "flow": 1.5 * lagged(shaft, 3) + 0.5 * white[:, 1],
        "pressure": 2 + shaft**2 / 1500 + 0.03 * white[:, 2],
        "current": 10 + shaft**3 / 20_000 + 0.2 * white[:, 3],
    }
    return pd.DataFrame(columns)


def fit(healthy, config=QUICK, **options):
    options = {"inputs": ["load"], "false_alarm_every": 1000, **options}
    return fdi.fit(healthy, config=config, **options)


def run(detector, data, **options):
    detector.reset()
    return detector.run(data, **options)


def with_bias(data, start, stop=None, **sizes):
    data = data.copy()
    for name, size in sizes.items():
        data.iloc[start:stop, data.columns.get_loc(name)] += size
    return data


def problems(result):
    return [(e.signal, e.problem) for e in result.events if e.type == "data_quality"]
