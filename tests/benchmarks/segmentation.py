"""The speed of the likelihood ratios, and how often `ar_glr` finds a change in healthy noise."""

from time import process_time

import numpy as np
from scipy.signal import lfilter

import fdi

RESIDUAL = {"kind": "likelihood_ratio", "alternative": {"R": 100}}
CONFIG = {
    "model": {"A": 0.9, "C": 1, "Q": 1, "R": 1},
    "monitors": [{"residual": RESIDUAL, "decision": {"kind": "page_hinkley", "threshold": 20}}],
}
RECORDS = 200


def record(length, rng):
    spread = np.repeat([1, 10], length // 2)
    return lfilter([1], [1, -0.9], rng.normal(size=length)) + spread * rng.normal(size=length)


def locate(method, data):
    if method == "online":
        return [event.onset_index for event in fdi.load(CONFIG).run(data).events]
    return [change.index for change in fdi.segment(data, CONFIG, method=method).changes]


def main():
    rng = np.random.default_rng(0)
    lengths = {"online": 10**6, "approximate_lr": 10**6, "exact_lr": 10**4, "ar_glr": 10**6}
    for method, length in lengths.items():
        locate(method, record(200, rng))
        data, start = record(length, rng), process_time()
        found = locate(method, data)
        print(f"{method}: {length:,} samples, {process_time() - start:.2f} CPU s, found {found}")
    for name, draw in {
        "white": lambda: rng.normal(size=1000),
        "AR(1), 0.95": lambda: lfilter([1], [1, -0.95], rng.normal(size=1200))[200:],
        "AR(1), 0.1": lambda: lfilter([1], [1, -0.1], rng.normal(size=1000)),
        "AR(1), 0.95, in noise": lambda: (
            lfilter([0.2], [1, -0.95], rng.normal(size=1200))[200:] + rng.normal(size=1000)
        ),
        "Laplace": lambda: rng.laplace(size=1000),
        "Student, 5": lambda: rng.standard_t(5, size=1000),
    }.items():
        false = sum(bool(fdi.segment(draw()).changes) for _ in range(RECORDS))
        print(f"{name}: a change in {false} of {RECORDS} healthy records at alpha 0.01")


if __name__ == "__main__":
    main()
