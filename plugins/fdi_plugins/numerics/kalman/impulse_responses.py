"""What faults leave in a Kalman filter's innovations where its gain changes from row to row."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, FloatArray, compiled

# Products of smaller numbers underflow, which is slow.
_DIED_AWAY = 1e-140


class Linearisation(NamedTuple):
    """One row's plant. Each fault has a column in `on_state` and in `on_output`."""

    A: FloatArray
    C: FloatArray
    Q: FloatArray
    R: FloatArray
    S: FloatArray
    on_state: FloatArray
    on_output: FloatArray


def impulse_responses(
    plants: Iterable[Linearisation], present: BoolArray, first: FloatArray, faults: int
) -> FloatArray | None:
    """Faults × the impulse's row × rows × outputs, or None if the covariance breaks down.

    `first` is the covariance of the first row's state. All impulses share one pass of the filter.
    """
    rows, outputs = present.shape
    found, errors = np.zeros((faults, rows, rows, outputs)), np.zeros((rows * faults, len(first)))
    P, last = first, None
    with np.errstate(all="ignore"):
        for t, (plant, seen) in enumerate(zip(plants, present, strict=True)):
            if plant is not last:  # outputs are stacked over states
                last, on_error = plant, np.vstack([plant.C, plant.A])
                noise = np.block([[plant.R, plant.S.T], [plant.S, plant.Q]])
                effects = np.hstack([on_error, np.vstack([plant.on_output, plant.on_state])])
            joint, step = on_error @ P @ on_error.T + noise, effects.copy()
            if not _condition(joint, step, seen):
                return None
            P, ahead = joint[outputs:, outputs:], errors[: t * faults] @ step[:, : len(P)].T
            if not _store(ahead, step, t, found, errors):
                return None
    return found


@compiled
def _condition(joint: FloatArray, step: FloatArray, seen: BoolArray) -> bool:
    """Take in the outputs one by one, as Cholesky's method does. False if that breaks down.

    `joint` is the covariance of the outputs and the next state, and `step` has their causes.
    It ends with the next covariance, and `step` with the innovations' causes and the next error's.
    """
    size, causes = step.shape
    for i in range(len(seen)):
        if not seen[i]:
            for c in range(causes):
                step[i, c] = 0.0
            continue
        if not joint[i, i] > 0:
            return False
        for j in range(i + 1, size):
            share = joint[j, i] / joint[i, i]
            for k in range(i + 1, j + 1):
                joint[j, k] -= share * joint[k, i]
            for c in range(causes):
                step[j, c] -= share * step[i, c]
        for c in range(causes):
            step[i, c] /= np.sqrt(joint[i, i])
    for j in range(size):
        for k in range(j):
            joint[k, j] = joint[j, k]
    return True


@compiled
def _store(
    ahead: FloatArray, step: FloatArray, t: int, found: FloatArray, errors: FloatArray
) -> bool:
    """Keep row t's innovations and errors: earlier impulses' are `ahead`, its own in `step`."""
    faults, outputs, states, check = len(found), found.shape[3], errors.shape[1], 0.0
    for onset in range(t):
        for f in range(faults):
            line = onset * faults + f
            for i in range(outputs):
                found[f, onset, t, i] = ahead[line, i]
                check += ahead[line, i]
            for i in range(states):
                error = ahead[line, np.uint64(outputs + i)]
                errors[line, i] = 0.0 if abs(error) < _DIED_AWAY else error
    for f in range(faults):
        for i in range(outputs):
            found[f, t, t, i] = step[i, states + f]
            check += step[i, states + f]
        for i in range(states):
            errors[t * faults + f, i] = step[outputs + i, states + f]
    return bool(np.isfinite(check))
