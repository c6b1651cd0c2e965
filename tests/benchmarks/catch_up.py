"""`fdi watch --once` beside `fdi run` on one file: python -m tests.benchmarks.catch_up

Each is a whole process, timed by the clock. Both must print the same events, but for a watch's
word on repeated readings.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fdi
from tests.benchmarks.fitted import ROWS, synthetic
from tests.support import TANKS


def tanks(rows=1_000_000):
    """With a fault every 50,000 rows."""
    faults = [fdi.Injection("level1", at, at + 200, 1) for at in range(25_000, rows, 50_000)]
    return fdi.load(TANKS), fdi.simulate(TANKS, rows, faults=faults, start="2024-01-01")


def fitted(rows=200_000):
    table = synthetic(ROWS + rows)
    table.iloc[-5000:-4000, 10] += 20
    return fdi.fit(table[:ROWS], inputs=list(table.columns[:4])), table[ROWS:]


def fleet(assets=20):
    """The same rows, shared among assets that take turns."""
    detector, table = tanks()
    own = np.array_split(table.to_numpy(), assets)
    times = table.index[: len(own[0])].repeat(assets)
    rows = pd.DataFrame(np.stack(own, axis=1).reshape(table.shape), times, table.columns)
    return detector, rows.assign(asset=[f"tank{n}" for n in range(assets)] * len(own[0]))


def large_fleet():
    return fleet(2000)


def single_tags():
    detector, table = tanks(400_000)
    return detector, table.melt(var_name="tag", ignore_index=False).sort_index(kind="stable")


def polled():
    """Every tag is written each period, but a pump has a new reading only once a minute."""
    detector, table = single_tags()
    is_stale = table["tag"].str.startswith("pump")
    table.index = table.index.where(~is_stale, table.index.floor("1min"))
    return detector, table


def timed(folder, *arguments):
    shutil.rmtree(folder / "state", ignore_errors=True)
    began, command = time.perf_counter(), [sys.executable, "-m", "fdi", *arguments]
    printed = subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout
    return time.perf_counter() - began, printed


def places(lines):
    events = sorted(map(json.loads, lines.splitlines()), key=lambda event: event["detector"])
    events = [event for event in events if event.get("problem") != "repeated"]
    return [(event["detector"], event["type"], event["index"]) for event in events]


def compare(folder, detector, table):
    detector.save(folder / "detector.json")
    table.rename_axis("time").to_csv(folder / "data.csv", float_format="%.7g")
    files, runs, watches = ("detector.json", "data.csv"), [], []
    files += ("--by", "asset") * ("asset" in table)
    for _ in range(3):
        seconds, printed = timed(folder, "run", *files, "--json")
        runs.append(seconds)
        options = "--once", "--state", "state", "--events", "state/events.jsonl"
        watches.append(timed(folder, "watch", *files, *options)[0])
        assert places((folder / "state" / "events.jsonl").read_text()) == places(printed) != []
    return min(runs), min(watches)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fdi.FdiWarning)
    for make in (tanks, fitted, fleet, large_fleet, single_tags, polled):
        detector, table = make()
        with tempfile.TemporaryDirectory() as folder:
            run, watch = compare(Path(folder), detector, table)
        print(
            f"{make.__name__}, {len(table):,} rows of {len(detector.signals)} tags: "
            f"run {run:.1f} s, watch {watch:.1f} s, {watch / run:.1f} times as long; "
            f"{len(table) / watch:,.0f} rows a second"
        )
