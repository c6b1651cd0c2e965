"""The default recipe on healthy synthetic data and on public plants' data.

python -m tests.benchmarks.plants [synthetic | tep | skab | wells | pronto]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import scipy.signal

import fdi
from tests.benchmarks.tennessee_eastman import measure
from tests.support import SHARED_DATA, without_diagnosis

BUDGET, TAGS = 1000, 3


def white(rng, rows):
    return rng.standard_normal((rows, TAGS))


def interpolated(rng, rows, spacing=20):
    points = np.arange(0, rows + spacing, spacing)
    return np.column_stack(
        [np.interp(np.arange(rows), points, tag) for tag in white(rng, len(points)).T]
    )


KINDS = {
    "white": white,
    "AR 0.98 plus noise": lambda rng, rows: (
        scipy.signal.lfilter([0.2], [1, -0.98], white(rng, rows), axis=0) + 0.5 * white(rng, rows)
    ),
    "Student t, 4": lambda rng, rows: rng.standard_t(4, (rows, TAGS)),
    "coarsely rounded": lambda rng, rows: np.round(
        scipy.signal.lfilter([0.3], [1, -0.8], white(rng, rows), axis=0)
    ),
    "interpolated": interpolated,
    "daily cycle": lambda rng, rows: (
        3 * np.sin(2 * np.pi * np.arange(rows)[:, None] / 1440 + np.arange(TAGS)) + white(rng, rows)
    ),
}


def rate_over_budget(kind, seed, budget=BUDGET, budgets=300):
    """Fitted on 30 budgets' worth of minutes, and run on those that follow."""
    rows = (30 + budgets) * budget
    times = pd.date_range("2024-01-01", periods=rows, freq="min")
    data = pd.DataFrame(KINDS[kind](np.random.default_rng(seed), rows), times)
    detector = fdi.fit(data[: 30 * budget], false_alarm_every=budget)
    detector = without_diagnosis(detector)
    return len(detector.run(data[30 * budget :]).alarms) / budgets


def synthetic(seeds=range(5)):
    return pd.DataFrame({kind: [rate_over_budget(kind, s) for s in seeds] for kind in KINDS}).T


def tep():
    rates = measure(SHARED_DATA / "tep")
    return pd.concat([rates.mean().to_frame("all 21").T, rates.loc[[3, 9, 15]]])


def skab(folders=("valve1", "valve2", "other")):
    counts = {}
    for folder in folders:
        counts[folder] = np.zeros(4)
        for path in sorted((SHARED_DATA / "skab" / folder).glob("*.csv")):
            table = fdi.read_table(path)
            tags, truth = table.drop(columns=["anomaly", "changepoint"]), table["anomaly"][400:] > 0
            detector = without_diagnosis(fdi.fit(tags[:400], false_alarm_every=10_000))
            alarm = detector.run(tags[400:]).trace["alarm"]
            counts[folder] += np.bincount(2 * truth + alarm, minlength=4)
    quiet, false, missed, found = pd.DataFrame(counts | {"pooled": sum(counts.values())}).to_numpy()
    scores = {
        "F1": 2 * found / (2 * found + false + missed),
        "false": false / (false + quiet),
        "missed": missed / (missed + found),
    }
    return pd.DataFrame(scores, [*counts, "pooled"])


def episode(tags, fitted, onset, budget):
    """Fitted on the rows before `fitted`; healthy until `onset`."""
    detector = fdi.fit(tags[:fitted], false_alarm_every=budget)
    result = detector.run(tags[fitted:])
    alarm, healthy = result.trace["alarm"].to_numpy(), onset - fitted
    after = alarm[healthy:]
    return {
        "healthy rows": healthy,
        "false alarms": sum(event.index < healthy for event in result.alarms),
        "in alarm before": alarm[:healthy].mean(),
        "delay": after.argmax() if after.any() else np.nan,
        "in alarm after": after.mean() if len(after) else np.nan,
    }


def wells():
    scores = {}
    for path in sorted((SHARED_DATA / "oil_wells").glob("*.csv")):
        table = fdi.read_table(path)
        labels = table.pop("class").to_numpy()
        onset = int(np.argmax(np.append(labels, 1) > 0))
        scores[path.stem] = episode(table, int(0.8 * np.sum(labels == 0)), onset, 100_000)
    return pd.DataFrame(scores).T


def pronto():
    tags = fdi.read_table(SHARED_DATA / "pronto" / "Testday2_merged.csv")
    parts = {"air blockage": tags[:9241], "air leak": tags[9241:]}
    return pd.DataFrame({name: episode(part, 288, 361, 100_000) for name, part in parts.items()}).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", fdi.FdiWarning)
    for name in sys.argv[1:] or ["synthetic", "tep", "skab", "wells", "pronto"]:
        print(f"\n{name}\n{globals()[name]().round(3).to_string()}", flush=True)
