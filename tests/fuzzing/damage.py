"""Seeded damage to snapshots and configs."""

import copy
import json
import os
import re

import numpy as np
import pytest

from fdi.detector import snapshot

ROUNDS = int(os.environ.get("FDI_FUZZ_ROUNDS", "1"))
INTEGERS = [-(2**63), -(2**40), -1000, -3, -2, -1, 0, 1, 2, 3, 5, 33, 1000, 2**40, 2**53, 2**63 - 1]
FLOATS = [np.nan, np.inf, -np.inf, 1e300, -1e300, 1e15, -1e15, 1e-300, 0.0, -1.0, 0.5, 7.0]
VALUES = [
    *[None, True, False, "", "x", "1s", "0s", "1e999d", "all", "level1", "pump", "\0", "\ud800"],
    *[-1, 0, 1, 2, 3, 10**12, 10**30, 10**400, *FLOATS, 1e308, 5e-324],
    *[[], [[]], [0], [[0]], [1, [2]], [None], ["x"], [[1, 2], [3]], [[0, 0], [0, 0]], [[[1]]]],
    *[{}, {"x": 1}, {"kind": "x"}, {"kind": []}, {"level1": {}}, {"": None}],
]
PIECES = [
    *"\"'[]{},:=.-#&*!|>?%@\\\n\t\0 é",
    *["", "", "nan", ".inf", "1e999", "9" * 5000, "null", "2024-13-01", "2024-03-14", "1:30"],
    *["&a ", "*a", "<<: ", "!!set ", "!!binary ", "!!int ", "!!float ", "!!bool ", "!!timestamp "],
    *["!!map ", "!!omap ", "---\n", "\\ud800", "0x", "0o9", "[" * 50],
]


def slow_but(quick, names):
    return [pytest.param(name, marks=[pytest.mark.services] * (name != quick)) for name in names]


def pick(choices, rng):
    return choices[rng.integers(len(choices))]


def opened(blob):
    """The stages' entries, and the digest that `snapshot.encode` wants with them."""
    digest = json.loads(blob)["config"]
    return snapshot.decode(blob, digest), digest


def signed(whole):
    return json.dumps(whole | {"checksum": snapshot._checksum(whole.get("stages"))}).encode()


def with_damaged_entries(blob, rng):
    """The snapshot with a good checksum, and what was done to it."""
    stages, digest = opened(blob)
    stage = pick([name for name, entries in stages.items() for _ in entries], rng)
    entries, done = stages[stage], {}
    for _ in range(pick([1, 1, 2, 3], rng)):
        name = pick(list(entries), rng)
        entries[name] = done[name] = _entry(entries[name], rng)
    if rng.random() < 0.05:
        del entries[name]
    return snapshot.encode(stages, digest), (stage, done)


def _entry(value, rng):
    if isinstance(value, dict):
        return with_damaged_values(value, rng)[0] if value else value
    array, how = np.array(value), rng.random()
    if how < 0.1:
        with np.errstate(invalid="ignore", over="ignore"):
            cast = array.real.astype(pick(["?", "i1", "i8", "u8", "f4", "f8", "c16"], rng))
        return pick([cast, array[None], array.ravel(), 1, 0.5, {"bit_generator": "PCG64"}], rng)
    if array.ndim and (how < 0.3 or not array.size):
        shape, axis = list(array.shape), rng.integers(array.ndim)
        shape[axis] = pick([0, 1, 2, abs(shape[axis] - 1), shape[axis] + 1, 2 * shape[axis]], rng)
        return np.resize(array, shape)
    cells = slice(None) if rng.random() < 0.3 else rng.integers(array.size)
    if array.dtype in (np.int64, np.float64):
        array.flat[cells] = pick(INTEGERS if array.dtype == np.int64 else FLOATS, rng)
    else:
        array.flat[cells] = rng.random() < 0.5
    return array if isinstance(value, np.ndarray) else array.item()


def with_damaged_values(tree, rng):
    """A copy with a value replaced, dropped, repeated or put in another's place; and which."""
    tree = copy.deepcopy(tree)
    places = list(_places(tree, ()))
    path, parent = pick(places, rng)
    how, key = rng.random(), path[-1]
    if how < 0.1:
        del parent[key]
        return tree, (path, "dropped")
    if how < 0.15 and isinstance(parent, list):
        parent.append(parent[key])
        return tree, (path, "repeated")
    if how < 0.25:
        other_path, other = pick(places, rng)
        parent[key] = copy.deepcopy(other[other_path[-1]])
    elif how < 0.6 and isinstance(parent[key], int | float):
        parent[key] = pick(INTEGERS + FLOATS, rng)
    else:
        parent[key] = copy.deepcopy(pick(VALUES, rng))
    return tree, (path, parent[key])


def _places(node, path):
    """Of a long list only the start, or nearly all damage would fall on learned matrices."""
    keys = list(node) if isinstance(node, dict) else range(min(len(node), 2))
    for key in keys:
        yield (*path, key), node
        if isinstance(node[key], dict | list):
            yield from _places(node[key], (*path, key))


def with_damaged_text(text, rng):
    tokens = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.integers(1, 4)):
        at, piece = rng.integers(len(tokens)), pick([*PIECES, *tokens[:: len(tokens) // 20]], rng)
        tokens[at] = piece + tokens[at] * (rng.random() < 0.5)
    return "".join(tokens)


def with_damaged_bytes(blob, rng):
    start = rng.integers(len(blob))
    end = pick([start, start + 1, start + 1, start + 8, len(blob)], rng)
    return blob[:start] + rng.bytes(rng.integers(3)) + blob[end:]
