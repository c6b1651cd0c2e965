"""Accepting a fault as the new normal, by estimating it along with the state.

Willsky and Jones add the estimated fault to the filter once, at the alarm. That estimate rests
on a few samples, and its error raises further alarms, so here the faults' sizes join the state
for a while and go on improving.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from fdi.contracts import Change, Fault, FloatArray, State, StateSpace, SteadyFilter
from fdi_plugins.numerics.kalman.filter import KalmanFilter, covariance_factor, unsettle


class FaultLearner:
    def __init__(self, nominal: KalmanFilter, faults: Sequence[Fault]) -> None:
        self._nominal, self._faults = nominal, list(faults)
        steady, extra = nominal.steady, len(faults)
        on_state, on_output = directions_of(nominal.system, faults)
        reach = np.vstack(
            [on_state / steady.scale[:, None], np.linalg.solve(steady.root, on_output)]
        )
        scale = np.concatenate([steady.scale, 1 / np.maximum(np.abs(reach).max(axis=0), 1e-20)])
        gain = np.pad(steady.gain, ((0, extra), (0, 0)))
        stand_in = SteadyFilter(np.pad(steady.P, (0, extra)), steady.root, gain, scale)
        self.filter = KalmanFilter(self.extend(nominal.system), stand_in)

    def extend(self, system: StateSpace) -> StateSpace:
        """The plant with a constant state for each fault's size."""
        (on_state, on_output), extra = directions_of(system, self._faults), len(self._faults)
        A = scipy.linalg.block_diag(system.A, np.eye(extra))
        A[: system.n_states, system.n_states :] = on_state
        return replace(
            system,
            A=A,
            B=np.pad(system.B, ((0, extra), (0, 0))),
            C=np.hstack([system.C, on_output]),
            Q=np.pad(system.Q, (0, extra)),
            S=np.pad(system.S, ((0, extra), (0, 0))),
            x0=np.pad(system.x0, (0, extra)),
            continuous=None,
        )

    def begin(self, state: State, change: Change, error: FloatArray | None) -> None:
        """`error` is what the estimated fault, at size 1, has left in the predicted state."""
        extra = len(self._faults)
        state.x, state.drift = np.pad(state.x, (0, extra)), np.pad(state.drift, (0, extra))
        if change.fault is None or error is None:
            self.filter.forget(state)
            return
        level = change.fault.shape(change.age + 2)[-1]
        effect = np.concatenate([error, [level * (f is change.fault) for f in self._faults]])
        state.x += change.size * effect
        factor = np.pad(covariance_factor(state), ((0, extra), (0, 0)))
        unsettle(state, np.column_stack([factor, np.sqrt(change.variance) * effect]))

    def finish(self, state: State) -> None:
        """Move what was learned into the nominal filter's offsets."""
        system = self._nominal.system
        n, (on_state, on_output) = system.n_states, directions_of(system, self._faults)
        state.x, sizes = state.x[:n].copy(), state.x[n:]
        state.drift = state.drift[:n] + on_state @ sizes
        state.operating_point[system.n_inputs :] += on_output @ sizes
        self._nominal.settle(state)


def directions_of(system: StateSpace, faults: Sequence[Fault]) -> tuple[FloatArray, FloatArray]:
    """A column for each fault: what it adds to the next state, and to the outputs."""
    on_state, on_output = zip(*map(system.directions, faults), strict=True)
    return np.column_stack(on_state), np.column_stack(on_output)
