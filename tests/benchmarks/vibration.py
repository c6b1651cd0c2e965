"""False alarms and delays on the mass-spring chain: python -m tests.benchmarks.vibration [SEEDS]

The detector comes from the chain's model, or is fitted for each seed to a short or a long healthy
record. Either way it knows only white forces of one level. A delay of inf is a miss.
"""

import sys

import numpy as np
import pandas as pd

import fdi
from tests.chain import OUTPUTS, STIFFNESS, Chain, model, weakened
from tests.support import of_type

BUDGET = 50_000
RECORDS = {"model": None, "fit 60k": 60_000, "fit 300k": 300_000}
SPELL, QUIET_SPELLS, SPELLS_BEFORE, SPELLS_AFTER = 5000, 60, 2, 4
CONFIG = {
    "signals": {"outputs": OUTPUTS},
    "monitors": [{"name": "m", "residual": "instrumental", "decision": "chi2"}],
}


def record(chain, excitation, spells, stiffness=STIFFNESS):
    if excitation == "steady":
        return chain.run(spells * SPELL, stiffness)
    return chain.weather(spells, SPELL, stiffness)


def measure(design, seed):
    chain = Chain(seed)
    if RECORDS[design]:
        detector = fdi.fit(chain.run(RECORDS[design]), config=CONFIG, false_alarm_every=BUDGET)
    else:
        detector = fdi.load(CONFIG | {"model": model(), "false_alarm_every": BUDGET})
    for excitation in ("steady", "changing"):
        detector.reset()
        quiet = detector.run(record(chain, excitation, QUIET_SPELLS))
        row = {
            "design": design,
            "excitation": excitation,
            "seed": seed,
            "threshold": detector.calibration["m"].threshold,
            "mean statistic": quiet.trace["m.statistic"].mean(),
            "false alarms": len(of_type(quiet.events, "alarm")),
            "budget": QUIET_SPELLS * SPELL / BUDGET,
        }
        for spring in range(len(STIFFNESS)):
            detector.reset()
            detector.run(record(chain, excitation, SPELLS_BEFORE))
            faulty = detector.run(record(chain, excitation, SPELLS_AFTER, weakened(spring)))
            alarm = faulty.trace["alarm"].to_numpy()
            row[f"delay {spring + 1}"] = alarm.argmax() if alarm.any() else np.inf
        yield row


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 6)
    table = pd.DataFrame(
        row for design in RECORDS for seed in seeds for row in measure(design, seed)
    )
    print(table.sort_values(["design", "excitation", "seed"]).round(1).to_string(index=False))
    summary = {"false alarms": "sum", "budget": "sum"}
    summary |= {name: ["median", "max"] for name in table if name.startswith("delay")}
    print(table.groupby(["design", "excitation"]).agg(summary).to_string())
