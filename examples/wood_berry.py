"""Wood and Berry's column under PI control, watched through its dead times.

The plant is simulated here, apart from fdi, and its gains are 3% off the model's.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import fdi

CONFIG = Path(__file__).with_suffix(".toml")
GAINS = np.array([[12.8, -18.9], [6.6, -19.4]]) * [[1.03, 0.97], [0.97, 1.03]]
POLES = np.exp(-1 / np.array([[16.7, 21.0], [10.9, 14.4]]))
DEAD_MINUTES = np.array([[1, 3], [7, 3]])
# The gain and the reset time, in minutes, of each loop.
CONTROL, RESET = np.array([0.375, -0.075]), np.array([8.29, 23.6])
FAULT_AT = 600


def operate(fault: str | None, minutes: int = 900, seed: int = 0) -> pd.DataFrame:
    """The top's set point goes up and down by 0.2 wt% every two hours."""
    rng, paths, integral = np.random.default_rng(seed), np.zeros((2, 2)), np.zeros(2)
    delivered, rows = np.zeros((minutes, 2)), []
    for t in range(minutes):
        is_faulty = t >= FAULT_AT
        readings = paths.sum(axis=1) + rng.normal(0, 0.02, 2)
        readings[0] += 0.15 * (is_faulty and fault == "top analyser")
        error = np.array([0.2 * (t // 120 % 2), 0]) - readings
        integral += error / RESET
        delivered[t] = commands = CONTROL * (error + integral)
        delivered[t, 0] -= 0.03 * (is_faulty and fault == "reflux meter")
        if is_faulty and fault == "steam valve":
            delivered[t, 1] = delivered[FAULT_AT - 1, 1]
        arriving = delivered[t - DEAD_MINUTES, [0, 1]]
        paths = POLES * paths + (1 - POLES) * GAINS * arriving
        rows.append([*commands, *readings])
    frame = pd.DataFrame(rows, columns=["reflux", "steam", "top", "bottom"])
    return frame + np.array([1.95, 1.71, 96.25, 0.5])


def main() -> None:
    detector = fdi.load(CONFIG)
    for fault in (None, "top analyser", "reflux meter", "steam valve"):
        detector.reset()
        events = detector.run(operate(fault)).events
        print(f"{fault or 'healthy'}:", *events[:2] or ["no alarm"], sep="\n  ")


if __name__ == "__main__":
    main()
