"""What a fleet costs: `python -m tests.benchmarks.fleet together|live|memory|cores`. Linux only.

Every asset is the four-tank plant of examples/tanks.toml, sampled at 1 Hz, with its Kalman filter,
windowed GLR and diagnosis.
"""

import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import fdi
from fdi.config.files import read_config
from tests.support import TANKS, without_diagnosis

START = 1_700_000_000


def detector():
    config = read_config(TANKS).model_dump(exclude_none=True)
    config["signals"]["period"] = "1s"
    return fdi.load(config)


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def live(assets=10_000, seconds=20):
    """One call for each sample, which is a dict with a time."""
    model = detector()
    records = fdi.simulate(model, assets + seconds).to_dict("records")
    fleet, names, costs = fdi.Fleet(model), [f"asset{n}" for n in range(assets)], []
    for second in range(seconds):
        began = time.process_time()
        for name, sample in zip(names, records[second:], strict=False):
            fleet.update(name, sample, START + second)
        costs.append(time.process_time() - began)
    print(f"{assets:,} assets at 1 Hz: {np.mean(costs[1:]):.0%} of a core", end=" ")
    print(f"(worst second {max(costs[1:]):.0%}, first {costs[0]:.0%}), {peak_megabytes():.0f} MB")
    began = time.process_time()
    blob = fleet.snapshot()
    taken = time.process_time()
    fleet.restore(blob)
    print(f"snapshot: {len(blob) / 1e6:.0f} MB in {taken - began:.1f} s;", end=" ")
    print(f"restored in {time.process_time() - taken:.1f} s; peak {peak_megabytes():.0f} MB")


def together(diagnosis="with", assets=100_000, seconds=1100, jitter=0):
    """One call a second, with a row for each asset, until all that an asset keeps is full.

    With a `jitter` of 1, times are a microsecond off at random, so that they must be stored.
    """
    config = detector().config
    if diagnosis == "without":
        config = without_diagnosis(fdi.load(config)).config
    assets, seconds, names = int(assets), int(seconds), list(config.signals.columns)
    values = fdi.simulate(config, assets + seconds)[names].to_numpy()
    fleet, costs, sizes, alarms = fdi.Fleet(config), [], {}, 0
    keys = pd.Series([f"asset{n}" for n in range(assets)]).array
    for second in range(seconds):
        late = np.random.default_rng(second).integers(0, int(jitter) + 1, assets)
        times = pd.to_datetime((START + second) * 10**6 + late, unit="us")
        frame = pd.DataFrame(values[second : second + assets], times, names).assign(asset=keys)
        began = time.process_time()
        alarms += len(fleet.run(frame, by="asset").alarms)
        costs.append(time.process_time() - began)
        sizes[second + 1] = peak_megabytes()
    print(
        f"{assets:,} assets at 1 Hz, {alarms} alarms: {np.mean(costs[1:]):.0%} of a core", end=" "
    )
    print(f"(worst second {max(costs[1:]):.0%}, first {costs[0]:.0%});", end=" ")
    print(f"{sizes[min(10, seconds)]:.0f} MB after 10 s, {sizes[seconds]:.0f} MB at the end")


def table(model, assets, rows):
    """Interleaved assets, of which the first has a fault for a while."""
    healthy = fdi.simulate(model, rows + assets).to_numpy()
    values = np.stack([healthy[n : n + rows] for n in range(assets)], axis=1)
    values[rows // 2 : rows // 2 + 100, 0, 2] += 1
    times = pd.to_datetime(START + np.arange(rows).repeat(assets), unit="s")
    frame = pd.DataFrame(values.reshape(rows * assets, -1), times, list(model.signals))
    return frame.assign(asset=np.tile([f"asset{n}" for n in range(assets)], rows))


def memory(assets=100, rows=10_000, rounds=100):
    model = detector()
    fleet, frame, alarms = fdi.Fleet(model), table(model, assets, rows), 0
    for done in range(1, rounds + 1):
        alarms += len(fleet.run(frame, by="asset").alarms)
        frame.index += pd.Timedelta(seconds=rows)
        if done == 1 or done % 10 == 0:
            samples, size = done * len(frame), resident_megabytes()
            print(f"{samples:>11,} samples, {alarms:>5,} alarms: {size:.1f} MB", flush=True)


def cores(assets=20, rows=50_000, repeats=5):
    model = detector()
    fleet, frame = fdi.Fleet(model), table(model, assets, rows)
    timings = {1: [], 2: []}
    print(f"load average before: {os.getloadavg()[0]:.1f}")
    for threads in [1, 2] * repeats:
        fleet.reset()
        began, used = time.perf_counter(), time.process_time()
        fleet.run(frame, by="asset", threads=threads)
        timings[threads].append((time.perf_counter() - began, time.process_time() - used))
    for threads, (wall, cpu) in ((n, min(found)) for n, found in timings.items()):
        print(f"{threads} thread(s): {len(frame) / wall:,.0f} samples/s on {cpu / wall:.2f} cores")
    print(f"gain from the second core: {min(timings[1])[0] / min(timings[2])[0]:.2f}")


if __name__ == "__main__":
    {"together": together, "live": live, "memory": memory, "cores": cores}[sys.argv[1]](
        *sys.argv[2:]
    )
