"""The false-alarm rate achieved with a known model, over the one asked for.

python -m tests.benchmarks.budgets counted [BUDGET [ALARMS [CASE ...]]]
python -m tests.benchmarks.budgets exact
python -m tests.benchmarks.budgets scalar CASE BUDGET ALARMS [SAMPLES]
"""

import sys
import time
from contextlib import ExitStack
from functools import lru_cache
from unittest.mock import patch

import numpy as np
from scipy.special import chdtrc

import fdi
from fdi_plugins.numerics.run_length.cusum_chi2 import cusum_run_length
from tests.support import plain, tank

BLOCK = 500_000
FAULT = {"faults": [{"name": "bias", "sensor": "level1", "size": 0.3}]}
CASES = {
    "chi2": ({"kind": "chi2", "window": 10}, "kalman"),
    "glr": ({"kind": "glr"}, "kalman"),
    "kcusum": ({"kind": "kcusum"}, "kalman"),
    "kernel": ({"kind": "kernel"}, "kalman"),
    "llr": ({"kind": "llr"}, "kalman"),
    "page_hinkley": ({"kind": "page_hinkley"}, "kalman"),
    "small_shift": ({"kind": "page_hinkley", "shift": 0.1}, "kalman"),
    "posterior": ({"kind": "posterior"}, "multiple_model"),
    "shiryaev_roberts": ({"kind": "shiryaev_roberts"}, "kalman"),
    "coloured_roberts": ({"kind": "shiryaev_roberts"}, "parity"),
    "variance_cusum": ({"kind": "variance_cusum"}, "kalman"),
    "whiteness": ({"kind": "whiteness"}, "kalman"),
    "instrumental": ({"kind": "chi2"}, "instrumental"),
    "ar_two_model": ({"kind": "page_hinkley"}, "ar_two_model"),
}


@lru_cache(50)
def healthy(seed):
    return fdi.simulate(tank(), BLOCK, seed=seed).to_numpy()


def timed_load(config):
    began = time.process_time()
    detector = fdi.load(config)
    return detector, detector.calibration["m"], time.process_time() - began


def describe(ratio, found, seconds):
    spread = f"×/÷{np.sqrt(found.interval[1] / found.interval[0]):.2f}" if found.interval else ""
    return f"{ratio:5.2f} {found.method[:6]:6} {spread:8.8} {seconds:3.1f}s"


def counted(budget=1000, alarms=1000, *names):
    """Alarms on fresh data from the model, under hold, restart and adapt."""
    budget, alarms = float(budget), int(alarms)
    blocks = int(np.ceil(budget * alarms / BLOCK))
    for name in names or CASES:
        (rule, residual), cells = CASES[name], []
        for after_alarm in ("hold", "restart", "adapt") if budget < 1e4 else ("hold",):
            settings = FAULT | {"false_alarm_every": budget}
            config = tank(rule, residual=residual, after_alarm=after_alarm, config=settings)
            try:
                detector, found, seconds = timed_load(config)
            except fdi.ConfigError:
                cells.append("refused")
                continue
            count = 0
            for seed in range(1, blocks + 1):
                detector.reset()
                count += len(detector.run(healthy(seed)).alarms)
            cells.append(describe(count * budget / (blocks * BLOCK), found, seconds))
        print(f"{name:17}", " | ".join(cells), flush=True)


def scalar(name, budget, alarms, samples=2_000_000):
    """A long direct run on one white signal."""
    (rule, residual), budget = CASES[name], float(budget)
    rule = rule | {"threshold": {"kind": "auto", "samples": int(samples)}}
    residual = "raw" if residual == "kalman" else residual
    config = plain(rule, residual=residual, config={"false_alarm_every": budget})
    detector, found, seconds = timed_load(config)
    rng, blocks = np.random.default_rng(99), int(np.ceil(budget * int(alarms) / BLOCK))
    count = sum(len(detector.run(rng.standard_normal(BLOCK)).alarms) for _ in range(blocks))
    ratio = count * budget / (blocks * BLOCK)
    print(f"{name:17}{budget:.0e} {count} alarms", describe(ratio, found, seconds))


def exact():
    """Rules with exact run lengths, made to do without them; then without `rarity` as well."""
    from fdi_plugins.decisions import chi2, page_hinkley, shiryaev_roberts

    def roberts(threshold):  # the run length is proportional to so high a threshold
        rule = plain({"kind": "shiryaev_roberts"}, config={"false_alarm_every": 1e9})
        return threshold * 1e9 / fdi.load(rule).calibration["m"].threshold

    laws = {
        chi2.Chi2: lambda h: 1 / chdtrc(1, h),
        page_hinkley.PageHinkley: lambda h: cusum_run_length(-0.5, h) / 2,
        shiryaev_roberts.ShiryaevRoberts: roberts,
    }
    for rule, law in laws.items():
        for budget in (1e6, 1e9):
            for seeds in ((0, 1, 2), (3, 4, 5)):
                cells = []
                for seed in seeds:
                    threshold = {"kind": "auto", "method": "simulation", "seed": seed}
                    decision = {"kind": rule.kind, "threshold": threshold}
                    with ExitStack() as stack:
                        if seeds[0]:
                            stack.enter_context(patch.object(rule, "rarity", lambda *_: None))
                        config = plain(decision, config={"false_alarm_every": budget})
                        _, found, seconds = timed_load(config)
                    cells.append(describe(budget / law(found.threshold), found, seconds))
                tail = "no rarity" if seeds[0] else "rarity"
                print(f"{rule.kind:17}{budget:.0e} {tail:9}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    {"counted": counted, "scalar": scalar, "exact": exact}[sys.argv[1]](*sys.argv[2:])
