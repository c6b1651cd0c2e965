"""`kernel` against `kcusum` on Flynn and Yoo's tasks: python -m tests.benchmarks.kernels"""

import time

import numpy as np
import pandas as pd

from examples.papers.flynn_yoo import SIZE, TASKS, alarms, fit, healthy, rules, run_length

BUDGET = 1000
STRETCH = 300
# By delta. `fit` errs on the quiet side, so kcusum gets the exact ones and is not handicapped.
KCUSUM_THRESHOLDS = {2**-7: 6.39, 2**-9: 7.19}


def delay_after_a_stretch(detector, law, rng, runs):
    """The mean delay when the change follows healthy samples that raised no alarm."""
    delays = []
    while len(delays) < runs:
        detector.reset()
        # A reset repeats kcusum's draws. Empty rows move them on, or all runs would share them.
        skipped = rng.integers(1, 30_000) if "kcusum" in detector.calibration else 1
        detector.run(np.full((skipped, SIZE), np.nan))
        found, rows = alarms(detector, np.vstack([healthy(rng, STRETCH), law(rng, 32)])), 128
        while not len(found):
            found, rows = alarms(detector, law(rng, rows)), 2 * rows
        if (delay := found[0] - skipped - STRETCH + 1) > 0:
            delays.append(delay)
    return np.mean(delays)


def compare(runs=500):
    rng = np.random.default_rng(0)
    record, table, known = healthy(rng, 200_000), {}, {}
    for task, (law, delta) in TASKS.items():
        kcusum, kernel = rules(delta)
        for rule in (kcusum | {"threshold": KCUSUM_THRESHOLDS[delta]}, kernel):
            if (key := str(rule)) not in known:
                began = time.process_time()
                detector = fit(record, rule, false_alarm_every=BUDGET)
                seconds = time.process_time() - began
                known[key] = detector, seconds, run_length(detector, healthy, rng, 2 * runs)
            detector, seconds, quiet = known[key]
            table[rule["kind"], task] = {
                "fit seconds": seconds,
                "threshold": detector.calibration[rule["kind"]].threshold,
                "false alarm": quiet,
                "fresh": run_length(detector, law, rng, runs),
                "after a stretch": delay_after_a_stretch(detector, law, rng, runs),
            }
    return pd.DataFrame(table).T.sort_index()


def short_records(repeats=6, fresh=200_000):
    """The time to a false alarm of `kernel` on fresh data, for several records of each length."""
    rng, table = np.random.default_rng(1), {}
    rule = {"kind": "kernel", "threshold": {"kind": "auto", "samples": 400_000}}
    for rows in (1000, 5000):
        fits = (fit(healthy(rng, rows), rule, false_alarm_every=BUDGET) for _ in range(repeats))
        table[rows] = sorted(fresh / max(len(alarms(d, healthy(rng, fresh))), 1) for d in fits)
    return pd.DataFrame(table).T


if __name__ == "__main__":
    table = compare()
    sooner = (table.loc["kcusum"] / table.loc["kernel"])[["fresh", "after a stretch"]]
    print(table.round(2).to_string(), "Times sooner", sooner.round(1), sep="\n\n", flush=True)
    print("\nTime to a false alarm, by healthy rows", short_records().round(), sep="\n\n")
