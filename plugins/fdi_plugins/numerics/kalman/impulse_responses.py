"""What faults leave in a Kalman filter's innovations where its gain changes from row to row."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fdi.contracts import BoolArray, FloatArray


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
    found, errors = np.zeros((rows, outputs, rows * faults)), np.zeros((len(first), rows * faults))
    P = first
    with np.errstate(all="ignore"):
        for t, (plant, seen) in enumerate(zip(plants, present, strict=True)):
            C, error = plant.C[seen], errors[:, : (t + 1) * faults]
            try:
                whiten = np.linalg.inv(np.linalg.cholesky(C @ P @ C.T + plant.R[seen][:, seen]))
            except np.linalg.LinAlgError:
                return None
            gain = (plant.A @ P @ C.T + plant.S[:, seen]) @ whiten.T
            innovations = whiten @ C @ error
            innovations[:, -faults:] += whiten @ plant.on_output[seen]
            found[t, seen, : error.shape[1]] = innovations
            error[:] = plant.A @ error - gain @ innovations
            error[:, -faults:] += plant.on_state
            P = plant.A @ P @ plant.A.T + plant.Q - gain @ gain.T
            P = (P + P.T) / 2
    if not np.isfinite(found).all():
        return None
    return found.reshape(rows, outputs, rows, faults).transpose(3, 2, 0, 1)
