"""Dead times as extra states. They are exact for held inputs, at fractions of a period too."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, Strict

from fdi.contracts import ConfigError, Continuous, FloatArray, Plant

_MOST_STATES = 1000
_DIGITS = 6


def _as_list(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        raise ValueError('must be a list in the order of the signals, such as ["90s", 0]')
    entries = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(own, int | float) and own < 0 for own in entries):
        raise ValueError("a dead time cannot be negative")
    return entries


DeadTimes = Annotated[
    list[Annotated[float, Strict(), Field(ge=0, allow_inf_nan=False)] | str],
    BeforeValidator(_as_list),
]


class Dynamics(NamedTuple):
    """The matrices of x′ = A x + B u + w, y = C x + D u, and the covariance Q of w."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    Q: FloatArray


def in_periods(
    key: str, given: DeadTimes | None, names: Sequence[str], plant: Plant, *, continuous: bool
) -> FloatArray:
    """The option `key`, for each of `names`. A bare number is in the model's own unit of time."""
    if given is None:
        return np.zeros(len(names))
    if len(given) != len(names):
        problem = f"needs a dead time for each of {', '.join(names) or 'no signals'}"
        raise ConfigError(f"{problem}, but has {len(given)}", key)
    texts = (f"{own!r}s" if continuous and not isinstance(own, str) else own for own in given)
    periods = np.round([plant.samples(own, key) for own in texts], _DIGITS)
    if periods.max(initial=0) > _MOST_STATES:
        problem = f"is {periods.max():g} samples, and each takes a state"
        raise ConfigError(f"{problem}; at most {_MOST_STATES} are allowed, so sample slower", key)
    if not continuous and np.any(periods % 1):
        problem = f"is {periods[periods % 1 > 0][0]:g} samples, but a discrete model's are whole"
        raise ConfigError(f"{problem}; round it, or write the model in continuous time", key)
    return periods


def delayed(
    plant: Dynamics,
    period: float | None,
    paths: Sequence[tuple[int, float]],
    output_delays: FloatArray,
) -> tuple[Dynamics, FloatArray]:
    """The discrete plant with its dead times, and how a term added to x′ enters its next state.

    `plant` is continuous if it has a `period`. Each column of its B and D is one of the `paths`:
    an input's number, and its dead time in periods. The new state is x, then each input's past
    values, then the outputs on their way to being read.
    """
    n, k = len(plant.A), max((j + 1 for j, _ in paths), default=0)
    depths = [math.ceil(max(late for own, late in paths if own == j)) for j in range(k)]
    depths += [math.ceil(late) for late in output_delays]
    if sum(depths) > 2 * _MOST_STATES:
        raise ConfigError(f"its dead times add up to more than {2 * _MOST_STATES} samples")
    chains = [range(*ends) for ends in pairwise(accumulate(depths, initial=n))]
    size = n + sum(depths)
    # Everything is a linear map of the state, the inputs and the added term, side by side.
    unit = np.eye(size + k + n)
    past = [[size + j, *chains[j]] for j in range(k)]
    step, noise = np.zeros((size, len(unit))), np.zeros((size, size))
    step[:n] = unit[:n]

    def acting(at: float) -> FloatArray:
        return unit[[past[j][math.ceil(round(late - at, _DIGITS))] for j, late in paths]]

    outputs = plant.C @ unit[:n] + plant.D @ acting(0)
    read_at = np.round(-output_delays % 1, _DIGITS)
    moments = {0.0, 1.0, *read_at.tolist(), *(round(late % 1, _DIGITS) for _, late in paths)}
    for start, stop in pairwise(sorted(moments)):
        for i in np.flatnonzero((read_at == start) & (output_delays > 0)).tolist():
            first = chains[k + i][0]
            step[first] = plant.C[i] @ step[:n] + plant.D[i] @ acting(start)
            noise[first] = plant.C[i] @ noise[:n]
            noise[:, first] = noise[:, :n] @ plant.C[i]
        transition, hold, added = plant.A, np.eye(n), plant.Q
        if period is not None:
            rates = Continuous(plant.A, plant.B, plant.Q, period)
            transition, hold, added = rates.sample((stop - start) * period)
        step[:n] = transition @ step[:n] + hold @ (plant.B @ acting(start) + unit[size + k :])
        noise[:n] = transition @ noise[:n]
        noise[:, :n] = noise[:, :n] @ transition.T
        noise[:n, :n] += added
    for chain in (*past, *chains[k:]):
        step[list(chain[1:])] = unit[list(chain[:-1])]
    for i in np.flatnonzero(output_delays).tolist():
        outputs[i] = unit[chains[k + i][-1]]
    A, B, entry = map(np.ascontiguousarray, np.hsplit(step, [size, size + k]))
    C, D, _ = map(np.ascontiguousarray, np.hsplit(outputs, [size, size + k]))
    return Dynamics(A, B, C, D, (noise + noise.T) / 2), entry
