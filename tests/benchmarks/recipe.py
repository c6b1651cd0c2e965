"""The default recipe on the public plants, without each of its parts, and after `accept`.

python -m tests.benchmarks.recipe [parts | accept]
"""

import sys
import warnings
from multiprocessing import Pool

import numpy as np
import pandas as pd

import fdi
from tests.support import SHARED_DATA, without_diagnosis

PLANTS = SHARED_DATA.parent / "plants"

RECIPE = fdi.default_recipe().model_dump(exclude_unset=True)
MONITORS = [monitor | {"diagnosis": None} for monitor in RECIPE["monitors"]]
WHOLE = {"monitors": MONITORS, "fit": {"self_test": False}}


def regression_without(option):
    residual = {"kind": "regression", option: False}
    level, *_ = (m | {"residual": residual} for m in MONITORS if m["name"] == "level")
    return {"monitors": [level if m["name"] == "level" else m for m in MONITORS]}


def step(kind):
    def is_used(config):
        return any(s.kind == kind and s.options.get("signals") for s in config.preprocessors)

    return {"preprocessors": [{"kind": kind, "signals": {}}]}, is_used


def shorthand(key, off):
    return {"signals": {key: off}}, lambda config: getattr(config.signals, key)


def flag(key, is_used):
    return {"fit": WHOLE["fit"] | {key: False}}, is_used


def uses(word):
    return lambda config: any(
        word in fit["view"] for fit in config.monitors[2].residual.fits.values()
    )


# Each part's change to the config, and whether a fitted config shows it to do anything.
PARTS = {
    "curves": (regression_without("curves"), uses("curved")),
    "lags": (regression_without("lags"), uses("lagged")),
    "input_range": (
        {"preprocessors": [{"kind": "input_range", "enabled": False}]},
        lambda config: config.signals.inputs,
    ),
    "sentinel": step("sentinel"),
    "downsample": step("downsample"),
    "angle": step("angle"),
    "weekly_cycle": step("weekly_cycle"),
    "daily_cycle": shorthand("daily", {}),
    "despike": shorthand("spikes", {}),
    "zero_order_hold": shorthand("hold", []),
    "quantisation": shorthand("rounding", {}),
    "drop_upsets": flag("drop_upsets", lambda config: config.report.set_aside),
    "clip_outliers": flag("clip_outliers", lambda config: config.monitors[0].clip),
    "switches_as_inputs": flag("switches_as_inputs", lambda c: "on/off" in str(c.report.tags)),
}


def scored(folder, detector_for):
    class Method(score.Product):
        def __init__(self, case):
            self.bare = detector_for(case)

        def verdict(self, data, start):
            return None

    found = score.score(folder, Method)
    return [found[key] for key in ("false", "caught", "planted")]


def fitted(case, config, periods=None):
    periods, inputs = periods or case.periods, case.inputs or None
    return fdi.fit(periods, inputs=inputs, false_alarm_every=case.budget, config=config)


def parts_on(folder):
    whole = {}

    def base(case):
        if case.lesson not in whole:
            whole[case.lesson] = fitted(case, WHOLE)
        return whole[case.lesson]

    def lacking(name):
        def detector_for(case):
            config = base(case).config
            # The others keep their thresholds.
            kept = [m for m in config.monitors if m.name != name]
            given = [
                m.decision.model_copy(update={"threshold": m.calibration.threshold})
                if m.calibration.basis is None
                else m.decision
                for m in kept
            ]
            monitors = tuple(
                m.model_copy(update={"decision": d}) for m, d in zip(kept, given, strict=True)
            )
            return fdi.load(config.model_copy(update={"monitors": monitors}))

        return detector_for

    rows = {"nothing": scored(folder, base)}
    rows |= {m["name"]: scored(folder, lacking(m["name"])) for m in MONITORS}
    for name, (change, is_used) in PARTS.items():
        rows[name] = scored(
            folder,
            lambda case, change=change, is_used=is_used: (
                fitted(case, WHOLE | change) if is_used(base(case).config) else base(case)
            ),
        )
    return pd.DataFrame(rows, ["false", "caught", "planted"]).T


def parts():
    with Pool() as pool:
        tables = pool.map(parts_on, sorted(path.parent for path in PLANTS.glob("*/about.json")), 1)
    return pd.concat(tables).groupby(level=0, sort=False).mean().rename_axis("without")


def accept_on(name):
    """The first third of each case's healthy test rows is accepted, and the rest is scored."""
    cases, accepted = score.cases_of(PLANTS / name), {}
    for case in cases:
        healthy = np.flatnonzero(case.healthy)
        end = healthy[len(healthy) // 3] if len(healthy) else 0
        rows = case.test.iloc[healthy[healthy < end]]
        accepted.setdefault(case.lesson, []).extend([rows] * (len(rows) > 0))
        case.test, case.healthy = case.test.iloc[end:], case.healthy[end:]
        case.faults = [
            slice(max(f.start - end, 0), f.stop - end) for f in case.faults if f.stop > end
        ]
    score.cases_of, original, first = (lambda folder: cases), score.cases_of, {}

    def before(case):
        return first.setdefault(case.lesson, without_diagnosis(fitted(case, WHOLE)))

    rows = {
        "before": scored(None, before),
        "accept": scored(None, lambda case: fdi.accept(first[case.lesson], accepted[case.lesson])),
        "refit": scored(
            None, lambda case: fitted(case, WHOLE, case.periods + accepted[case.lesson])
        ),
    }
    score.cases_of = original
    return pd.DataFrame(rows, ["false", "caught", "planted"]).T


def accept():
    names = ["rotor", "quay_wall", "aeration_basin"]
    with Pool() as pool:
        return pd.concat(pool.map(accept_on, names, 1), keys=names)


if __name__ == "__main__":
    sys.path.append(str(PLANTS))
    import score

    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["parts", "accept"]:
        print(f"\n{name}\n{globals()[name]().round(3).to_string()}", flush=True)
