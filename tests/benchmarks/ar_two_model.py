"""`ar_two_model`: picks of the P wave, and false alarms against the budget.

Name jobs or distances as arguments to run only those.
"""

import itertools
import sys
import warnings

import numpy as np
from scipy.signal import lfilter

import fdi
from tests.support import SHARED_DATA, noise, plain

ALL = ("kullback", "brandt", "cepstral", "one_model")
DISTANCES = [name for name in ALL if name in sys.argv] or ALL
RATE, P_WAVE = 200, 30.635


def config(budget, size=1, after_alarm="restart", **options):
    residual = {"kind": "ar_two_model", **options}
    rule = {"kind": "page_hinkley"}
    extra = {"false_alarm_every": budget}
    return plain(rule, size, residual=residual, after_alarm=after_alarm, config=extra)


def seismic(fit=False):
    print("distance order window: for z, n, e, the onset's and alarm's error in s (earlier alarms)")
    records = [np.loadtxt(next((SHARED_DATA / "seismic").glob(f"*.{c}"))) for c in "zne"]
    for distance, (order, window) in itertools.product(DISTANCES, [(2, 50), (4, 100), (8, 200)]):
        settings = config(100_000, order=order, window=window, distance=distance)
        cells = []
        for record in records:
            detector = fdi.fit(record[: 25 * RATE], config=settings) if fit else fdi.load(settings)
            alarms = detector.run(record).alarms
            early = sum(alarm.index / RATE < P_WAVE - 0.1 for alarm in alarms)
            onset, index = alarms[early].onset_index / RATE, alarms[early].index / RATE
            cells.append(f"{onset - P_WAVE:+.3f} {index - P_WAVE:+.3f} ({early})")
        print(f"{distance:9} {order} {window:3}:", " | ".join(cells), flush=True)


def seismic_after_fit():
    seismic(fit=True)


def false_alarms(budget=5000, length=500_000):
    print(f"alarms on a resonant AR(2), where the budget allows {length // budget}")
    data = 50 + lfilter([1], [1, -1.5, 0.8], noise(length + 20_000, seed=1))
    for distance in DISTANCES:
        settings = config(budget, after_alarm="hold", distance=distance)
        detectors = {"no data": fdi.load(settings), "fit": fdi.fit(data[:20_000], config=settings)}
        for name, detector in detectors.items():
            count = len(detector.run(data[20_000:]).alarms)
            threshold = detector.calibration["m"].threshold
            print(f"{distance:9} {name:7}: {count:4} at threshold {threshold:.1f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    jobs = (seismic, seismic_after_fit, false_alarms)
    for job in [job for job in jobs if job.__name__ in sys.argv] or jobs:
        job()
