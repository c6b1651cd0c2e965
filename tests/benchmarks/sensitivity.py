"""Naming the chain's weakened spring: python -m tests.benchmarks.sensitivity [SEEDS]

Each row counts the first verdicts after the change. The last row weakens one spring and stiffens
another, which should be called unknown. Sizes and onset errors are medians.
"""

import sys

import numpy as np
import pandas as pd

import fdi
from tests.chain import OUTPUTS, STIFFNESS, Chain, matrices, model, weakened
from tests.support import of_type

ONSET, AFTER, SPELL = 7500, 15_000, 2500
SPRINGS = [
    {"name": f"spring {i + 1}", "model": {"A": matrices(weakened(i, 0.01))[0]}, "size": -0.01}
    for i in range(len(STIFFNESS))
]
CASES = [(f"spring {i + 1}", loss, weakened(i, loss)) for loss in (0.03, 0.15) for i in range(3)]
CASES.append(("unknown", 0.05, (0.95, 1.0, 1.05)))


def detector_for(residual):
    monitor = {
        "residual": residual,
        "decision": "chi2"
        if residual == "instrumental"
        else {"kind": "page_hinkley", "shift": 0.2},
        "diagnosis": {"kind": "sensitivity", "parameters": SPRINGS},
    }
    config = {"signals": {"outputs": OUTPUTS}, "model": model(), "monitors": [monitor]}
    if residual == "instrumental":
        return fdi.load(config | {"false_alarm_every": 50_000})
    monitor["residual"] = {"kind": residual, "order": 3}
    return fdi.fit(Chain(10**6).run(100_000), config=config, false_alarm_every=50_000)


def first_verdict(detector, excitation, stiffness, seed):
    chain = Chain(seed)
    detector.reset()
    for samples, springs in ((ONSET, STIFFNESS), (AFTER, stiffness)):
        if excitation == "steady":
            events = detector.run(chain.run(samples, springs)).events
        else:
            events = detector.run(chain.weather(samples // SPELL, SPELL, springs)).events
    return next(iter(of_type(events, "diagnosis")), None)


def measure(detector, excitation, seeds):
    for number, (truth, loss, stiffness) in enumerate(CASES):
        found = [first_verdict(detector, excitation, stiffness, (number, s)) for s in seeds]
        verdicts = [verdict for verdict in found if verdict]
        best = [verdict.candidates[0] for verdict in verdicts]
        sized = [c for c in best if c.fault == truth and c.size is not None]
        yield {
            "truth": truth,
            "loss": loss,
            "verdicts": len(best),
            "right": sum(c.fault == truth for c in best),
            "unknown": sum(c.fault == "unknown" for c in best),
            "sure, wrong": sum(c.fault != truth and c.probability >= 0.9 for c in best),
            "covered": sum(c.interval[0] <= -loss <= c.interval[1] for c in sized),
            "size": pd.Series([c.size for c in sized]).median(),
            "onset error": np.median([abs(v.onset_index - ONSET) for v in verdicts]),
            "delay": np.median([v.index - ONSET for v in verdicts]),
        }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 12)
    for residual, excitation in (
        ("instrumental", "steady"),
        ("instrumental", "changing"),
        ("local_score", "steady"),
    ):
        table = pd.DataFrame(measure(detector_for(residual), excitation, seeds))
        print(
            f"\n{residual}, {excitation} forces\n{table.round(4).to_string(index=False)}",
            flush=True,
        )
