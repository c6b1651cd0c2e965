"""A square-root extended Kalman filter.

A missing input joins the state for one step, so that the outputs can correct its held value.
"""

import math
from collections.abc import Sequence

import numpy as np

from fdi.contracts import Fault, FloatArray, NonlinearModel, State, square_root
from fdi_plugins.numerics.kalman.factor_steps import (
    HELD,
    blank_memory,
    correct,
    discretise,
    propagate,
    recall,
)
from fdi_plugins.numerics.kalman.impulse_responses import Linearisation, impulse_responses

_RELINEARISATIONS = 10
_WIDEST = 1e6
_PARTS = "input", "state", "output"


class ExtendedFilter:
    """The constants of one model's filter. What changes is kept in the `State` it is handed.

    `rough` is how far off each state may be when little is known of it.
    """

    def __init__(self, model: NonlinearModel, rough: FloatArray) -> None:
        self.model, self._rough = model, rough
        self._unseen = model.sizes[len(rough) :].tolist()

    def start(self, state: State) -> None:
        state.memory = blank_memory(len(self.model.u0))
        self.forget(state)
        if self.model.P0 is not None:
            none = np.zeros_like(state.factor)
            state.factor = propagate(none, none, np.ascontiguousarray(square_root(self.model.P0)))
            state.warming = 0
        n, whole = len(state.x), len(state.x) + len(self.model.u0)
        state.declare("warming", high=n)
        state.declare("corrected", shape=((0, whole),))

        def square(saved: State) -> tuple[int, int]:
            size = whole if len(saved.corrected_factor) > n else n
            return (size, size) if len(saved.corrected) else (0, 0)

        state.declare("corrected_factor", shape=square)

    def forget(self, state: State) -> None:
        """Start again from a rough guess, with no residuals until the outputs have refined it."""
        state.x, state.factor = self.model.x0.copy(), np.diag(self._rough)
        state.warming = len(state.x)
        state.corrected, state.corrected_factor = np.empty(0), np.empty((0, 0))

    def run(self, state: State, values: FloatArray) -> FloatArray:
        split = len(self.model.u0)
        residuals = np.empty((len(values), values.shape[1] - split))
        with np.errstate(all="ignore"):
            for t, row in enumerate(values):
                residuals[t] = self._step(state, row[:split], row[split:])
        return residuals

    def stretch(self, state: State, periods: float) -> None:
        """Predict from the last sample again, over another length of time."""
        if len(state.corrected):
            with np.errstate(all="ignore"):
                self._predict(state, state.corrected, state.corrected_factor, periods)

    def responses(self, faults: Sequence[Fault], values: FloatArray) -> FloatArray | None:
        """The faults' impulse responses along the path that a fresh filter finds in `values`."""
        model, state, plants = self.model, State(), []
        self.start(state)
        self.forget(state)
        directions = [np.column_stack([getattr(f, part) for f in faults]) for part in _PARTS]
        for row in values:
            self.run(state, row[None])
            point = state.corrected if len(state.corrected) else np.append(model.x0, model.u0)
            with np.errstate(all="ignore"):
                plants.append(self._linearised(point, state.x, *directions))
        present = ~np.isnan(values[:, len(model.u0) :])
        return impulse_responses(plants, present, state.factor @ state.factor.T, len(faults))

    def _linearised(
        self,
        point: FloatArray,
        ahead: FloatArray,
        on_input: FloatArray,
        on_state: FloatArray,
        on_output: FloatArray,
    ) -> Linearisation:
        model, n = self.model, len(self._rough)
        x, u = point[:n], point[n:]
        (Q, R), seen = model.noise_covariances(u), model.h_slopes(x, u, inputs=True)
        moved = model.f_slopes((x + ahead) / 2 if model.continuous else x, u, inputs=True)
        moved = np.hstack([moved[:, :n], moved[:, n:] @ on_input + on_state])
        if model.continuous:
            moved, root = discretise(moved, Q, model.period)
            Q = root @ root.T
        on_output = seen[:, n:] @ on_input + on_output
        S = np.zeros((n, len(R)))
        return Linearisation(moved[:, :n], seen[:, :n], Q, R, S, moved[:, n:], on_output)

    def _step(self, state: State, inputs: FloatArray, outputs: FloatArray) -> FloatArray:
        prior, prior_factor = self._with_inputs(state, inputs)
        point, factor, residual = self._correct(prior, prior_factor, outputs, prior)
        if state.warming and not np.isnan(outputs).all():
            # Slopes taken at a rough guess would leave the filter sure of a wrong state.
            for _ in range(_RELINEARISATIONS):
                point, factor, _residual = self._correct(prior, prior_factor, outputs, point)
            state.warming -= 1
            residual[:] = np.nan
        # Readings that lead out of the model's domain are reported, but not believed.
        if not (self._predict(state, point, factor) or self._predict(state, prior, prior_factor)):
            self.forget(state)
        return residual

    def _with_inputs(self, state: State, inputs: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The state followed by the inputs, and a factor that covers those too if any is unsure."""
        memory, n = state.memory, len(state.x)
        doubts = [recall(memory, j, u, self._unseen[j]) for j, u in enumerate(inputs.tolist())]
        if not any(doubts):
            return np.concatenate([state.x, memory[:, HELD]]), state.factor
        held = np.where(np.isnan(memory[:, HELD]), self.model.u0, memory[:, HELD])
        factor = np.diag([0.0] * n + doubts)
        factor[:n, :n] = state.factor
        return np.concatenate([state.x, held]), factor

    def _correct(
        self, prior: FloatArray, factor: FloatArray, outputs: FloatArray, around: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        model, n, width = self.model, len(self._rough), len(factor)
        x, u = around[:n], around[n:]
        slopes, errors = model.h_slopes(x, u, inputs=width > n), outputs - model.h(x, u)
        if around is not prior:
            errors += slopes @ (around - prior)[:width]
        point, factor = prior.copy(), factor.copy()
        correct(slopes, model.noise_roots(u)[1], errors, point[:width], factor)
        return point, factor, errors

    def _predict(
        self, state: State, point: FloatArray, factor: FloatArray, periods: float = 1.0
    ) -> bool:
        """Move the state on from `point`, unless that leaves the model's domain."""
        model, n = self.model, len(self._rough)
        x, u, inputs = point[:n], point[n:], len(factor) > n
        ahead = model.advance(x, u, periods)
        if model.continuous:
            rates = model.f_slopes((x + ahead) / 2, u, inputs=inputs)
            slopes, noise = discretise(rates, model.noise_covariances(u)[0], model.period * periods)
        else:
            slopes, noise = model.f_slopes(x, u, inputs=inputs), model.noise_roots(u)[0]
        spread = propagate(slopes, factor, noise)
        is_bounded = (spread.diagonal() < _WIDEST * self._rough).all()
        if not (is_bounded and math.isfinite(ahead.sum() + model.h(ahead, u).sum())):
            return False
        state.x, state.factor = ahead, spread
        state.corrected, state.corrected_factor = point, factor
        return True
