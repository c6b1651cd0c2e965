"""Log posteriors of linear models between which a plant switches as a Markov chain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fdi.contracts import BoolArray, FloatArray, State, StateSpace, compiled, steady_filter
from fdi_plugins.numerics.kalman.predictive_density import DensityFilter

# In variances: of an unknown state, of an output that was not predicted, and of a lost filter.
_DIFFUSE, _VAGUE, _LOST = 1e10, 1e6, 1e6
_LEAST_VARIANCE = 1e-18


class Mode(NamedTuple):
    """A model, and what is added to its state at each step."""

    system: StateSpace
    drift: FloatArray


class SeparateFilters:
    """A filter for each model. Exact where the past outputs fix the state, as in an ARX model."""

    def __init__(self, modes: Sequence[Mode], transition: FloatArray, state: State) -> None:
        self._filters = [DensityFilter(mode.system) for mode in modes]
        self._transition, self._state = transition, state
        for number, (each, mode) in enumerate(zip(self._filters, modes, strict=True)):
            own = State()
            each.start(own)
            own.drift = mode.drift.copy()
            self._entries = tuple(vars(own))
            self._keep(own, number)
            state.declare(f"rank_{number}", high=len(own.x))
        state.log_posteriors = np.log(transition[0])

    def run(self, values: FloatArray) -> FloatArray:
        """Rows × models."""
        densities, shared = np.empty((len(values), len(self._filters))), vars(self._state)
        for number, each in enumerate(self._filters):
            own = State(**{name: shared[f"{name}_{number}"] for name in self._entries})
            densities[:, number] = each.run(own, values)
            self._keep(own, number)
        densities[np.isnan(values[:, self._filters[0].system.n_inputs :]).all(axis=1)] = np.nan
        self.judged = np.isfinite(densities).all(axis=1)
        _weigh_rows(densities, self._transition, self._state.log_posteriors)
        return densities

    def _keep(self, own: State, number: int) -> None:
        vars(self._state).update({f"{name}_{number}": value for name, value in vars(own).items()})


class InteractingFilters:
    """Before each step, a filter starts from all the estimates, weighed by who may precede it."""

    def __init__(self, modes: Sequence[Mode], transition: FloatArray, state: State) -> None:
        systems = [mode.system for mode in modes]
        is_coupled = any(s.S.any() or (s.R - np.diag(np.diag(s.R))).any() for s in systems)
        parts = zip(*(_arrays(mode, is_coupled) for mode in modes), strict=True)
        *stacked, state.x, state.covariance = (np.array(part, order="C") for part in parts)
        self._constants = (*stacked, transition)
        self._transition, self._state = transition, state
        state.log_posteriors, state.has_begun = np.log(transition[0]), False
        state.inputs = systems[0].u0.copy()

    def run(self, values: FloatArray) -> FloatArray:
        """Rows × models."""
        state, found = self._state, np.empty((len(values), len(self._transition)))
        memory = state.x, state.covariance, state.inputs, state.log_posteriors, state.has_begun
        self.judged = np.zeros(len(values), dtype=bool)
        arguments: tuple[Any, ...] = (*self._constants, *memory, values, found, self.judged)
        _interact(*arguments)
        state.has_begun = state.has_begun or len(values) > 0
        return found


def _arrays(mode: Mode, is_coupled: bool) -> tuple[FloatArray, ...]:
    """The model with independent sensor noises, so that outputs can be taken one at a time."""
    s, steady = mode.system, steady_filter(mode.system)
    A, B, C, Q, noise, drift, x0 = s.A, s.B, s.C, s.Q, np.diag(s.R), mode.drift, s.x0
    unknown, usual = _DIFFUSE * steady.scale**2, np.sum(steady.root**2, axis=1)
    P0 = np.diag(unknown) if s.P0 is None else s.P0
    if is_coupled:  # v joins the state
        m, units = s.n_outputs, np.outer(usual, usual) ** 0.5
        share = s.S @ (np.linalg.pinv(s.R / units, hermitian=True) / units)
        A, B = np.pad(np.hstack([A, share]), ((0, m), (0, 0))), np.pad(B, ((0, m), (0, 0)))
        C, noise = np.hstack([C, np.eye(m)]), np.zeros(m)
        Q, P0 = block_diag(Q - share @ s.S.T, s.R), block_diag(P0, s.R)
        drift, x0 = np.pad(drift, (0, m)), np.pad(x0, (0, m))
        unknown = np.concatenate([unknown, _DIFFUSE * usual])
    return A, B, C, s.D, Q, noise, drift, s.u0, s.y0, usual, unknown, x0, P0


@compiled
def _foresee(transition: FloatArray, logs: FloatArray, last: FloatArray, prior: FloatArray) -> None:
    """Every switch has some chance, so no prior is 0 however small a posterior has become."""
    for j in range(len(logs)):
        last[j] = np.exp(logs[j])
    for j in range(len(logs)):
        prior[j] = 0.0
        for i in range(len(logs)):
            prior[j] += last[i] * transition[i, j]


@compiled
def _weigh(prior: FloatArray, densities: FloatArray, logs: FloatArray) -> None:
    best, total = -np.inf, 0.0
    for j in range(len(logs)):
        logs[j] = densities[j] + np.log(prior[j])
        best = max(best, logs[j])
    for j in range(len(logs)):
        logs[j] -= best
        total += np.exp(logs[j])
    for j in range(len(logs)):
        logs[j] -= np.log(total)


@compiled
def _weigh_rows(densities: FloatArray, transition: FloatArray, logs: FloatArray) -> None:
    """Replace each row of log densities by the log posteriors."""
    last, prior = np.empty(len(logs)), np.empty(len(logs))
    for t in range(len(densities)):
        is_usable = True
        for j in range(len(logs)):
            is_usable &= np.isfinite(densities[t, j])
        if is_usable:
            _foresee(transition, logs, last, prior)
            _weigh(prior, densities[t], logs)
        for j in range(len(logs)):
            densities[t, j] = logs[j]


@compiled
def _interact(
    A: FloatArray,
    B: FloatArray,
    C: FloatArray,
    D: FloatArray,
    Q: FloatArray,
    noise: FloatArray,
    drift: FloatArray,
    u0: FloatArray,
    y0: FloatArray,
    usual: FloatArray,
    unknown: FloatArray,
    transition: FloatArray,
    x: FloatArray,
    P: FloatArray,
    u: FloatArray,
    logs: FloatArray,
    has_begun: bool,
    values: FloatArray,
    found: FloatArray,
    judged: BoolArray,
) -> None:
    (models, m, n), k = C.shape, len(u)
    last, prior, weights = np.empty(models), np.empty(models), np.empty(models)
    densities, terms = np.empty(models), np.empty(models)
    mixed_x, mixed_P = np.empty((models, n)), np.empty((models, n, n))
    product, cross = np.empty((n, n)), np.empty(n)
    for t in range(len(values)):
        _foresee(transition, logs, last, prior)
        if has_begun or t > 0:
            for j in range(models):
                for i in range(models):
                    weights[i] = last[i] * transition[i, j] / prior[j]
                _mix(weights, x, P, mixed_x[j], mixed_P[j])
            for j in range(models):
                is_lost = False
                for a in range(n):
                    total = drift[j, a]
                    for b in range(k):
                        total += B[j, a, b] * (u[b] - u0[j, b])
                    for b in range(n):
                        total += A[j, a, b] * mixed_x[j, b]
                        entry = 0.0
                        for c in range(n):
                            entry += A[j, a, c] * mixed_P[j, b, c]
                        product[a, b] = entry
                    x[j, a] = total
                    for b in range(a + 1):
                        entry = Q[j, a, b]
                        for c in range(n):
                            entry += product[a, c] * A[j, b, c]
                        P[j, a, b] = P[j, b, a] = entry
                    is_lost |= not P[j, a, a] <= _LOST * unknown[j, a]
                for a in range(n if is_lost else 0):  # an unstable plant overflows in a long gap
                    x[j, a] = 0.0
                    for b in range(n):
                        P[j, a, b] = unknown[j, a] if a == b else 0.0
        for b in range(k):
            if not np.isnan(values[t, b]):
                u[b] = values[t, b]

        has_evidence = False
        for j in range(models):
            densities[j] = 0.0
        for i in range(m):
            if np.isnan(values[t, k + i]):
                continue
            was_predicted = True
            for j in range(models):
                error, variance = values[t, k + i] - y0[j, i], 0.0
                for b in range(k):
                    error -= D[j, i, b] * (u[b] - u0[j, b])
                for a in range(n):
                    entry = 0.0
                    for b in range(n):
                        entry += P[j, a, b] * C[j, i, b]
                    cross[a] = entry
                    error -= C[j, i, a] * x[j, a]
                    variance += C[j, i, a] * entry
                variance = max(variance, _LEAST_VARIANCE * usual[j, i]) + noise[j, i]
                for a in range(n):
                    gain = cross[a] / variance
                    x[j, a] += gain * error
                    for b in range(n):
                        P[j, a, b] -= gain * cross[b]
                terms[j] = -0.5 * (error * error / variance + np.log(variance))
                if j == 0:
                    was_predicted = variance < _VAGUE * usual[j, i]
                was_predicted &= np.isfinite(terms[j])
            if was_predicted:
                has_evidence = True
                for j in range(models):
                    densities[j] += terms[j]
        judged[t] = has_evidence
        if has_evidence:
            _weigh(prior, densities, logs)
        for j in range(models):
            found[t, j] = logs[j]


@compiled
def _mix(
    weights: FloatArray, x: FloatArray, P: FloatArray, mean: FloatArray, covariance: FloatArray
) -> None:
    for a in range(len(mean)):
        total = 0.0
        for i in range(len(weights)):
            total += weights[i] * x[i, a]
        mean[a] = total
        for b in range(a + 1):
            entry = 0.0
            for i in range(len(weights)):
                entry += weights[i] * (P[i, a, b] + (x[i, a] - mean[a]) * (x[i, b] - mean[b]))
            covariance[a, b] = covariance[b, a] = entry
