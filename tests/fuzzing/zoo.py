"""Detectors that together hold every built-in stage, and a stream that takes them through a lot."""

from functools import cache

import numpy as np
import pandas as pd

import fdi
from tests.support import MODEL, SIGNALS, noise

FAULTS = [
    {"name": "bias", "sensor": "level1", "size": 1},
    {"name": "leak", "state": [0, -1], "size": 0.3},
]
PLANT = {"signals": SIGNALS, "model": MODEL, "faults": FAULTS}
CONTINUOUS = MODEL | {"A": [[-0.1, 0], [0.1, -0.1]], "continuous": True}
SCHEDULED = {"kind": "scheduled", "by": "pump", "points": [{"at": 0}, {"at": 1, "B": [[0.2], [0]]}]}
BANK = {"kind": "glr_bank", "lookback": 20, "max_wait": 6}
ALTERNATIVE = {"kind": "likelihood_ratio", "alternative": {"R": [[1, 0], [0, 1]]}}
RAW = {"kind": "raw", "mean": 0, "std": 0.4}
CHI2 = {"kind": "chi2", "window": 3, "threshold": 25}
GLR = {"kind": "glr", "window": 8, "threshold": 10}
CUSUM = {"kind": "page_hinkley", "threshold": 8}
OFFSET = {"kind": "offset", "signals": {"level1": 0.01}}
PREPROCESSORS = [
    {"kind": "sentinel", "signals": {"level2": {"values": [-999], "longest": 5}}},
    {"kind": "angle", "signals": {"level2": {"start": -180, "cut": -170}}},
    {"kind": "downsample", "signals": {"level1": 3}},
    {"kind": "weekly_cycle", "signals": {"level1": [0.01] * 336}},
    {"kind": "input_range"},
]
SHORTHAND = {
    "suspend": {"signal": "running", "below": 0.5, "settle": 2},
    "daily": {"level1": {"hours": [0, 12], "values": [0, 0.1]}},
    "rounding": {"level2": {"step": 0.1, "low": -1, "high": 1}},
    "spikes": {"level2": 5},
    "hold": ["pump"],
}
PAUSES = (0, 3, 150, 203, 215, 250, 290, 345, 420, 560)


def one(residual, decision, diagnosis=None, after_alarm="hold", **config):
    monitor = {"name": "m", "residual": residual, "decision": decision, "diagnosis": diagnosis}
    return PLANT | {"monitors": [monitor | {"after_alarm": after_alarm}]} | config


def rule(kind, threshold, **options):
    return {"kind": kind, "threshold": threshold, **options}


DRAFTS = {
    "bank": one("kalman", GLR, BANK),
    "profiles": one(
        "kalman", CHI2, BANK, faults=[*FAULTS, {"sensor": "level2", "profile": "gain"}]
    ),
    "learner": one("kalman", GLR | {"window": "all"}, None, "adapt", model=CONTINUOUS),
    "uncertain": one("kalman", GLR | {"decide_on": "size", "threshold": 1}, model_uncertainty=0.1),
    "preprocessed": one("kalman", CHI2, signals=SIGNALS | SHORTHAND),
    "listed": one(
        "kalman", rule("llr", 8, fault="bias", window=8), preprocessors=[*PREPROCESSORS, OFFSET]
    ),
    "ekf": one("ekf", CHI2, model=CONTINUOUS | SCHEDULED),
    "linear ekf": one("ekf", rule("mixed", 8, window=20), None, "adapt"),
    "ratio": one(ALTERNATIVE, rule("shiryaev_roberts", 1000), model=CONTINUOUS),
    "mixing": one("multiple_model", rule("posterior", 3), "multiple_model"),
    "separate": one("kalman", CUSUM, {"kind": "multiple_model", "mix": False}),
    "observer": one("luenberger", rule("variance_cusum", 15), BANK, "restart"),
    "decoupled": one({"kind": "unknown_input", "decouple": ["pump"]}, rule("kcusum", 2)),
    "parity": one(
        "parity", rule("kernel", 10), {"kind": "signature_matrix", "table": {"a": ["m"]}}
    ),
    "vote": one({"kind": "redundancy", "groups": [["level1", "level2"]]}, CHI2, "vote"),
    "white": one(RAW, rule("whiteness", 30, window=40, lags=2)),
    "ranks": one(RAW, rule("mann_whitney", 9, window=10, reference=100)),
    "two models": one({"kind": "ar_two_model", "order": 1, "window": 20}, CUSUM),
    "crossings": one({"kind": "zero_crossings", "window": 20}, CHI2),
    "instrumental": one({"kind": "instrumental", "memory": 200}, CHI2),
    "score": one(
        {"kind": "local_score", "order": 1},
        CHI2 | {"threshold": 60},
        {"kind": "sensitivity", "lookback": 100, "max_wait": 20},
        signals={"outputs": SIGNALS["outputs"], "period": "1s"},
        model=None,
        faults=[],
    ),
    "regression": one("regression", rule("level_shift", 1), "contribution", model=None, faults=[]),
    "regressor": one("regressor", CHI2, model=None, faults=[]),
}


def readings(rows, seed):
    inputs = {"pump": 0.2 * np.repeat(noise(rows, seed=seed), 20)[:rows]}
    frame = fdi.simulate(one("kalman", CHI2), rows, seed=seed, start="2024-03-14")
    return frame[SIGNALS["outputs"]].assign(**inputs, running=1.0)


@cache
def stream():
    """Two faults that overlap, missing cells, a dead sensor, a stop, a gap and uneven steps."""
    frame = readings(700, seed=2)
    frame.iloc[200:330, 0] += 3
    frame.iloc[260:330, 1] -= 2
    frame.iloc[[100, 149, 249, 344], 2] = frame.iloc[[148, 214], 0] = frame.iloc[120] = np.nan
    frame.iloc[400:580, 1] = np.nan
    frame.iloc[360:370, 3] = 0
    frame.iloc[620:, 0] += 3 * noise(80)
    steps = np.ones(len(frame))
    steps[[150, 215, 250, 291, 345]] = 1.25, 0.75, 3.5, 1.25, 2
    return frame.set_axis(frame.index[0] + pd.to_timedelta(steps.cumsum(), unit="s"))


@cache
def detector(name):
    draft = DRAFTS[name]
    columns = [*draft["signals"].get("inputs", []), *draft["signals"]["outputs"]]
    if name in ("listed", "vote", "score", "regression", "regressor"):
        return fdi.fit(readings(1000, seed=1)[columns], config=draft)
    return fdi.load(draft)


@cache
def snapshots(name):
    """By the row of the stream that comes next."""
    own, found = detector(name), {}
    own.reset()
    for pause in PAUSES:
        own.run(stream()[own.index : pause])
        found[pause] = own.snapshot()
    return found
