"""The steady Kalman filter as one matrix, and as the pieces of it that are not zero."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fdi.contracts import FloatArray, IntArray, StateSpace, SteadyFilter


def steady_map(system: StateSpace, steady: SteadyFilter) -> FloatArray:
    """The matrix that takes the row (x, u, y) to the row (z, x′)."""
    identity = np.eye(system.n_outputs)
    whiten = scipy.linalg.solve_triangular(steady.root, identity, lower=True)
    to_residual = whiten @ np.hstack([-system.C, -system.D, identity])
    open_loop = np.hstack([system.A, system.B, np.zeros_like(system.S)])
    closed_loop = open_loop + steady.gain @ to_residual
    # An ARX model's closed loop is a mere shift, once what is only rounding is taken out.
    closed_loop[np.abs(closed_loop) < 1e-13 * (np.abs(steady.gain) @ np.abs(to_residual))] = 0
    on_state = closed_loop[:, : system.n_states]
    on_state[np.abs(on_state) * steady.scale < 1e-13 * steady.scale[:, None]] = 0
    return np.ascontiguousarray(np.vstack([to_residual, closed_loop]).T)


class SplitMap(NamedTuple):
    """Most states of an ARX model reach no residual, and only move to one other state."""

    on_signals: FloatArray
    seen_states: IntArray
    to_residuals: FloatArray
    """A row for each of the `seen_states`."""
    mixed_states: IntArray
    to_states: FloatArray
    """A row for each of the `mixed_states`, which reach several."""
    moves: IntArray
    """For each run of states that move together: its first, where that goes, and its length."""
    move_weights: FloatArray

    @classmethod
    def of(cls, steady: FloatArray, n: int) -> "SplitMap":
        to_residuals, to_states = steady[:n, :-n], steady[:n, -n:]
        reached = np.count_nonzero(to_states, axis=1)
        seen, mixed = np.flatnonzero(to_residuals.any(axis=1)), np.flatnonzero(reached > 1)
        moves: list[list[int]] = []
        for source, target in np.argwhere((to_states != 0) & (reached == 1)[:, None]).tolist():
            if moves and source - moves[-1][0] == target - moves[-1][1] == moves[-1][2]:
                moves[-1][2] += 1
            else:
                moves.append([source, target, 1])
        runs = np.array(moves, dtype=np.int64).reshape(-1, 3)
        on_residuals, on_states = to_residuals[seen].copy(), to_states[mixed].copy()
        return cls(steady[n:], seen, on_residuals, mixed, on_states, runs, to_states.sum(axis=1))
