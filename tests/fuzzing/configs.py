"""Valid configs, and files that are those with some damage."""

import json
from functools import cache

import fdi
from fdi.config.files import _WRITERS
from tests.fixtures.make import FOLDER
from tests.fuzzing import damage, zoo
from tests.support import MODEL

SUFFIXES = (".json", ".toml", ".yaml")
FITTED = {"fitted": FOLDER / "fitted.json", "oven": FOLDER / "oven" / "fitted.json"}
LAG = {"kind": "transfer_function", "numerator": [0.1], "denominator": [1, -0.9], "delay": [[2]]}
OTHERS = {
    "delayed": zoo.one("kalman", zoo.CHI2, model=MODEL | {"input_delay": [2]}, faults=[]),
    "lag": zoo.one(
        "kalman",
        {"kind": "chi2"},
        model=LAG | {"R": [[1]]},
        signals={"inputs": ["pump"], "outputs": ["level1"], "period": "1s"},
        faults=[{"sensor": "level1", "profile": "oscillation", "period": "10s"}],
        typical_inputs={"pump": {"std": 1, "hold": "20s"}},
        false_alarm_every="1h",
    ),
}
NAMES = [*zoo.DRAFTS, *OTHERS, *FITTED]


@cache
def valid(name):
    """With every option spelt out, so that each may be damaged."""
    own = zoo.detector(name) if name in zoo.DRAFTS else fdi.load((OTHERS | FITTED)[name])
    return own.config.model_dump(mode="json", exclude_none=name in FITTED)


@cache
def text(name, suffix):
    return _WRITERS[suffix](_without_nulls(valid(name)))


def _without_nulls(node):
    if isinstance(node, dict):
        return {key: _without_nulls(value) for key, value in node.items() if value is not None}
    return list(map(_without_nulls, node)) if isinstance(node, list) else node


def damaged(name, folder, rng):
    """A path or a dict to load, and what was done to it."""
    how, suffix = rng.random(), damage.pick(SUFFIXES, rng)
    if how < 0.7:
        values, done = damage.with_damaged_values(valid(name), rng)
        if how < 0.5:
            return values, done
        suffix, content = ".json", json.dumps(values).encode()
    elif how < 0.95:
        content = done = damage.with_damaged_text(text(name, suffix), rng).encode()
    else:
        content = done = damage.with_damaged_bytes(text(name, suffix).encode(), rng)
    (path := folder / f"config{suffix}").write_bytes(content)
    return path, done
