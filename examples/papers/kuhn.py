"""Figures 1 to 4 of Kuhn, Mandjes and Taimre, "Mean shift detection for state space models"."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fdi
from fdi.contracts import steady_filter

WINDOW, LENGTH, CHANGE = 50, 150, 99
SHIFTS = {"M = N = (2, 2)": (2, 2), "M = 0, N = (2, 2)": (0, 2), "M = (2, 2), N = 0": (2, 0)}
COUPLINGS = np.linspace(-0.4, 0.4, 9)


def config(coupling, M, N, alpha):
    thresholds = {
        "LD": {"kind": "ld", "alpha": alpha},
        "CLT": {"kind": "clt", "alpha": alpha},
        "zero": 0,
    }
    eye = np.eye(2)
    return {
        "model": {"A": [[0.5, coupling], [coupling, 0.5]], "C": 0.5 * eye, "Q": eye, "R": eye},
        "faults": [{"name": "shift", "state": [M, M], "output": [N, N]}],
        "monitors": [
            {"name": name, "decision": {"kind": "llr", "window": WINDOW, "threshold": threshold}}
            for name, threshold in thresholds.items()
        ],
    }


def alarm_ratios(settings, runs):
    """For each threshold, the share of runs in which each window is above it."""
    # One long record: each run's shift has died away by the time the next run's windows begin.
    stride = LENGTH + 100
    healthy = fdi.simulate(settings, runs * stride).to_numpy()
    faults = [fdi.Injection("shift", stride - LENGTH + CHANGE)]
    effect = fdi.simulate(settings, stride, faults=faults) - fdi.simulate(settings, stride)
    trace = fdi.load(settings).run(healthy + np.tile(effect, (runs, 1))).trace
    return {
        name: (trace[f"{name}.statistic"] > trace[f"{name}.threshold"])
        .to_numpy()
        .reshape(runs, stride)[:, stride - LENGTH + WINDOW - 1 :]
        .mean(axis=0)
        for name in ("LD", "CLT", "zero")
    }


def steady_shift(settings):
    """ρ: the innovations' lasting mean, from a record with the shift less one without."""
    detector = fdi.load(settings)
    shift = fdi.simulate(detector, 300, faults=[fdi.Injection("shift")]) - fdi.simulate(
        detector, 300
    )
    whitened = detector.run(shift, residuals=True).trace.filter(like="LD.residual").iloc[-1]
    return (steady_filter(detector.plant.system).root @ whitened)[0]


def figure_1(runs):
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    axes.plot(range(1, LENGTH - WINDOW + 2), alarm_ratios(config(0, 2, 2, 0.01), runs)["LD"], ".-")
    axes.axvline(CHANGE - WINDOW + 2, color="grey")
    axes.set(xlabel="window", ylabel="alarm ratio", title="LD threshold, α = 0.01")
    return figure


def figure_2(couplings):
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for label, (M, N) in SHIFTS.items():
        axes.plot(couplings, [steady_shift(config(c, M, N, 0.01)) for c in couplings], label=label)
    axes.set(xlabel="A₁₂ = A₂₁", ylabel="each component of ρ")
    axes.legend()
    return figure


def rates(couplings, alpha, runs):
    figure, grid = plt.subplots(
        2, 3, figsize=(11, 6), sharex=True, sharey="row", layout="constrained"
    )
    before = CHANGE - WINDOW + 1
    for (false, found), (label, (M, N)) in zip(grid.T, SHIFTS.items(), strict=True):
        ratios = [alarm_ratios(config(c, M, N, alpha), runs) for c in couplings]
        for name in ratios[0]:
            false.semilogy(couplings, [r[name][:before].mean() for r in ratios], ".-", label=name)
            found.plot(couplings, [r[name][before:].mean() for r in ratios], ".-")
        false.axhline(alpha, color="black", linestyle=":")
        false.set_title(f"{label}, α = {alpha}")
        found.set_xlabel("A₁₂ = A₂₁")
    grid[0, 0].set_ylabel("false alarm rate")
    grid[1, 0].set_ylabel("detection rate")
    grid[0, 0].legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true", help="few runs, for a first look")
    arguments = parser.parse_args()
    runs, couplings = (10, COUPLINGS[::8]) if arguments.quick else (1000, COUPLINGS)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    figures = (
        figure_1(runs),
        figure_2(couplings),
        *(rates(couplings, a, runs) for a in (0.01, 0.05)),
    )
    for number, figure in enumerate(figures, start=1):
        figure.savefig(arguments.folder / f"kuhn_{number}.png")
