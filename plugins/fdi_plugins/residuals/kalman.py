"""The innovations of a Kalman filter."""

from collections.abc import Sequence

import numpy as np

from fdi.contracts import (
    BoolArray,
    Change,
    Fault,
    FloatArray,
    Residual,
    ResidualGenerator,
    square_root,
)
from fdi_plugins.numerics.kalman_filter import KalmanFilter, Matrices

_LONGEST_GAP_PREDICTED = 1000


class Kalman(ResidualGenerator):
    """The whitened innovations of the model's Kalman filter: white, if the model is right.

        z = Ω^(−1/2) (y − ŷ),    Ω = C P C′ + R

    Ω^(1/2) is the Cholesky factor over the outputs that are present. A missing input holds its
    last value, and the filter doubts that value by as much as the input has been seen to move.
    Under `adapt`, a rule's estimate of the fault corrects the state (Willsky and Jones, 1976).
    """

    kind = "kalman"

    def setup(self) -> None:
        self._filter = KalmanFilter(self.plant.system)
        self._filter.start(self.state)
        self._is_continuous = self.plant.system.continuous is not None
        if self._is_continuous:
            self.timing_tolerance = 0.01
            # An uneven step is known only at the next sample, when the last must be run again.
            self.state.last_row = np.empty((0, len(self.plant.signals)))
            self.state.last_x, self.state.last_factor = (
                self.state.x.copy(),
                self.state.factor.copy(),
            )

    def describe(self) -> Residual:
        return Residual(self.plant.outputs, white=True, gaussian=True, signatures=self._signatures)

    def process(self, values: FloatArray) -> FloatArray:
        state = self.state
        if not self._is_continuous:
            return self._filter.run(state, values)
        earlier = self._filter.run(state, values[:-1])
        state.last_row = values[-1:].copy()
        state.last_x, state.last_factor = state.x.copy(), state.factor.copy()
        return np.concatenate([earlier, self._filter.run(state, state.last_row)])

    def elapse(self, periods: float) -> None:
        state = self.state
        if periods > _LONGEST_GAP_PREDICTED:
            self._filter.forget(state)
            return
        whole = max(round(periods), 1)
        step = periods - whole + 1
        if self._is_continuous and len(state.last_row) and abs(step - 1) > self.timing_tolerance:
            state.x[:], state.factor[:] = state.last_x, state.last_factor
            matrices = Matrices.of(self.plant.system.over(step))
            unused = np.empty((1, len(self.plant.outputs)))
            self._filter.run_unsettled(state, matrices, state.last_row, 0, unused)
        super().elapse(whole)

    def on_alarm(self, change: Change, *, adapt: bool) -> None:
        fault, state = change.fault, self.state
        if not adapt or fault is None or fault.profile == "noise":
            return
        error = self._respond([fault], change.age + 1, None)[1][:, 0]
        state.x += change.size * error
        covariance = state.factor @ state.factor.T + change.variance * np.outer(error, error)
        self._filter.unsettle(state, square_root(covariance))
        lasting = change.size * fault.shape(change.age + 2)[-1]
        on_state, on_output = self.plant.system.directions(fault)
        state.drift += lasting * on_state
        state.operating_point[len(self.plant.inputs) :] += lasting * on_output
        if self._is_continuous:
            state.last_row = state.last_row[:0]

    def _signatures(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        return self._respond(faults, length, present)[0]

    def _respond(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """The faults' signatures, and the error that each leaves in the next predicted state."""
        system, steady = self.plant.system, self._filter.steady
        on_state, on_output = map(
            np.column_stack, zip(*map(system.directions, faults), strict=True)
        )
        shapes = np.column_stack([fault.shape(length) for fault in faults])
        signatures = np.zeros((length, system.n_outputs, len(faults)))
        error = np.zeros_like(on_state)
        whiten, gain, factor = np.linalg.inv(steady.root), steady.gain, self._filter.steady_factor
        seen: BoolArray | slice = slice(None)
        for t, shape in enumerate(shapes):
            if present is not None and not (isinstance(seen, slice) and present[t].all()):
                seen = present[t]
                root, gain, factor = self._filter.gains(factor, present[t])
                whiten = np.linalg.inv(root)
            signatures[t, seen] = whiten @ (system.C @ error + on_output * shape)[seen]
            error = system.A @ error + on_state * shape - gain @ signatures[t, seen]
        return signatures.transpose(2, 0, 1), error
