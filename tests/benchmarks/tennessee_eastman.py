"""Missed and false rates on Tennessee Eastman: python -m tests.benchmarks.tennessee_eastman"""

import numpy as np
import pandas as pd

import fdi
from tests.support import SHARED_DATA, without_diagnosis

ONSET = 160


def rates(folder, in_alarm):
    found = {}
    for fault in range(1, 22):
        alarm = in_alarm(np.loadtxt(folder / f"d{fault:02d}_te.dat"))
        found[fault] = {"missed": 1 - alarm[ONSET:].mean(), "false": alarm[:ONSET].mean()}
    return pd.DataFrame(found).T


def measure(folder, calibrated=True):
    detector = without_diagnosis(fdi.fit(np.loadtxt(folder / "d00.dat").T, false_alarm_every=1000))
    if calibrated:
        detector = fdi.calibrate(detector, np.loadtxt(folder / "d00_te.dat"))

    def in_alarm(run):
        detector.reset()
        return detector.run(run).trace["alarm"]

    return rates(folder, in_alarm)


def mahalanobis(folder, window):
    """The squared distance, averaged, against its 99th percentile on the second healthy run."""
    healthy = np.loadtxt(folder / "d00.dat").T
    mean, std = healthy.mean(axis=0), healthy.std(axis=0)
    inverse = np.linalg.inv(np.corrcoef(healthy.T))

    def distance(run):
        scaled = (run - mean) / std
        return pd.Series((scaled @ inverse * scaled).sum(axis=1)).rolling(window).mean()

    limit = distance(np.loadtxt(folder / "d00_te.dat")).quantile(0.99)
    return rates(folder, lambda run: distance(run) > limit)


if __name__ == "__main__":
    tep = SHARED_DATA / "tep"
    methods = {
        "fit and calibrate": measure(tep),
        "fit alone": measure(tep, calibrated=False),
        "Mahalanobis over 10": mahalanobis(tep, 10),
        "Mahalanobis": mahalanobis(tep, 1),
    }
    table = pd.concat(methods, axis=1)
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())
