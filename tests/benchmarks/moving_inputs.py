"""False alarms on two tanks whose pump moves, and what slow sensors cost the rule `glr`."""

import numpy as np

import fdi
from tests.support import MODEL, NEVER, noise, residuals, statistics, tank, without_diagnosis

ROWS = 1_000_000
WEAK, LEAK = {"B": [[0.05], [0]]}, {"A": [[0.87, 0], [0.1, 0.9]]}
RATIOS = {
    "likelihood_ratio, leak": ({"kind": "likelihood_ratio", "alternative": LEAK}, "page_hinkley"),
    "likelihood_ratio, weak": ({"kind": "likelihood_ratio", "alternative": WEAK}, "page_hinkley"),
    "multiple_model, weak": (
        {"kind": "multiple_model", "models": [{"name": "weak", "changes": WEAK}]},
        "posterior",
    ),
}
ERRORS = {
    "pump gain": {"B": [[0.107], [0]]},
    "time constant": {"A": [[0.907, 0], [0.1, 0.9]]},
    "both sensors' gains": {"C": [[1.07, 0], [0, 0.93]]},
}


def over_budget(config, size, truth=MODEL):
    inputs = size * np.repeat(noise(ROWS // 50, 1, seed=5), 50, axis=0)
    data = fdi.simulate(tank(model=truth), inputs=inputs, seed=1)
    return round(len(without_diagnosis(fdi.load(config)).run(data).alarms) / (ROWS / 10_000), 2)


def share_of_the_exact_ratio(every):
    """For a bias on each signal, with level1 read only in every so many rows."""
    config = tank({"kind": "glr", "window": 30, "threshold": NEVER})

    def record(*faults):
        data = fdi.simulate(config, 130, faults=faults)
        data.iloc[np.arange(130) % every > 0, 1] = np.nan
        return data

    shares = {}
    for name in ("level1", "level2", "pump"):
        data = record(fdi.Injection(name, 100, size=1000))
        exact = np.nansum((residuals(config, data) - residuals(config, record())) ** 2) / 2
        shares[name] = round(float(statistics(config, data)[-1] / exact), 2)
    return shares


def main():
    for name, (residual, rule) in RATIOS.items():
        typical = {size: {"typical_inputs": {"pump": {"std": size}}} for size in (1, 3)}
        print(
            name,
            [over_budget(tank(rule, residual=residual), size) for size in (0, 1, 3)],
            [over_budget(tank(rule, residual=residual, config=c), s) for s, c in typical.items()],
        )
    for uncertainty in (None, 0.07):
        config = tank(config={"monitors": [], "model_uncertainty": uncertainty})
        for name, error in ERRORS.items():
            print(uncertainty, name, [over_budget(config, s, MODEL | error) for s in (0, 3, 6)])
        for size in (3, 6):
            moving = config | {"typical_inputs": {"pump": {"std": size}}}
            print(size, fdi.check(moving, runs=100).fault("level1").smallest_size)
    for every in (2, 10):
        print(f"one row in {every}:", share_of_the_exact_ratio(every))


if __name__ == "__main__":
    main()
