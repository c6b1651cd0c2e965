"""Which faults a residual can still see once it is blind to others."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import BoolArray, FloatArray
from fdi.models.faults import Fault
from fdi.models.riccati import steady_filter
from fdi.models.state_space import StateSpace

_NEGLIGIBLE = 1e-9


class FaultStructure:
    """The plant as the pencil s E − M, whose left null vectors are all the linear residuals.

    The pencil's unknowns are the state and the faults to be blind to. Its Wong sequences give the
    equations that those use up, and a fault is seen if it enters any of the rest. Sampling changes
    the structure, so a continuous plant is taken in continuous time unless `sampled`.
    """

    def __init__(self, system: StateSpace, faults: Sequence[Fault], sampled: bool = False) -> None:
        continuous = None if sampled else system.continuous
        directions = np.column_stack([np.concatenate(system.directions(f)) for f in faults])
        n = system.n_states
        if continuous is None:
            dynamics = system.A - np.eye(n)  # fast sampling leaves the structure in this difference
        else:
            dynamics = continuous.A
            directions[:n] = np.column_stack([f.state + continuous.B @ f.input for f in faults])

        # Ranks are decided in units of the plant's own noise and speed.
        steady = steady_filter(system)
        self._rate = float(np.abs(dynamics * steady.scale / steady.scale[:, None]).max()) or 1.0
        units = np.concatenate([self._rate * steady.scale, np.linalg.norm(steady.root, axis=1)])
        self._plant = np.vstack([dynamics, system.C]) * steady.scale / units[:, None]
        directions /= units[:, None]
        self._faults = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        self._period = None if continuous is None else continuous.period

    def seen(self, blind_to: Iterable[int], frequencies: Iterable[float] = ()) -> BoolArray:
        """The faults that such a residual can respond to, and at each frequency (rad/sample)."""
        M = np.hstack([self._plant, self._faults[:, sorted(blind_to)]])
        E = np.zeros_like(M)
        np.fill_diagonal(E[: self._plant.shape[1]], 1.0)
        free = _limit(E, M, np.empty((M.shape[1], 0)))
        silent = _limit(M, E, np.eye(M.shape[1]))
        equations = _complement(np.hstack([M @ free, E @ silent])).T
        unknowns = _complement(np.hstack([free, silent]))
        faults = equations @ self._faults
        seen: BoolArray = np.linalg.norm(faults, axis=0) > _NEGLIGIBLE
        for frequency in frequencies:
            s = np.expm1(1j * frequency) if self._period is None else 1j * frequency / self._period
            pencil = equations @ (s / self._rate * E - M) @ unknowns
            seen &= np.linalg.norm(_complement(pencil).conj().T @ faults, axis=0) > _NEGLIGIBLE
        return seen


def _limit(first: FloatArray, second: FloatArray, space: FloatArray) -> FloatArray:
    """Where the Wong sequence  space ← {z : first · z ∈ second · space}  comes to rest."""
    for _ in range(len(space) + 1):
        size = space.shape[1]
        space = _complement(first.T @ _complement(second @ space))
        if space.shape[1] == size:
            break
    return space


def _complement(columns: NDArray[Any]) -> NDArray[Any]:
    """An orthonormal basis of what is orthogonal to columns of about unit size."""
    if not columns.size:
        return np.eye(len(columns))
    basis, strengths, _ = np.linalg.svd(columns)
    return np.asarray(basis[:, np.count_nonzero(strengths > _NEGLIGIBLE) :])
