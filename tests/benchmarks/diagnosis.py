"""How often `glr_bank` is right: python -m tests.benchmarks.diagnosis [tanks | tep | tclab]"""

import sys
import warnings

import numpy as np
import pandas as pd

import fdi
from tests.support import SHARED_DATA, TANKS

ONSET = 100


def first_verdict(detector, data, onset):
    detector.reset()
    verdicts = detector.run(data).diagnoses + detector.open_diagnoses()
    return next((v.candidates[0] for v in verdicts if v.index >= onset), fdi.Candidate("none", 0))


def score(best, fault, size):
    is_right = best.fault == fault
    return {
        "right": is_right,
        "probability": best.probability,
        "covers": is_right and best.interval[0] <= size <= best.interval[1],
        "sized": is_right and abs(best.size / size - 1) <= 0.3,
    }


def tanks(runs=1000):
    """Each fault in turn, sized so that it moves the whitened innovation by 2 at its peak."""
    detector, sizes = fdi.load(TANKS), {}
    healthy = fdi.simulate(detector, 400)
    for fault in detector.plant.faults:
        detector.reset()
        faulty = fdi.simulate(detector, 400, faults=[fdi.Injection(fault.name, 200, size=1)])
        effect = faulty - healthy + np.append(detector.plant.system.u0, detector.plant.system.y0)
        trace = detector.run(effect, residuals=True).trace.filter(like="residual")
        sizes[fault.name] = 2 / np.linalg.norm(trace, axis=1).max()
    scores = []
    for seed in range(runs):
        fault = list(sizes)[seed % len(sizes)]
        size = sizes[fault] * (-1) ** (seed // len(sizes))
        data = fdi.simulate(
            detector, 200, faults=[fdi.Injection(fault, ONSET, size=size)], seed=seed
        )
        scores.append(score(first_verdict(detector, data, ONSET), fault, size))
    return pd.DataFrame(scores)


def with_biases(detector, record, sizes, onset):
    scores = {}
    for signal, size in sizes.items():
        data = record.copy()
        data.loc[data.index[onset:], signal] += size
        best = first_verdict(detector, data, onset)
        scores[signal] = {"added": size, "named": best.fault, "size": best.size}
        scores[signal] |= score(best, signal, size)
    return pd.DataFrame(scores).T


def tep():
    """Two of its standard deviations on each of the first 22 sensors, from row 160."""
    healthy = pd.DataFrame(np.loadtxt(SHARED_DATA / "tep" / "d00.dat").T).rename(columns=str)
    record = pd.DataFrame(np.loadtxt(SHARED_DATA / "tep" / "d00_te.dat")).rename(columns=str)
    return with_biases(fdi.fit(healthy), record[:400], 2 * healthy.std()[:22], 160)


def tclab():
    """Fitted on the first 400 s of a real log; a bias on each sensor in turn from 480 s."""
    log = fdi.read_table(SHARED_DATA / "tclab" / "mimo_1s.csv")
    heaters, sensors = list(log.columns[:2]), list(log.columns[2:4])
    detector = fdi.fit(log[:400], inputs=heaters, outputs=sensors)
    print(f"alarms with no bias: {len(detector.run(log[400:]).alarms)}")
    sizes = [dict.fromkeys(sensors, degrees) for degrees in (1.0, 2.0)] + [
        2 * log[sensors][:400].std()
    ]
    return pd.concat([with_biases(detector, log[400:], each, 80) for each in sizes])


if __name__ == "__main__":
    warnings.simplefilter("ignore", fdi.FdiWarning)
    for name in sys.argv[1:] or ["tanks", "tep", "tclab"]:
        scores = {"tanks": tanks, "tep": tep, "tclab": tclab}[name]()
        if name == "tanks":
            sure = scores[scores["probability"] >= 0.9]
            print(f"tanks: right {scores['right'].mean():.3f}")
            print(f"the 95% interval covers {scores['covers'][scores['right']].mean():.3f}")
            print(f"right in {sure['right'].mean():.3f} of the {len(sure)} given 0.9 or more")
        else:
            print(scores.to_string())
            named, sized = scores[["right", "sized"]].sum()
            print(f"{name}: named {named}, sized {sized} of {len(scores)}")
