"""Write the two example exports: python examples/exports/make.py [FOLDER]

They are simulated. A pump drives cooling water through a heat exchanger, and a historian saves
seven tags every 15 minutes. `healthy.csv` has six weeks. In `this_week.csv` the flow meter reads
2.5 m3/h too high from Thursday 14:00 on, which is far less than the flow moves in a day.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

A_DAY = 96
FAULT, BIAS = "2025-03-20 14:00", 2.5
UNITS = ["%", "degC", "m3/h", "bar", "A", "degC", "degC"]
DECIMALS = {"discharge": 3, "speed": 1}


def lag(signal, samples):
    """A first-order lag that starts at rest."""
    pole = np.exp(-1 / samples)
    return signal[0] + lfilter([1 - pole], [1, -pole], signal - signal[0])


def plant(rng, days):
    rows = days * A_DAY

    def noise(std):
        return rng.normal(0, std, rows)

    def wander(std, samples):
        return lag(np.append(0, noise(std * np.sqrt(2 * samples))[1:]), samples)

    speed = rng.uniform(60, 95, rows // 16).repeat(16)  # a new set point every four hours
    supply = 18 + 2 * np.sin(2 * np.pi * np.arange(rows) / A_DAY - 2.5) + wander(0.8, 30)
    flow = 1.2 * speed + wander(0.5, 8)
    current = 8 + 34 * (speed / 100) ** 3 + 0.05 * (flow - 1.2 * speed)
    tags = {
        "speed": speed,
        "supply": supply + noise(0.05),
        "flow": flow + noise(0.3),
        "discharge": 4.6 * (speed / 100) ** 2 - 0.02 * (flow - 1.2 * speed) + noise(0.008),
        "current": current + noise(0.15),
        "return": lag(supply + 750 / flow, 1.5) + noise(0.08),
        "bearing": lag(supply + 12 + 0.7 * current, 4) + wander(0.15, 20) + noise(0.1),
    }
    return pd.DataFrame(tags, pd.date_range("2025-02-03", periods=rows, freq="15min"))


def as_saved(table):
    """With the habits of a real export: semicolons, a row of units, dates with the day first."""
    text = table.apply(lambda tag: tag.map(f"{{:.{DECIMALS.get(tag.name, 2)}f}}".format))
    text.index = text.index.strftime("%d.%m.%Y %H:%M")
    units = pd.DataFrame([UNITS], index=[""], columns=text.columns)
    return pd.concat([units, text]).to_csv(sep=";", index_label="time", lineterminator="\n")


def exports(seed=0):
    table = plant(np.random.default_rng(seed), days=49)
    table.loc[FAULT:, "flow"] += BIAS
    healthy, this_week = table[: 42 * A_DAY], table[42 * A_DAY :]
    return {"healthy.csv": as_saved(healthy), "this_week.csv": as_saved(this_week)}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    for name, text in exports().items():
        (folder / name).write_bytes(text.encode())
