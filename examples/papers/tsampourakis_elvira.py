"""Redraw the two figures of Tsampourakis and Elvira's paper on the approximate likelihood ratio.

    python examples/papers/tsampourakis_elvira.py FOLDER

The paper's text has σ_r go from 1 to 100 and calls it the noise variance; so it is here.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fdi
from fdi.contracts import State
from fdi_plugins.numerics.kalman.filter import covariance_factor, unsettle
from fdi_plugins.numerics.kalman.predictive_density import DensityFilter

SCENARIOS = {"F": 0.1, "S": 0.9}
BEFORE, AFTER, CHANGE, LENGTH = 1.0, 100.0, 50, 100
TIMES = np.arange(1, LENGTH + 1)


def kalman_filter(a, noise):
    model = {"A": a, "C": 1, "Q": 1, "R": noise, "P0": 1}
    monitors = [{"decision": {"kind": "chi2", "threshold": 1}}]
    return DensityFilter(fdi.load({"model": model, "monitors": monitors}).plant.system)


def follow(filters, record):
    """The predicted variance P⁻ and the log density, with a filter for each sample."""
    state, variances, densities = State(), [], []
    filters[0].start(state)
    for each, sample in zip(filters, record, strict=True):
        unsettle(state, covariance_factor(state))
        variances.append(state.factor.item() ** 2)
        densities.append(each.run(state, np.array([[sample]])).item())
    return np.array(variances), np.array(densities)


def experiment(a, seed=0):
    """What `follow` gives under no change, the alternative throughout, and the true change."""
    rng = np.random.default_rng(seed)
    state, record = rng.normal(), []
    for t in TIMES:
        record.append(state + rng.normal() * np.sqrt(AFTER if t >= CHANGE else BEFORE))
        state = a * state + rng.normal()
    old, new = kalman_filter(a, BEFORE), kalman_filter(a, AFTER)
    true = [new if t >= CHANGE else old for t in TIMES]
    return [follow(filters, record) for filters in ([old] * LENGTH, [new] * LENGTH, true)]


def beta(a):
    """The paper's rate of convergence, ρ₋/ρ₊."""
    low, high = np.sort(np.roots([1, -((a**2 + 1) * AFTER + 1), (a * AFTER) ** 2]))
    return low / high


def main(folder):
    variances, errors = (Figure(figsize=(7, 6), layout="constrained") for _ in range(2))
    panels = zip(variances.subplots(2), errors.subplots(2), SCENARIOS.items(), strict=True)
    for left, right, (name, a) in panels:
        nominal, alternative, true = experiment(a)
        left.plot(TIMES, nominal[0], "b-", label="no change")
        left.plot(TIMES, alternative[0], "r--", label="the alternative throughout")
        left.plot(TIMES, true[0], "k:", label=f"change at {CHANGE}")
        left.set_ylabel("predicted variance P⁻")

        error, ages = np.abs(true[1] - alternative[1])[CHANGE - 1 :], np.arange(LENGTH - CHANGE + 1)
        right.semilogy(CHANGE + ages, np.where(error > 0, error, np.nan), "k.-", label="error")
        right.semilogy(CHANGE + ages, error[0] * beta(a) ** ages, "r--", label="β a step (paper)")
        right.semilogy(CHANGE + ages, error[0] * beta(a) ** (ages / 2), "b-", label="√β a step")
        right.set(ylabel="error of the log-likelihood", ylim=(max(error.min() / 1e3, 1e-16), 10))
        for axes in left, right:
            axes.set(title=f"Scenario ({name}): a = {a}, β = {beta(a):.4g}", xlabel="t")
            axes.legend()
    folder.mkdir(parents=True, exist_ok=True)
    variances.savefig(folder / "tsampourakis_elvira_1.png")
    errors.savefig(folder / "tsampourakis_elvira_2.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="where to write the figures")
    main(parser.parse_args().folder)
