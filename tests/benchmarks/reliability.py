"""Whether `glr_bank`'s verdicts of probability p are right about that often, on random plants.

python -m tests.benchmarks.reliability [PLANTS [FIRST_SEED]]
"""

import sys

import numpy as np
import pandas as pd
import scipy.linalg

import fdi

CASES = ("listed", "lasting", "double", "unlisted", "no shape", "slow sensors")
EDGES = (0, 0.5, 0.7, 0.9, 0.99, 1.01)
ONSET = 200


def random_loop(rng):
    """A plant that may be unstable, and LQG feedback from its own sensors or, if stable, none."""
    n, k, m = rng.integers(2, 5), rng.integers(1, 3), rng.integers(3, 5)
    A = rng.standard_normal((n, n))
    A *= (radius := rng.choice([0.7, 0.9, 0.98, 1.03])) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((n, k)), rng.standard_normal((m, n))
    Q, R = 10 ** rng.uniform(-2, 0) * np.eye(n), np.eye(m)
    P = scipy.linalg.solve_discrete_are(A, B, Q, np.eye(k))
    S = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    feedback = np.linalg.solve(np.eye(k) + B.T @ P @ B, B.T @ P @ A)
    observer = A @ S @ C.T @ np.linalg.inv(C @ S @ C.T + R)
    is_closed = radius > 1 or rng.random() < 0.5
    return {"A": A, "B": B, "C": C, "Q": Q, "R": R}, feedback * is_closed, observer


def record(loop, courses, rng):
    """`courses` has a column for what is added to each input and each output."""
    model, feedback, observer = loop
    A, B, C, k = model["A"], model["B"], model["C"], len(feedback)
    state, estimate, rows = np.zeros(len(A)), np.zeros(len(A)), np.empty(courses.shape)
    for t, added in enumerate(courses):
        readings = C @ state + rng.standard_normal(len(C)) + added[k:]
        commands = np.sin(t / np.array([13, 29][:k])) - feedback @ estimate
        rows[t] = *commands, *readings
        estimate = A @ estimate + B @ commands + observer @ (readings - C @ estimate)
        state = A @ state + B @ (commands + added[:k])
        state += np.sqrt(model["Q"][0, 0]) * rng.standard_normal(len(A))
    return rows


def verdicts(seed):
    """Every verdict of the two default monitors, in each case on one plant."""
    rng = np.random.default_rng(seed)
    loop = random_loop(rng)
    k, m = loop[0]["B"].shape[1], len(loop[0]["C"])
    names = [f"u{j + 1}" for j in range(k)] + [f"y{i + 1}" for i in range(m)]
    left_out = rng.integers(k + m)
    faults = [{"actuator" if j < k else "sensor": name} for j, name in enumerate(names)]
    rules = {"kind": "glr", "window": 30, "threshold": 11}, {"kind": "chi2", "window": 10}
    rules[1]["threshold"] = {3: 67, 4: 82}[m]  # each about one false alarm in 10,000 samples
    config = {
        "model": loop[0],
        "faults": faults[:left_out] + faults[left_out + 1 :],
        "monitors": [{"decision": rule, "diagnosis": "glr_bank"} for rule in rules],
    }
    detector, listed = fdi.load(config), np.delete(np.arange(k + m), left_out)
    noticeable = np.r_[1 / np.linalg.norm(loop[0]["C"] @ loop[0]["B"], axis=0), np.ones(m)]
    for case in CASES:
        courses = np.zeros((700 if case == "lasting" else 320, k + m))
        places = rng.choice(listed, 1 + (case == "double"), replace=False)
        places = {"unlisted": [left_out], "no shape": np.arange(k + m)}.get(case, places)
        sizes = 10 ** rng.uniform(-0.3, 0.3 if case == "lasting" else 1.2) * noticeable[places]
        courses[ONSET:, places] = sizes * rng.choice([-1, 1], len(places))
        if case == "no shape":  # a slow wave on every signal
            courses *= np.sin(np.arange(320)[:, None] / rng.uniform(2, 9, k + m))
        data = record(loop, courses, rng)
        if case == "slow sensors":
            data[(np.arange(320) + rng.integers(10)) % 10 > 0, -2:] = np.nan
        detector.reset()
        for verdict in detector.run(data).diagnoses:
            best = verdict.candidates[0]
            present = {names[j] for j in places if j != left_out and verdict.index >= ONSET}
            truth = present if present and case != "no shape" else {"unknown"}
            yield seed, case, best.fault != "unknown", best.probability, best.fault in truth


def table(seeds):
    rows = [row for seed in seeds for row in verdicts(seed)]
    return pd.DataFrame(rows, columns=["plant", "case", "is named", "probability", "right"])


def main():
    plants, first = (*map(int, sys.argv[1:]), *(300, 0)[len(sys.argv) - 1 :])
    found = table(range(first, first + plants))
    found["stated"] = pd.cut(found["probability"], EDGES, right=False)
    found["surely wrong"] = found["is named"] & (found["probability"] >= 0.99) & ~found["right"]
    means = {key: (key, "mean") for key in ("probability", "right")}
    counts = {"verdicts": ("right", "size"), "surely wrong": ("surely wrong", "sum")}
    shaped = found[found["case"] != "no shape"]
    for rows, keys in ((shaped, ["is named", "stated"]), (found, ["case"])):
        print(rows.groupby(keys, observed=True).agg(**counts, **means).round(3), end="\n\n")


if __name__ == "__main__":
    main()
