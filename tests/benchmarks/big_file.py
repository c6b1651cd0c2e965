"""Time and peak memory of `fdi run` on a long CSV, beside `pandas.read_csv` on the same file.

python -m tests.benchmarks.big_file [MEGABYTES]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIGNALS = [f"y{i}" for i in range(10)]


def write(path, size):
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    rng, rows, start = np.random.default_rng(0), 200_000, np.datetime64("2024-01-01T00:00:00")
    with open(path, "wb") as file:
        file.write(",".join(["time", *SIGNALS]).encode() + b"\n")
        while file.tell() < int(size):
            columns = [start + np.arange(rows), *rng.normal(size=(len(SIGNALS), rows)).round(5)]
            table = pa.table(columns, names=["time", *SIGNALS])
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))
            start += rows


def config():
    def diagonal(value):
        return [[value * (a == b) for a in SIGNALS] for b in SIGNALS]

    model = {"A": diagonal(0.5), "C": diagonal(1), "Q": diagonal(0.01), "R": diagonal(1)}
    monitor = {"residual": "kalman", "decision": {"kind": "chi2", "threshold": 60}}
    return {"signals": {"outputs": SIGNALS, "period": "1s"}, "model": model, "monitors": [monitor]}


def measure(*arguments):
    """Wall seconds, CPU seconds and peak megabytes of a Python process, start-up included."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(megabytes=1000):
    with tempfile.TemporaryDirectory() as folder:
        data, detector = Path(folder, "big.csv"), Path(folder, "detector.json")
        # In a process of its own, since children inherit their parent's peak memory.
        script = f"import sys; from {__spec__.name} import write; write(*sys.argv[1:])"
        measure("-c", script, data, megabytes * 10**6)
        detector.write_text(json.dumps(config()))
        ours = measure("-m", "fdi", "run", detector, data)
        theirs = measure("-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", data)
        print(f"{data.stat().st_size / 1e6:.0f} MB")
    for name, figures in (("fdi run", ours), ("pandas.read_csv", theirs)):
        print("{:16} {:5.1f} s  {:5.1f} s of CPU  {:5.0f} MB".format(name, *figures))
    print(f"ratio: {ours[0] / theirs[0]:.2f} in time, {ours[1] / theirs[1]:.2f} in CPU")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
