"""Delay against time to false alarm on the four tasks of Flynn and Yoo (their figure 4).

python examples/papers/flynn_yoo.py OUTPUT_FOLDER [--quick]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import fdi

SIZE = 4


def healthy(rng, rows):
    return rng.normal(0, np.sqrt(0.5), (rows, SIZE))


def one_component_doubled(rng, rows):
    return healthy(rng, rows) * (1 + np.eye(SIZE)[rng.integers(SIZE, size=rows)])


# Each task's law after the change, and the paper's delta for it.
TASKS = {
    "mean": (lambda rng, rows: healthy(rng, rows) + 1, 2**-7),
    "variance": (lambda rng, rows: healthy(rng, rows) * 2, 2**-7),
    "one component": (one_component_doubled, 2**-7),
    "uniform": (lambda rng, rows: rng.uniform(-(1.5**0.5), 1.5**0.5, (rows, SIZE)), 2**-9),
}


def rules(delta):
    return {"kind": "kcusum", "delta": delta, "bandwidth": 1}, {"kind": "kernel"}


def fit(record, decision, **settings):
    residual = {"kind": "raw", "mean": 0, "std": 1}
    monitor = {"residual": residual, "decision": decision, "after_alarm": "restart"}
    return fdi.fit(record, config={"monitors": [monitor], **settings})


def alarms(detector, data):
    return np.array([event.index for event in detector.run(data).events if event.type == "alarm"])


def run_length(detector, law, rng, runs):
    """The mean time to an alarm from a fresh start: each alarm restarts the rule."""
    detector.reset()
    found, rows = [], 256
    while len(found) < runs:
        found.extend(alarms(detector, law(rng, rows)))
        rows = min(2 * rows, 2**16)
    return (found[runs - 1] + 1) / runs


def measure(quick):
    rng = np.random.default_rng(0)
    rows, runs = (500, 8) if quick else (5000, 400)
    record = healthy(rng, rows)
    thresholds = {"kcusum": (1, 2, 4, 6.39, 9, 12), "kernel": (3, 4.5, 6, 7.5, 9, 10.5)}
    curves, known = [], {}
    for task, (law, delta) in TASKS.items():
        for rule in rules(delta):
            for threshold in thresholds[rule["kind"]][:: 3 if quick else 1]:
                decision = rule | {"threshold": threshold}
                if (key := str(decision)) not in known:
                    detector = fit(record, decision)
                    known[key] = detector, run_length(detector, healthy, rng, runs)
                detector, quiet = known[key]
                delay = run_length(detector, law, rng, runs)
                curves.append((task, rule["kind"], threshold, quiet, delay))
    return pd.DataFrame(curves, columns=["task", "rule", "threshold", "false_alarm", "delay"])


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for axes, task in zip(figure.subplots(2, 2).flat, TASKS, strict=True):
        for rule, curve in curves[curves.task == task].groupby("rule"):
            axes.semilogx(curve.false_alarm, curve.delay, "o-", label=rule)
        axes.set(title=task, ylim=(0, None))
    figure.axes[0].legend()
    figure.supxlabel("Mean time to a false alarm (samples)")
    figure.supylabel("Mean delay (samples)")
    figure.savefig(path, dpi=100)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the figure and its table go")
    parser.add_argument("--quick", action="store_true", help="few runs, for a rough picture")
    options = parser.parse_args(arguments)
    options.folder.mkdir(parents=True, exist_ok=True)
    curves = measure(options.quick)
    curves.to_csv(options.folder / "flynn_yoo.csv", index=False)
    draw(curves, options.folder / "flynn_yoo.png")


if __name__ == "__main__":
    main()
