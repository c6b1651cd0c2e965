"""`subspace` beside `arx`: python -m tests.benchmarks.subspace"""

import time

import numpy as np
from scipy.signal import lfilter

import fdi
from fdi.contracts import steady_filter
from tests.benchmarks.tennessee_eastman import ONSET
from tests.support import NEVER, SHARED_DATA, noise


def slow_pole(kind, rows, seed):
    """The states, and the squared error on fresh data as a share of the best possible."""
    y = lfilter([0.2], [1, -0.98], noise(rows + 50_000, seed=seed))
    y += noise(len(y), seed=seed + 100)
    monitors = [{"name": "m", "decision": {"kind": "chi2", "threshold": NEVER}}]
    best = fdi.load({"model": {"A": 0.98, "C": 1, "Q": 0.04, "R": 1}, "monitors": monitors})
    found = fdi.fit(y[:rows], config={"model": kind, "monitors": monitors})
    errors = [
        each.run(y[rows:]).trace["m.statistic"][100:].mean()
        * steady_filter(each.plant.system).root.item() ** 2
        for each in (found, best)
    ]
    return found.plant.system.n_states, errors[0] / errors[1]


def tennessee_eastman(kind, folder):
    start = time.process_time()
    healthy = np.loadtxt(folder / "d00.dat").T
    detector = fdi.fit(healthy, config={"model": kind}, false_alarm_every=1000)
    seconds = time.process_time() - start
    detector = fdi.calibrate(detector, np.loadtxt(folder / "d00_te.dat"))
    undiagnosed = tuple(m.model_copy(update={"diagnosis": None}) for m in detector.config.monitors)
    detector, alarms = fdi.load(detector.config.model_copy(update={"monitors": undiagnosed})), []
    for fault in range(1, 22):
        detector.reset()
        alarms.append(detector.run(np.loadtxt(folder / f"d{fault:02d}_te.dat")).trace["alarm"])
    missed, false = (
        1 - np.mean(alarms, axis=0)[ONSET:].mean(),
        np.mean(alarms, axis=0)[:ONSET].mean(),
    )
    states = detector.plant.system.n_states
    return f"{states} states, missed {missed:.3f}, false {false:.4f}, fit {seconds:.1f} s"


if __name__ == "__main__":
    for kind in ("arx", "subspace"):
        for rows in (1000, 10_000):
            states, errors = zip(*(slow_pole(kind, rows, seed) for seed in range(5)), strict=True)
            print(f"{kind}, slow pole, {rows} rows: states {states}, error {np.mean(errors):.3f}")
        print(f"{kind}, Tennessee Eastman: {tennessee_eastman(kind, SHARED_DATA / 'tep')}")
