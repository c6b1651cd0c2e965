"""Speed beside statsmodels, in one process: python -m tests.benchmarks.speed"""

import timeit

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import fdi
from tests.support import noise

SAMPLES = 200_000


def best_time(work):
    work()
    return min(timeit.repeat(work, number=1, repeat=7))


def kalman_and_chi2(states, outputs):
    A, C = noise(states, states), noise(outputs, states, seed=1)
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    model = {"A": A, "C": C, "Q": np.eye(states), "R": np.eye(outputs), "P0": np.eye(states)}
    detector = fdi.load(
        {"model": model, "monitors": [{"decision": "chi2"}], "false_alarm_every": 1e5}
    )
    data = np.ascontiguousarray(fdi.simulate(detector, SAMPLES))

    peer = KalmanFilter(outputs, states, transition=A, design=C, selection=np.eye(states))
    peer["state_cov"], peer["obs_cov"] = model["Q"], model["R"]
    peer.bind(data)
    peer.initialize_known(np.zeros(states), model["P0"])

    def ours():
        detector.reset()
        return detector.run(data).trace

    # Once the filter has settled, the log-likelihood is a constant less half of χ².
    constant = (peer.loglikeobs() + ours()["chi2.statistic"] / 2)[1000:]
    assert np.ptp(constant) < 1e-6
    return best_time(ours), best_time(peer.loglikeobs)


if __name__ == "__main__":
    ours, theirs = kalman_and_chi2(4, 2)
    print(
        f"run, Kalman and χ², 4 states, 2 outputs: {ours / SAMPLES * 1e9:.0f} ns a sample; "
        f"statsmodels loglikeobs: {theirs / SAMPLES * 1e9:.0f} ns; ratio {theirs / ours:.1f}"
    )
