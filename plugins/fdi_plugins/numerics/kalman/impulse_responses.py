"""What faults leave in a Kalman filter's innovations where its gain changes from row to row."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, FloatArray, compiled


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
    states = len(first)
    found, errors = np.zeros((faults, rows, outputs, rows)), np.zeros((faults, states, rows))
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
            P, ahead = joint[outputs:, outputs:], step[:, :states] @ errors[..., : t + 1]
            ahead[..., t] = step[:, states:].T
            found[:, t, :, : t + 1], errors[..., : t + 1] = ahead[:, :outputs], ahead[:, outputs:]
    # Whatever overflowed is in the errors from then on.
    is_finite = np.isfinite(errors).all() and np.isfinite(found[:, -1:]).all()
    return found.transpose(0, 3, 1, 2) if is_finite else None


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
