"""Time and memory of `fit` on a large record: python -m tests.benchmarks.fit_size [ROWS]"""

import resource
import sys
import time

import numpy as np
import scipy.signal

import fdi
from tests.support import noise


def record(rows, tags=100):
    values = np.empty((rows, tags))
    for tag in range(tags):
        values[:, tag] = scipy.signal.lfilter([1], [1, -0.5 - 0.004 * tag], noise(rows, seed=tag))
        values[1:, tag] += 0.3 * values[:-1, tag - 1] if tag else 0
    return values


if __name__ == "__main__":
    healthy = record(int(float(sys.argv[1])) if sys.argv[1:] else 1_000_000)
    start = time.perf_counter()
    fdi.fit(healthy)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{healthy.shape}: {time.perf_counter() - start:.0f} s, {peak:.2f} GB with the data")
