"""What each plugin costs, and how that grows: python -m tests.benchmarks.costs [WORD ...]

Every figure is the CPU time of `run` for a whole monitor, the engine's work included: `raw` shows
the floor. A generator is followed by a cheap rule, a rule follows `raw`, and a diagnosis has both.
The plant is linear, so `ekf` is `kalman`. It has one input, 3 outputs, as many states and 4 faults.

A growth is the cost per sample over that of the first column, so 1 under "10× samples" is linear.
The last two columns are over the clean run of the same size.
"""

import sys
import time
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import chdtri

import fdi
from tests.support import NEVER, noise

REGISTRY = fdi.Registry(only=["builtin"])
SECONDS_A_RUN, FEWEST_ROWS, MOST_ROWS, MISSING = 0.01, 1000, 100_000, 0.01
# Long enough for the first verdict not to be all of the cost.
ONSET, HELD_ROWS = 50, 10_000


@dataclass(frozen=True)
class Size:
    signals: int = 3
    window: int = 20
    faults: int = 4


def plant(size):
    n = size.signals
    A, outputs = noise(n, n), [f"y{i}" for i in range(n)]
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    model = {"A": A, "B": noise(n, 1), "C": np.eye(n), "Q": np.eye(n), "R": np.eye(n)}
    directions = enumerate(noise(size.faults, n, seed=1))
    faults = [{"name": f"f{i}", "output": 3 * row, "size": 1} for i, row in directions]
    return {"signals": {"inputs": ["u"], "outputs": outputs}, "model": model, "faults": faults}


