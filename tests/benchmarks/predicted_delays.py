"""`fdi check` beside end-to-end runs: python -m tests.benchmarks.predicted_delays"""

import numpy as np

import fdi
from tests.support import tank

ONSET = 200
MONITORS = [
    ("kalman", {"kind": "glr"}),
    ("kalman", {"kind": "chi2", "window": 10}),
    ("kalman", {"kind": "page_hinkley"}),
    ("kalman", {"kind": "shiryaev_roberts", "sides": "both"}),
    ("luenberger", {"kind": "glr"}),
    ("parity", {"kind": "chi2", "window": 10}),
]
FAULTS = [
    {"sensor": "level1", "size": 0.5},
    {"sensor": "level1", "size": 1.0},
    {"actuator": "pump", "size": -0.7},
    {"actuator": "pump", "size": -3.0},
]


def detector_for(residual, rule, fault):
    plant = {"faults": [{"name": "f", **fault}], "false_alarm_every": 5000}
    return fdi.load(tank(rule, residual=residual, config=plant))


def simulated_delays(detector, runs, length, size=None):
    """Infinite where no alarm came. Runs that are in a false alarm at the onset are left out."""
    delays = []
    for seed in range(runs):
        detector.reset()
        fault = fdi.Injection("f", ONSET, size=size)
        result = detector.run(fdi.simulate(detector, ONSET + length, faults=[fault], seed=seed))
        if not result.trace["alarm"].iloc[ONSET - 1]:
            later = (alarm.index - ONSET for alarm in result.alarms if alarm.index >= ONSET)
            delays.append(next(later, np.inf))
    return np.array(delays)


if __name__ == "__main__":
    print("residual   rule             fault         predicted  simulated  error")
    for residual, rule in MONITORS:
        for fault in FAULTS:
            detector = detector_for(residual, rule, fault)
            delay = fdi.check(detector).fault("f").delay
            case = f"{residual:10} {rule['kind']:16} {' '.join(map(str, fault.values())):13}"
            if delay.samples is None:
                print(case, delay)
                continue
            found = simulated_delays(detector, 300, int(12 * delay.samples) + 200).mean()
            print(case, f"{delay.samples:9.2f} {found:10.2f} {delay.samples / found - 1:+6.0%}")
