"""`fdi.segment` beside ruptures, its false changes in healthy records, and its speed.

Name `accuracy`, `healthy` or `speed` to run only those.
"""

import sys
from time import process_time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fdi
from tests.benchmarks.series import CHANGING, HEALTHY, KEPT_ASIDE, covering, f1

RESIDUAL = {"kind": "likelihood_ratio", "alternative": {"R": 100}}
CONFIG = {
    "model": {"A": 0.9, "C": 1, "Q": 1, "R": 1},
    "monitors": [{"residual": RESIDUAL, "decision": {"kind": "page_hinkley", "threshold": 20}}],
}
SERIES = 10
RECORDS_BY_LENGTH = {20: 100, 50: 100, 300: 100}


def record(length, rng):
    spread = np.repeat([1, 10], length // 2)
    return lfilter([1], [1, -0.9], rng.normal(size=length)) + spread * rng.normal(size=length)


def locate(method, data):
    if method == "online":
        return [event.onset_index for event in fdi.load(CONFIG).run(data).events]
    return [change.index for change in fdi.segment(data, CONFIG, method=method).changes]


def ours(data, method=None):
    return [change.index for change in fdi.segment(data, method=method).changes]


def pelt(data, cost):
    """ruptures has no default penalty, so it gets BIC's, with the scale that suits each cost."""
    import ruptures

    values = pd.DataFrame(data).ffill().bfill().to_numpy()
    n, size = values.shape
    if cost == "l2, noise":
        scale = 1.4826 * np.median(np.abs(np.diff(values, axis=0)), axis=0) / np.sqrt(2)
    else:
        scale = values.std(axis=0)
    search = ruptures.KernelCPD("rbf" if cost == "rbf" else "linear", min_size=5)
    penalty = np.log(n) * (1 if cost == "rbf" else 2 + size)
    return search.fit(values / np.maximum(scale, 1e-12)).predict(pen=penalty)[:-1]


METHODS = {
    "fdi": ours,
    **{cost: lambda data, cost=cost: pelt(data, cost) for cost in ("l2", "l2, noise", "rbf")},
    "nothing": lambda data: [],
}


def accuracy():
    print("F1 and covering of", ", ".join(METHODS))
    for title, kinds in {"in view": CHANGING, "kept aside": KEPT_ASIDE}.items():
        table = {}
        for name, draw in kinds.items():
            rng, scores = np.random.default_rng(2024), []
            for data, truth in (draw(rng) for _ in range(SERIES)):
                sets = [method(data) for method in METHODS.values()]
                scores.append([(f1(truth, own), covering(truth, own, len(data))) for own in sets])
            table[name] = np.mean(scores, axis=0)
        table[f"ALL {title}"] = np.mean(list(table.values()), axis=0)
        for name, row in table.items():
            print(f"{name:28}", " | ".join(f"{a:.2f}, {b:.2f}" for a, b in row))


def healthy():
    print("Healthy records with a change at alpha 0.01; records by length:", RECORDS_BY_LENGTH)
    for name, draw in HEALTHY.items():
        rng = np.random.default_rng(2024)
        counts = [
            sum(bool(ours(draw(rng, length))) for _ in range(records))
            for length, records in RECORDS_BY_LENGTH.items()
        ]
        print(f"{name:28}", *counts, flush=True)


def speed():
    rng = np.random.default_rng(0)
    lengths = {"online": 10**6, "approximate_lr": 10**6, "exact_lr": 10**4, "ar_glr": 10**6}
    for method, length in lengths.items():
        locate(method, record(200, rng))
        data, start = record(length, rng), process_time()
        found = locate(method, data)
        print(f"{method}: {length:,} samples, {process_time() - start:.2f} CPU s, found {found}")


if __name__ == "__main__":
    for part in (accuracy, healthy, speed):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
