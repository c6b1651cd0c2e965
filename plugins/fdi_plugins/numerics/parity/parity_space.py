"""The parity relations of a state-space model, or of healthy data, over a window.

A window is `order` + 1 rows of inputs and outputs, oldest first, laid end to end as cells.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fdi.contracts import ConfigError, DataError, FloatArray, StateSpace, spectral_radius
from fdi_plugins.numerics.parity.relations import NEGLIGIBLE, effect, left_null_space

Direction = tuple[FloatArray, FloatArray]
"""Where signals enter: a column for each in the state equation, and in the output equation."""

_CORRELATION_FLOOR = 1e-10
_WINDOWS_PER_CELL = 3


class Window:
    """How each cause shows in the cells of a window."""

    def __init__(self, system: StateSpace, order: int) -> None:
        self.system, self.rows = system, order + 1
        self.width = system.n_inputs + system.n_outputs
        self.is_input = np.tile(np.arange(self.width) < system.n_inputs, self.rows)
        seen = [np.vstack([np.zeros((system.n_inputs, system.n_states)), system.C])]
        for _ in range(order):
            seen.append(seen[-1] @ system.A)
        self.of_state = np.vstack(seen)

    def of(self, on_state: FloatArray, on_output: FloatArray) -> FloatArray:
        """Cells × (rows · signals): the response to signals that enter along these columns."""
        at_once = np.vstack([np.zeros((self.system.n_inputs, on_output.shape[1])), on_output])
        seen = self.of_state[: -self.width]
        later = seen @ on_state
        # Cell by cell, or a large sensor's zero would take a small one's response with it.
        later[np.abs(later) <= NEGLIGIBLE * (np.abs(seen) @ np.abs(on_state))] = 0.0
        response = np.vstack([at_once, later])
        return np.hstack(
            [
                np.vstack([np.zeros_like(response[:start]), response[: len(response) - start]])
                for start in range(0, len(response), self.width)
            ]
        )

    def of_inputs(self) -> FloatArray:
        """What the inputs add to the outputs' cells."""
        return self.of(self.system.B, self.system.D)

    def of_noise(self) -> FloatArray:
        on_output, on_state = np.split(self.system.noise_root, [self.system.n_outputs])
        return self.of(on_state, on_output)


def model_relations(
    window: Window, sensors: Sequence[int], unknown: Direction, others: Sequence[Window] = ()
) -> FloatArray:
    """Whitened relations among the inputs and `sensors`, free of the state and of `unknown`.

    They are also free of the state of those `others` in which it has no steady spread.
    """
    used = np.tile(np.isin(np.arange(window.width), sensors), window.rows)
    unbounded = [other.of_state for other in others if not _settles(other.system)]
    free = np.hstack([window.of_state, window.of(*unknown), *unbounded])[used]
    noise = window.of_noise()[used]
    units = np.linalg.norm(noise, axis=1).reshape(window.rows, -1)
    units = np.where(units > 0, units, np.where(units[-1] > 0, units[-1], 1.0)).reshape(-1, 1)
    null = left_null_space(free / units)
    relations = np.zeros((len(null), len(used)))
    if not len(null):
        return relations
    directions, deviations, _ = np.linalg.svd(null @ (noise / units), full_matrices=False)
    if len(deviations) < len(null) or deviations[-1] < 1e-12:
        problem = "leaves a parity relation with no noise; give each sensor some"
        raise ConfigError(problem, "model.R", is_full_key=True)
    relations[:, used] = (directions / deviations).T @ null / units.T
    relations[:, window.is_input] = -effect(relations, window.of_inputs())
    return relations


def most_relations(system: StateSpace, sensors: Sequence[int], unknown: Direction) -> int:
    """A bound for every order: the sensors, less the rank of their response to `unknown`."""
    on_state, on_output = unknown
    beyond_poles = np.sqrt(2) * max(1.0, spectral_radius(system.A))
    states = np.linalg.solve(beyond_poles * np.eye(system.n_states) - system.A, on_state)
    rows = np.array(sensors) - system.n_inputs
    reading = np.hstack([system.C, np.eye(system.n_outputs)])[rows]
    return len(left_null_space(effect(reading, np.vstack([states, on_output]))))


