"""Missed and false rates on Tennessee Eastman: python -m tests.benchmarks.tennessee_eastman"""

import numpy as np
import pandas as pd

import fdi
from tests.support import SHARED_DATA, without_diagnosis

ONSET = 160


def measure(folder):
    detector = fdi.fit(np.loadtxt(folder / "d00.dat").T, false_alarm_every=1000)
    detector = fdi.calibrate(without_diagnosis(detector), np.loadtxt(folder / "d00_te.dat"))
    rates = {}
    for fault in range(1, 22):
        detector.reset()
        alarm = detector.run(np.loadtxt(folder / f"d{fault:02d}_te.dat")).trace["alarm"]
        rates[fault] = {"missed": 1 - alarm[ONSET:].mean(), "false": alarm[:ONSET].mean()}
    return pd.DataFrame(rates).T


if __name__ == "__main__":
    rates = measure(SHARED_DATA / "tep")
    print(pd.concat([rates, rates.mean().to_frame("mean").T]).round(3).to_string())