def options(role, kind, size):
    """What a kind cannot do without, and whatever plays the part of its window."""
    n, window = size.signals, size.window
    return {"kind": kind} | {
        "residual ar_two_model": {"window": 5 * window},
        "residual instrumental": {"order": 1},
        "residual likelihood_ratio": {"alternative": {"R": 2 * np.eye(n)}},
        "residual local_score": {"order": 1},
        "residual parity": {"order": window // 20},
        "residual raw": {"mean": 0, "std": 1},
        "residual redundancy": {
            "groups": [[f"y{i + j}" for j in range(3)] for i in range(0, n, 3)]
        },
        "residual unknown_input": {"decouple": ["u"]},
        # A threshold within reach, since gaps make it look for an equally rare one.
        "decision chi2": {"window": window, "threshold": chdtri(n * window, 1e-12)},
        "decision glr": {"window": window},
        "decision llr": {"window": window, "fault": "f0"},
        "decision whiteness": {"window": 10 * window},
        "diagnosis glr_bank": {"lookback": 5 * window},
        "diagnosis multiple_model": {"window": window},
        "diagnosis sensitivity": {
            "lookback": 50 * window,
            "parameters": [
                {"name": f"p{i}", "direction": row}
                for i, row in enumerate(noise(size.faults, n * n))
            ],
        },
        "diagnosis signature_matrix": {"table": {f"f{i}": ["m"] for i in range(size.faults)}},
        "diagnosis vote": {"window": 5 * window},
    }.get(f"{role} {kind}", {})


@dataclass(frozen=True)
class Case:
    role: str
    kind: str
    variant: str = ""

    def __str__(self):
        return f"{self.role} `{self.kind}`" + f", {self.variant}" * bool(self.variant)

    @property
    def is_held(self):
        return self.variant == "held alarm"

    def monitor(self, size):
        partners = {"residual": "raw", "decision": "page_hinkley"}
        partners |= PARTNERS.get(self.role, {}) | PARTNERS.get(f"{self.role} {self.kind}", {})
        kinds = partners | {self.role: self.kind}
        monitor = {role: options(role, kind, size) for role, kind in kinds.items()}
        monitor["decision"] |= VARIANTS.get(self.variant, {})
        if self.role == "diagnosis":
            monitor["decision"] = {"kind": "chi2", "threshold": 1000 * size.signals}
        monitor["decision"].setdefault("threshold", NEVER)
        return {"name": "m", **monitor}

    def applies(self, dimension):
        if dimension == "faults":
            return self.kind in WITH_FAULTS and self.variant != "any direction"
        usual, larger = (repr(self.monitor(s)) for s in (Size(), tenfold(dimension)))
        return dimension == "signals" or usual != larger


PARTNERS = {
    "residual multiple_model": {"decision": "posterior"},
    "decision posterior": {"residual": "multiple_model"},
    "diagnosis": {"residual": "kalman"},
    "diagnosis sensitivity": {"residual": "local_score"},
    "diagnosis vote": {"residual": "redundancy"},
}
VARIANTS = {"all onsets": {"window": "all"}, "any direction": {"direction": "any"}}
WITH_FAULTS = ("glr", "glr_bank", "multiple_model", "posterior", "sensitivity", "signature_matrix")


def cases():
    for role in ("residual", "decision", "diagnosis"):
        for kind in REGISTRY.kinds(role):
            plain = ["", *VARIANTS] if kind == "glr" else [""]
            variants = ["healthy", "held alarm"] if role == "diagnosis" else plain
            yield from (Case(role, kind, variant) for variant in variants)


def tenfold(dimension):
    return replace(Size(), **{dimension: 10 * getattr(Size(), dimension)})


@cache
def healthy(signals, generator):
    if generator in ("raw", "redundancy"):
        return noise(MOST_ROWS, 1 + signals)
    data = fdi.simulate(plant(Size(signals)), inputs=np.zeros((MOST_ROWS, 1)))
    return np.ascontiguousarray(data)


class Trial:
    def __init__(self, case, size):
        monitor = case.monitor(size)
        self.case, self.config = case, plant(size) | {"monitors": [monitor]}
        self.healthy = healthy(size.signals, monitor["residual"]["kind"])
        try:
            self.detector = fdi.load(self.config)
        except fdi.ConfigError:  # it has something to learn
            self.detector = fdi.fit(self.healthy[:2000], config=self.config)
        self.seconds(self.data(FEWEST_ROWS // 2, MISSING))  # compiles
        rows = FEWEST_ROWS * SECONDS_A_RUN / self.seconds(self.data(FEWEST_ROWS))
        self.rows = HELD_ROWS if case.is_held else int(np.clip(rows, FEWEST_ROWS, MOST_ROWS))

    def data(self, rows, missing=0.0):
        data = np.resize(self.healthy, (rows, self.healthy.shape[1]))
        if self.case.is_held:
            data[ONSET:, 1:] += 300 * self.config["faults"][0]["output"]
        data[np.random.default_rng(0).random(data.shape) < missing] = np.nan
        return data

    def seconds(self, data):
        self.detector.reset()
        start = time.process_time()
        result = self.detector.run(data)
        spent = time.process_time() - start
        if len(data) >= FEWEST_ROWS:
            assert abs(result.trace["alarm"].mean() - self.case.is_held) < 0.1, self.case
        return spent

    def microseconds(self, times=1, missing=0.0):
        """The best of five runs, or of fewer if they are slow."""
        data, runs = self.data(times * self.rows, missing), []
        while len(runs) < 5 and sum(runs) < 10 * SECONDS_A_RUN:
            runs.append(self.seconds(data))
        return 1e6 * min(runs) / len(data)


def row(case):
    usual, wide = Trial(case, Size()), Trial(case, tenfold("signals"))
    cost, wide_cost = usual.microseconds(), wide.microseconds()
    growths = [usual.microseconds(times=10) / cost, wide_cost / cost]
    for dimension in ("window", "faults"):
        applies = case.applies(dimension)
        growths.append(Trial(case, tenfold(dimension)).microseconds() / cost if applies else None)
    growths.append(usual.microseconds(missing=MISSING) / cost)
    growths.append(wide.microseconds(missing=MISSING) / wide_cost)
    return [str(case), f"{cost:.3g}", *("–" if g is None else f"{g:.1f}" for g in growths)]


if __name__ == "__main__":
    print(
        "| Plugin | µs a sample | 10× samples | 10× signals | 10× window | 10× faults "
        "| 1% missing | the same, 10× signals |\n|---|" + "--:|" * 7
    )
    for case in cases():
        if not sys.argv[1:] or any(word in str(case) for word in sys.argv[1:]):
            print("|", " | ".join(row(case)), "|", flush=True)
