"""Speed beside each peer, through the public API: python -m tests.benchmarks.speed [WORD]

Each comparison first checks that both sides compute the same. The peers are in the extra `peers`.
"""

import sys
import time
from functools import partial

import numpy as np

import fdi
from tests.benchmarks.fault_models import speed as multiple_model
from tests.support import NEVER, noise, plain

LONG, SHORT = 1_000_000, 10_000


def race(ours, our_samples, theirs, their_samples):
    """Each side's best microseconds a sample. They take turns, so both meet the same load."""
    best = [np.inf, np.inf]
    for _ in range(7):
        for side, work in enumerate((ours, theirs)):
            start = time.process_time()
            work()
            best[side] = min(best[side], time.process_time() - start)
    return 1e6 * best[0] / our_samples, 1e6 * best[1] / their_samples


def afresh(detector, data):
    detector.reset()
    return detector.run(data).trace


def random_plant(states, outputs, rule):
    A, C = noise(states, states), noise(outputs, states, seed=1)
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    model = {"A": A, "C": C, "Q": np.eye(states), "R": np.eye(outputs), "P0": np.eye(states)}
    monitors = [{"name": "m", "decision": rule}]
    return model, fdi.load({"model": model, "monitors": monitors, "false_alarm_every": 1e6})


def kalman_and_chi2(states, outputs, samples):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    model, detector = random_plant(states, outputs, "chi2")
    data = np.ascontiguousarray(fdi.simulate(detector, samples))
    peer = KalmanFilter(outputs, states, transition=model["A"], design=model["C"])
    peer["state_cov"], peer["obs_cov"], peer["selection"] = model["Q"], model["R"], np.eye(states)
    peer.bind(data)
    peer.initialize_known(np.zeros(states), model["P0"])
    # Once the filter has settled, the log-likelihood is a constant less half of χ².
    assert np.ptp((peer.loglikeobs() + afresh(detector, data)["m.statistic"] / 2)[1000:]) < 1e-6
    return race(partial(afresh, detector, data), samples, peer.loglikeobs, samples)


def single_samples():
    from filterpy.kalman import KalmanFilter
    from river.drift import PageHinkley

    model, detector = random_plant(4, 2, {"kind": "page_hinkley", "threshold": 50})
    data = fdi.simulate(detector, SHORT).to_numpy()
    rows, peer, rule = list(np.ascontiguousarray(data)), KalmanFilter(4, 2), PageHinkley()
    peer.F, peer.H, peer.Q, peer.R = (model[key] for key in "ACQR")

    def ours():
        for row in rows:
            detector.update(row)

    def theirs():
        for row in rows:
            peer.predict()
            peer.update(row)
            rule.update(peer.y[0, 0])

    theirs()
    last = detector.run(data, residuals=True).trace.filter(like="residual").iloc[-1]
    np.testing.assert_allclose(np.linalg.cholesky(peer.S) @ last, peer.y.ravel(), atol=1e-8)
    return race(ours, SHORT, theirs, SHORT)


def page_hinkley():
    """river also tracks the mean, so the two statistics differ; both must find a step."""
    from river.drift import PageHinkley

    detector, data = fdi.load(plain({"kind": "page_hinkley", "threshold": 50})), noise(LONG)

    def theirs(values):
        peer = PageHinkley(delta=0.5, threshold=50)
        for value in values:
            peer.update(value)
        return peer.drift_detected

    step = np.append(data[:1000], 100)
    assert theirs(step.tolist())
    assert afresh(detector, step)["alarm"].iloc[-1]
    peer_run = partial(theirs, data[: 5 * SHORT].tolist())
    return race(partial(afresh, detector, data), LONG, peer_run, 5 * SHORT)


def glr_over_all(peer_statistics, peer_samples):
    detector = fdi.load(plain({"kind": "glr", "window": "all", "threshold": NEVER}))
    data = noise(LONG)
    theirs = partial(peer_statistics, data[:peer_samples])
    ours = afresh(detector, data)["m.statistic"][:peer_samples]
    np.testing.assert_allclose(ours[1:], theirs()[1:])  # focus-cpt gives 0 for the first sample
    return race(partial(afresh, detector, data), LONG, theirs, peer_samples)


def python_focus(data):
    from changepoint_online import Focus, Gaussian

    peer, statistics = Focus(Gaussian(loc=0)), []
    for value in data.tolist():
        peer.update(value)
        statistics.append(peer.statistic())
    return statistics


def compiled_focus(data):
    from focus_cpt import focus_offline

    return np.ravel(focus_offline(data, np.inf, "univariate", "gaussian", theta0=0)["stat"]) / 2


COMPARISONS = {
    "run, Kalman and χ², 4×2 / statsmodels": partial(kalman_and_chi2, 4, 2, LONG),
    "run, Kalman and χ², 20×10 / statsmodels": partial(kalman_and_chi2, 20, 10, 10 * SHORT),
    "update, Kalman and Page-Hinkley / filterpy, river": single_samples,
    "run, Page-Hinkley / river": page_hinkley,
    "run, glr over all / changepoint-online": partial(glr_over_all, python_focus, 2 * SHORT),
    "run, glr over all / focus-cpt": partial(glr_over_all, compiled_focus, LONG),
    "run, multiple_model, 8 models / filterpy": multiple_model,
}

if __name__ == "__main__":
    print(f"{'work / peer':<52}{'ours, µs':>10}{'theirs':>10}{'ratio':>8}")
    for name, compare in COMPARISONS.items():
        if all(word in name for word in sys.argv[1:]):
            try:
                ours, theirs = compare()
                print(f"{name:<52}{ours:>10.4f}{theirs:>10.3f}{theirs / ours:>8.1f}", flush=True)
            except ModuleNotFoundError as error:
                print(f"{name:<52}skipped: {error}")
