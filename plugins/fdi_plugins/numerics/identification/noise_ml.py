"""Maximum-likelihood noise levels for a model whose dynamics are known."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fdi.contracts import ConfigError, DataError, FloatArray, State, StateSpace
from fdi_plugins.numerics.kalman.filter import KalmanFilter

_MOST_ROWS = 20_000
_WIDEST_LOG_RANGE = 14.0


def fit_noise(
    rough: StateSpace,
    system_with: Callable[[dict[str, Any]], StateSpace],
    healthy: FloatArray,
    *,
    learns_q: bool,
    learns_r: bool,
) -> dict[str, Any]:
    """Diagonal Q and R, for whichever is to be learned. `rough` has the states that Q is for."""
    from scipy.optimize import minimize

    outputs = healthy[:, rough.n_inputs :]
    healthy = healthy[~_deep_in_a_gap(outputs)][:_MOST_ROWS]
    output_noise = np.array([_roughness(column) for column in outputs.T])
    seen = (
        np.abs(np.vstack([rough.C, rough.C @ rough.A])) / np.sqrt(np.tile(output_noise, 2))[:, None]
    )
    state_noise = 0.1 / np.where(seen.max(axis=0) > 0, seen.max(axis=0), seen.max() or 1.0) ** 2
    if rough.continuous is not None:
        state_noise /= rough.continuous.period
    guesses = {"Q": state_noise} if learns_q else {}
    guesses |= {"R": output_noise} if learns_r else {}

    def noise(logs: FloatArray) -> dict[str, Any]:
        parts = np.split(np.exp(logs), [len(state_noise)] if len(guesses) == 2 else [])
        return {
            key: np.diag(guess * part).tolist()
            for (key, guess), part in zip(guesses.items(), parts, strict=True)
        }

    def deviance(logs: FloatArray) -> float:
        kalman, state, log_roots = (
            KalmanFilter(system_with(noise(logs))),
            State(),
            np.empty(len(healthy)),
        )
        kalman.start(state)
        residuals = kalman.run(state, healthy, log_roots)
        settled = slice(len(state.x), None)  # the first rows only find the unknown state
        return float(np.nansum(residuals[settled] ** 2) + 2 * log_roots[settled].sum()) / len(
            healthy
        )

    start = np.zeros(sum(map(len, guesses.values())))
    deviance(start)  # what is wrong with the dynamics themselves shows here

    def guarded(logs: FloatArray) -> float:
        try:
            return deviance(logs)
        except ConfigError:
            return 1e12

    bounds = [(-_WIDEST_LOG_RANGE, _WIDEST_LOG_RANGE)] * len(start)
    return noise(minimize(guarded, start, bounds=bounds, options={"eps": 1e-5, "ftol": 1e-8}).x)


def _deep_in_a_gap(outputs: FloatArray, depth: int = 50) -> Any:
    """Rows so far into an empty stretch that they only cost time."""
    rows = np.arange(len(outputs))
    last_seen = np.maximum.accumulate(np.where(np.isnan(outputs).all(axis=1), -depth, rows))
    return rows - last_seen > depth


def _roughness(column: FloatArray) -> float:
    steps = np.diff(column[~np.isnan(column)])
    if len(steps) < 2 or not steps.any():
        raise DataError("an output is constant or empty, so its noise cannot be learned; give R")
    return float(np.mean(steps**2) / 2)
