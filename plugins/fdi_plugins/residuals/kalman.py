"""The innovations of a Kalman filter.

Adapting adds the estimated fault's effect to the state, and its uncertainty to the covariance. The
estimate goes on improving for 1,000 samples and then becomes part of the model. If the rule names
no fault, or another alarm shows that it named the wrong one, the state and every fault's size are
estimated afresh.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from fdi.contracts import (
    BoolArray,
    Call,
    Change,
    Fault,
    FloatArray,
    Plant,
    Residual,
    ResidualGenerator,
    State,
    compiled,
)
from fdi_plugins.numerics.kalman.fault_augmentation import FaultLearner, directions_of
from fdi_plugins.numerics.kalman.filter import (
    KalmanFilter,
    Matrices,
    covariance_factor,
    square_factor,
    unsettle,
)
from fdi_plugins.numerics.kalman.gap_responses import gap_responses
from fdi_plugins.numerics.kalman.impulse_responses import Linearisation, impulse_responses

_LONGEST_GAP_PREDICTED = 1000
_LEARNING_SAMPLES = 1000
_OLDEST_FAULT_FOLLOWED = 100_000
_TIME_RESOLUTION = 2e-6
_MOST_STATES_FOLLOWED = 60
_MOST_KEPT, _LARGEST_KEPT = 8, 1 << 20
_SIGNATURES: WeakKeyDictionary[Plant, dict[object, FloatArray]] = WeakKeyDictionary()


class Kalman(ResidualGenerator):
    """The innovations of the model's Kalman filter, scaled to unit covariance.

        z = Ω^(−1/2) (y − ŷ),    Ω = C P C′ + R

    ŷ is the filter's prediction of the outputs, P the covariance of its state's error, and Ω^(1/2)
    the Cholesky factor over the outputs that are present. If the model is right, z is white and
    Gaussian (Basseville, 1988).

    A missing input holds its last value, and the filter allows for it to be off by as much as that
    input has been seen to move. An input with no value in the first 100 samples is taken to be at
    the operating point. With `after_alarm = "adapt"`, the rule's estimate of the fault corrects the
    state (Willsky and Jones, 1976).
    """

    kind = "kalman"
    strict_state = True
    same_in_blocks = True
    reacts_only_to_adapt = True

    def setup(self) -> None:
        self._filter = KalmanFilter(self.plant.system)
        self._filter.start(self.state)
        self.state.learning_for = self.state.empty_rows = 0
        self.warm_up = self.plant.system.n_states
        continuous = self.plant.system.continuous
        self._is_continuous = continuous is not None
        if continuous is not None:
            self.timing_tolerance = min(_TIME_RESOLUTION / continuous.period, 0.01)
            self._remember_last(np.empty((0, len(self.plant.signals))))
        self._declare()

    def describe(self) -> Residual:
        is_small = self.plant.system.n_states <= _MOST_STATES_FOLLOWED
        return Residual(
            self.plant.outputs,
            white=True,
            gaussian=True,
            signatures=self._signatures,
            responses=self._responses if is_small else None,
        )

    def process(self, values: FloatArray) -> FloatArray:
        if not self._is_continuous:
            if self.state.learning_for or self._filter.is_small:
                return self._run(values)
            return self._run_around_outages(values)
        if len(values) > 1:
            return np.concatenate([self._run(values[:-1]), self.process(values[-1:])])
        self._remember_last(values)
        return self._run(values)

    def compiled_step(
        self, given: FloatArray, result: FloatArray, *, in_fleet: bool
    ) -> list[Call] | None:
        state = self.state
        if state.learning_for or (self._is_continuous and len(state.last_x) != len(state.x)):
            return None
        calls = self._filter.compiled_step(state, given, result, in_fleet=in_fleet)
        if calls is None or not self._is_continuous:
            return calls
        if not len(state.last_row):  # no step can be uneven before the first
            state.last_row = np.full(given.shape, np.nan)
        state.last_factor = square_factor(state.last_factor)
        now = given, state.inputs, state.x, state.factor
        last = state.last_row, state.last_inputs, state.last_x, state.last_factor
        return [partial(_remember, *now, *last), *calls]

    def elapse(self, periods: float) -> None:
        state = self.state
        active = self._learner.filter if state.learning_for else self._filter
        self._catch_up()
        if periods > _LONGEST_GAP_PREDICTED:
            active.forget(state)
            return
        whole = max(round(periods), 1)
        step = periods - whole + 1
        is_uneven = self._is_continuous and abs(step - 1) > self.timing_tolerance
        if is_uneven and len(state.last_row) and len(state.last_x) == len(state.x):
            state.x[:], state.inputs[:] = state.last_x, state.last_inputs
            unsettle(state, state.last_factor)
            system = self.plant.system.over(step)
            matrices = Matrices.of(self._learner.extend(system) if state.learning_for else system)
            active.run_unsettled(state, matrices, state.last_row)
        if state.learning_for or whole == 1:
            super().elapse(whole)
            return
        # The last empty row goes the usual way, since the next step may be uneven.
        self._filter.coast(state, whole - 2)
        super().elapse(2)

    def on_alarm(self, change: Change, *, adapt: bool) -> None:
        if not adapt:
            return
        self._catch_up()
        state, fault, error = self.state, change.fault, None
        change = replace(change, age=min(change.age, _OLDEST_FAULT_FOLLOWED))
        # A second alarm while learning says that the first estimate was wrong.
        if state.learning_for:
            self._learner.finish(state)
        elif fault is not None and fault.profile not in ("noise", "oscillation"):
            error = self._respond([fault], change.age + 1)[1][:, 0]
        self._learner.begin(state, change, error)
        state.learning_for = _LEARNING_SAMPLES
        if self._is_continuous:
            state.last_row = state.last_row[:0]

    @cached_property
    def _learner(self) -> FaultLearner:
        return FaultLearner(self._filter, self.plant.faults)

    def _declare(self) -> None:
        state, n = self.state, self.plant.system.n_states
        extended = n + len(self.plant.faults)

        def size(saved: State) -> int:
            return extended if saved.learning_for else n

        state.declare("learning_for", high=_LEARNING_SAMPLES)
        state.declare("x", "drift", shape=lambda saved: (size(saved),))
        state.declare("factor", "excess", shape=lambda saved: (size(saved), size(saved)))
        state.declare("rank", high=size)
        if self._is_continuous:
            state.declare("last_row", shape=((0, 1), len(self.plant.signals)))
            state.declare("last_x", shape=((n, extended),))
            widths = range(2 * extended + 1)
            state.declare("last_factor", shape=lambda saved: (len(saved.last_x), widths))

    def _run(self, values: FloatArray) -> FloatArray:
        state = self.state
        if not state.learning_for:
            return self._filter.run(state, values)
        learned = self._learner.filter.run(state, values[: state.learning_for])
        learned[learned == 0] = np.nan  # rows that only served to find the faults
        state.learning_for -= len(learned)
        if not state.learning_for:
            self._learner.finish(state)
        return np.concatenate([learned, self._filter.run(state, values[len(learned) :])])

    def _run_around_outages(self, values: FloatArray) -> FloatArray:
        """Empty rows are only counted, and are crossed all at once when a reading comes."""
        state = self.state
        if not (state.empty_rows or np.isnan(values[:, -1]).any()):
            return self._filter.run(state, values)
        residuals = self._no_results(len(values))
        is_empty = np.asarray(np.isnan(values).all(axis=1))
        turns = np.flatnonzero(np.diff(is_empty, prepend=~is_empty[:1])).tolist()
        for first, end in pairwise([*turns, len(values)]):
            if is_empty[first]:
                state.empty_rows += end - first
            else:
                self._catch_up()
                residuals[first:end] = self._filter.run(state, values[first:end])
        return residuals

    def _no_results(self, rows: int) -> FloatArray:
        return np.full((rows, len(self.plant.outputs)), np.nan)

    def _catch_up(self) -> None:
        if self.state.empty_rows:
            self._filter.coast(self.state, int(self.state.empty_rows))
            self.state.empty_rows = 0

    def _remember_last(self, row: FloatArray) -> None:
        """An uneven step is known only at the next sample, when the last must be run again."""
        state = self.state
        state.last_row, state.last_inputs = row.copy(), state.inputs.copy()
        state.last_x, state.last_factor = state.x.copy(), covariance_factor(state)

    def _signatures(
        self, faults: Sequence[Fault], length: int, present: BoolArray | None = None
    ) -> FloatArray:
        found = None if present is None else gap_responses(self._filter, faults, present)
        if found is not None:
            return found
        if present is None or present.all():
            return self._steady_signatures(faults, length)
        return np.array([self._filter.respond(fault, present) for fault in faults])

    def _steady_signatures(self, faults: Sequence[Fault], length: int) -> FloatArray:
        """The assets of a watch share a plant, and each asks for the same."""
        places = (own.tobytes() for own in directions_of(self.plant.system, faults))
        key = length, *places, *((fault.profile, fault.period) for fault in faults)
        kept = _SIGNATURES.setdefault(self.plant, {})
        if (found := kept.get(key)) is None:
            found = self._respond(faults, length)[0]
            if len(kept) < _MOST_KEPT and found.nbytes <= _LARGEST_KEPT:
                kept[key] = found
        return found.copy("K")

    def _responses(self, faults: Sequence[Fault], values: FloatArray) -> FloatArray | None:
        system, present = self.plant.system, ~np.isnan(values[:, len(self.plant.inputs) :])
        noises = system.Q, system.R, system.S
        plant = Linearisation(system.A, system.C, *noises, *directions_of(system, faults))
        return impulse_responses([plant] * len(values), present, self._filter.steady.P, len(faults))

    def _respond(self, faults: Sequence[Fault], length: int) -> tuple[FloatArray, FloatArray]:
        """The faults' signatures, and the error that each leaves in the next predicted state."""
        system, steady = self.plant.system, self._filter.steady
        on_state, on_output = directions_of(system, faults)
        shapes = np.column_stack([fault.shape(length) for fault in faults])
        signatures = np.zeros((length, system.n_outputs, len(faults)))
        error = np.zeros_like(on_state)
        whiten = np.linalg.inv(steady.root)
        for t, shape in enumerate(shapes):
            signatures[t] = whiten @ (system.C @ error + on_output * shape)
            error = system.A @ error + on_state * shape - steady.gain @ signatures[t]
        return signatures.transpose(2, 0, 1), error


@compiled
def _remember(
    row: FloatArray,
    inputs: FloatArray,
    x: FloatArray,
    factor: FloatArray,
    last_row: FloatArray,
    last_inputs: FloatArray,
    last_x: FloatArray,
    last_factor: FloatArray,
) -> None:
    for i in range(len(x)):
        last_x[i] = x[i]
    for source, target in ((row, last_row), (inputs, last_inputs), (factor, last_factor)):
        for i in range(len(source)):
            for j in range(source.shape[1]):
                target[i, j] = source[i, j]
