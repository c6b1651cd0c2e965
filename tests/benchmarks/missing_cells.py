"""What missing cells cost the Kalman filter: python -m tests.benchmarks.missing_cells"""

import time
import timeit

import numpy as np

import fdi
from fdi.contracts import State
from fdi_plugins.numerics.kalman.filter import KalmanFilter
from tests.support import SHARED_DATA, noise


def random_plant(states, outputs):
    A, C = noise(states, states), noise(outputs, states, seed=1)
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    model = {"A": A, "C": C, "Q": np.eye(states), "R": np.eye(outputs)}
    return fdi.load({"model": model, "monitors": [{"decision": {"kind": "chi2", "threshold": 99}}]})


def microseconds(system, rows):
    kalman, state, rng = KalmanFilter(system), State(), np.random.default_rng(0)
    clean = system.simulate(np.empty((rows, 0)), [], system.x0, rng)[0]
    holes = np.where(rng.random(clean.shape) < 0.01, np.nan, clean)
    dead, slow = clean.copy(), clean.copy()
    dead[:, 0] = slow[np.arange(rows) % 10 > 0, 0] = np.nan

    def best(work, number=1):
        return (
            1e6
            * min(timeit.repeat(work, timer=time.process_time, number=number, repeat=4))
            / number
        )

    def from_the_start(values):
        kalman.start(state)
        kalman.run(state, values)

    cases = {"1% missing": holes, "dead tag": dead, "slow tag": slow, "clean": clean}
    found = {name: best(lambda v=v: from_the_start(v)) / rows for name, v in cases.items()}
    row = clean[:1]
    found["one-row call"] = best(lambda: kalman.run(state, row), 2000)
    return found | {"first 10 rows": best(lambda: from_the_start(clean[:10]))}


if __name__ == "__main__":
    eastman = fdi.fit(np.loadtxt(SHARED_DATA / "tep" / "d00.dat").T, false_alarm_every=100)
    for detector, rows in (
        (random_plant(4, 2), 200_000),
        (random_plant(20, 10), 20_000),
        (eastman, 5000),
    ):
        system = detector.plant.system
        found = ", ".join(f"{name} {t:.3f}" for name, t in microseconds(system, rows).items())
        print(f"{system.n_states} states, {system.n_outputs} outputs, µs: {found}")