def by_robustness(
    relations: FloatArray, nominal: StateSpace, others: Sequence[Window], input_std: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The relations, turned so that the most robust come first, and the variance added to each.

    That is the mean over `others` of what each adds to a relation's mean square.
    """
    added = np.zeros((len(relations), len(relations)))
    for other in others:
        spread = relations @ _spread(other, nominal, input_std)
        squares, directions = np.linalg.eigh(spread @ spread.T)
        added += directions * np.maximum(squares - 1, 0) @ directions.T / len(others)
    variances, directions = np.linalg.eigh(added)
    return effect(directions.T, relations), variances


def _spread(window: Window, nominal: StateSpace, input_std: FloatArray) -> FloatArray:
    """A root of a window's second moment about the nominal operating point.

    Each input is a lasting level plus white noise, so that slow and fast errors both count.
    """
    system, n = window.system, window.system.n_states
    driven = window.of_inputs() + np.eye(len(window.is_input))[:, window.is_input]
    held = driven.reshape(len(driven), window.rows, system.n_inputs).sum(axis=1)
    parts = [window.of_noise(), driven * np.tile(input_std, window.rows)]
    if _settles(system):
        held += window.of_state @ np.linalg.solve(np.eye(n) - system.A, system.B)
        pushes = system.Q + system.B * input_std**2 @ system.B.T
        variances, axes = np.linalg.eigh(scipy.linalg.solve_discrete_lyapunov(system.A, pushes))
        parts.append(window.of_state @ axes * np.sqrt(np.maximum(variances, 0)))
    moved = np.concatenate([system.u0 - nominal.u0, system.y0 - nominal.y0])
    offset = np.tile(moved, window.rows) + held @ (nominal.u0 - system.u0)
    return np.column_stack([*parts, held * input_std, offset])


def _settles(system: StateSpace) -> bool:
    return spectral_radius(system.A) < 1 - 1e-7


def data_relations(covariance: FloatArray) -> FloatArray:
    """Every combination of the cells, over its deviation: the steadier, the more it weighs."""
    units = np.sqrt(np.diag(covariance))
    units = np.where(units > 0, units, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(units, units))
    relations: FloatArray = (directions / np.sqrt(np.maximum(variances, _CORRELATION_FLOOR))).T
    return relations / units


def window_covariance(
    rows: FloatArray, n_inputs: int, orders: Sequence[int]
) -> tuple[int, FloatArray]:
    """Of `orders`, the one that BIC prefers for these centred rows, and its window's covariance."""
    width = rows.shape[1]
    for longest in sorted(orders, reverse=True):
        needed = _WINDOWS_PER_CELL * width * (longest + 1)
        windows = np.hstack(
            [rows[lag:][: max(len(rows) - longest, 0)] for lag in range(longest + 1)]
        )
        windows = windows[~np.isnan(windows).any(axis=1)]
        if len(windows) >= needed:
            break
    else:
        raise DataError(
            f"parity of order {longest} needs {needed} healthy windows with no missing cell, "
            f"but has {len(windows)}; lower `order`, or name fewer `sensors`"
        )
    full, outputs = windows.T @ windows / len(windows), width - n_inputs

    def covariance(order: int) -> FloatArray:
        return full[-(order + 1) * width :, -(order + 1) * width :]

    def bic(order: int) -> float:
        newest = data_relations(covariance(order))[:, -outputs:]
        log_precision = 2 * np.log(np.abs(np.diag(np.linalg.qr(newest, mode="r")))).sum()
        return float(order * width * outputs * np.log(len(windows)) - len(windows) * log_precision)

    best = min((order for order in orders if order <= longest), key=bic)
    return best, covariance(best)
