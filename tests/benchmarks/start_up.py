"""Start-up, and what a second core gives `calibrate`: python -m tests.benchmarks.start_up"""

import os
import subprocess
import sys
import tempfile
import timeit
import warnings
from pathlib import Path

import numpy as np

import fdi
from tests.support import SHARED_DATA, TANKS


def best(work):
    return min(timeit.repeat(work, number=1, repeat=5))


def process(*arguments):
    return best(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fdi.FdiWarning)
    with tempfile.TemporaryDirectory() as folder:
        saved, data = Path(folder, "tanks.json"), Path(folder, "data.csv")
        fdi.load(TANKS).save(saved)
        fdi.simulate(saved, 200, start="2025-01-01").to_csv(data)
        ours = process("-m", "fdi", "run", saved, data)
    imports = process("-c", "import numba, scipy.linalg, pandas")
    print(f"fdi run {ours:.2f} s, the imports {imports:.2f} s: {ours / imports:.2f} times")

    healthy, more = (np.loadtxt(SHARED_DATA / "tep" / name) for name in ("d00.dat", "d00_te.dat"))
    print(f"fit on Tennessee Eastman: {best(lambda: fdi.fit(healthy.T)):.1f} s")
    detector = fdi.fit(healthy.T)
    both = best(lambda: fdi.calibrate(detector, more))
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    one = best(lambda: fdi.calibrate(detector, more))
    print(f"calibrate: {one:.2f} s on one core, {both:.2f} s on all: {one / both:.2f} times")
