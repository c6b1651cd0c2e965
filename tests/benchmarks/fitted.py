"""Fitted detectors beside an isolation forest: python -m tests.benchmarks.fitted [PLANT ...]

The plants are those of ../shared/plants, each by its largest case, and a synthetic one of 64 tags.
Both methods learn from the training rows, whose longest period stands for healthy rows. A speed is
the forest's time over ours. The three troubles are costs, over that of the healthy rows.
"""

import json
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import fdi
from tests.benchmarks.speed import afresh, race
from tests.support import SHARED_DATA, noise, without_diagnosis

PLANTS = SHARED_DATA.parent / "plants"
SYNTHETIC, ROWS = "64 tags", 20_000


def synthetic(rows, tags=64, inputs=4):
    """Sixteen slow states, of which each output is a noisy blend."""
    A, B, C = noise(16, 16), noise(16, inputs, seed=1), noise(tags - inputs, 16, seed=2)
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    model = {"A": A, "B": B, "C": C, "Q": np.eye(16), "R": np.eye(len(C))}
    config = {"model": model, "monitors": [{"decision": "chi2"}], "false_alarm_every": 1e6}
    table = fdi.simulate(config, inputs=noise(rows // 50, inputs, seed=3).repeat(50, axis=0))
    return table.set_axis(pd.date_range("2024-01-01", periods=len(table), freq="s"))


def plant(name):
    """The healthy periods, the inputs and the test rows."""
    if name == SYNTHETIC:
        table = synthetic(2 * ROWS)
        return [table[:ROWS]], list(table.columns[:4]), table[ROWS:]

    def read(file, rows):
        table = pd.read_csv(PLANTS / name / file, low_memory=False).drop(columns="label")
        if "time" in table:
            table.index = pd.to_datetime(table.pop("time"), format="ISO8601")
        return table.astype(float).iloc[slice(*rows)]

    def lesson(case):
        own = case["train"] if isinstance(case["train"], dict) else case | {"rows": case["train"]}
        return read(own["file"], own.get("rows", [None]))

    about = json.loads((PLANTS / name / "about.json").read_text())
    cases = {json.dumps([case["train"], case["file"]]): case for case in about["cases"]}
    case, train = max(((c, lesson(c)) for c in cases.values()), key=lambda pair: pair[1].size)
    seams = [0, *case.get("train_seams", []), len(train)]
    inputs = [tag for tag in case.get("inputs", about["inputs"]) if tag in train]
    return (
        list(map(lambda a, b: train[a:b], seams, seams[1:])),
        inputs,
        read(case["file"], case["test"]),
    )


def troubles(detector, healthy):
    """The same rows with a fault, with holes, and with one tag that is read every tenth row."""
    catches = detector.report.catches
    tag = min(catches, key=lambda tag: catches[tag].bias / (healthy[tag].std() or np.nan))
    faulty, slow = healthy.copy(), healthy.copy()
    faulty.iloc[len(healthy) // 20 :, healthy.columns.get_loc(tag)] += 10 * healthy[tag].std()
    slow.iloc[np.arange(len(healthy)) % 10 > 0, healthy.columns.get_loc(tag)] = np.nan
    holes = healthy.mask(np.random.default_rng(0).random(healthy.shape) < 0.01)
    return {"held alarm": faulty, "1% missing": holes, "slow tag": slow}


def beside_a_forest(detector, periods, tables):
    """For each table, our microseconds a row and the forest's."""
    from sklearn.ensemble import IsolationForest

    def filled(table):
        return table.fillna(means).fillna(0).to_numpy()

    means = pd.concat(periods).mean()
    forest = IsolationForest(random_state=0).fit(filled(pd.concat(periods)))
    for table in tables:
        theirs = partial(forest.score_samples, filled(table))
        yield race(partial(afresh, detector, table), len(table), theirs, len(table))


def row(name):
    periods, inputs, test = plant(name)
    began, budget = time.perf_counter(), max(1000, sum(map(len, periods)))
    detector = fdi.fit(periods, inputs=inputs or None, false_alarm_every=budget)
    seconds, healthy = time.perf_counter() - began, max(periods, key=len)
    tables = [healthy, test, *troubles(detector, healthy).values()]
    (ours, forest), on_test, *troubled = beside_a_forest(detector, periods, tables)
    (bare,) = beside_a_forest(without_diagnosis(detector), periods, [test])
    detector.reset()
    alarms = [len(detector.run(healthy).alarms)]
    size = len(detector.snapshot()) / 1000
    detector.reset()
    alarms.append(len(detector.run(test).alarms))
    return [
        name,
        f"{len(detector.signals)} | {seconds:.0f} | {size:.0f}",
        f"{len(healthy):,} ({alarms[0]}) | {forest / ours:.2f}",
        *(f"{cost / ours:.1f}" for cost, _ in troubled),
        f"{len(test):,} ({alarms[1]}) | {on_test[1] / on_test[0]:.2f} | {bare[1] / bare[0]:.2f}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fdi.FdiWarning)
    fdi.fit(noise(1000, 20))  # imports and compiled code are loaded once
    print(
        "| Plant | Tags | `fit`, s | Snapshot, kB | Healthy rows (alarms) | Speed | Held alarm "
        "| 1% missing | Slow tag | Test rows (alarms) | Speed | With no diagnosis |\n|---|"
        + "--:|"
        * 11
    )
    names = sorted(path.parent.name for path in PLANTS.glob("*/about.json"))
    for name in sys.argv[1:] or [*names, SYNTHETIC]:
        print("|", " | ".join(row(name)), "|", flush=True)
