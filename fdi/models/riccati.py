"""The steady state of a plant's Kalman filter, and the reasons why there may be none."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray
from fdi.errors import ConfigError
from fdi.models.state_space import StateSpace

_FAINT, _MOST_WORK, _SQUARINGS = 1e-3, 10**9, 10


@dataclass(frozen=True, eq=False)
class SteadyFilter:
    """The limit of the one-step predictor x̂′ = A x̂ + B u + gain · z, with z = root⁻¹ (y − ŷ).

    `P` is the covariance of its error, and `root` the Cholesky factor of the innovations'.
    `scale` is the size of each state's error that shows in the outputs.
    """

    P: FloatArray
    root: FloatArray
    gain: FloatArray
    scale: FloatArray


@lru_cache(maxsize=8)
def steady_filter(system: StateSpace) -> SteadyFilter:
    """Solve the Riccati equation, or say what is wrong with the model."""
    poles = np.linalg.eigvals(system.A)
    growth = max(1.0, np.abs(poles).max(initial=0.0))
    output_scale, state_scale = _scales(system, system.A / growth)
    _require_detectable(system, poles, state_scale)
    A = system.A * state_scale / state_scale[:, None]
    C = system.C * state_scale / output_scale[:, None]
    Q = system.Q / np.outer(state_scale, state_scale)
    R = system.R / np.outer(output_scale, output_scale)
    S = system.S / np.outer(state_scale, output_scale)
    if _exactly_predicted(R):
        _require_noisy(C @ _reached_by_noise(A / growth, Q) @ C.T + R)
    P = _solve(A, C, Q, R, S) * np.outer(state_scale, state_scale)
    innovations = system.C @ P @ system.C.T + system.R
    _require_noisy(innovations)
    root = scipy.linalg.cholesky(innovations, lower=True)
    cross = system.A @ P @ system.C.T + system.S
    gain = scipy.linalg.solve_triangular(root, cross.T, lower=True).T
    visible = _visible_scale(system.A / growth, system.C / np.diag(root)[:, None])
    return SteadyFilter(P, root, gain, np.maximum(visible, np.sqrt(np.abs(np.diag(P)))))


def spectral_radius(A: FloatArray) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def _dies_out(A: FloatArray) -> bool:
    """A power with a norm below 1 proves it, far sooner than the poles do."""
    power = A
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS):
            if np.linalg.norm(power := power @ power) < 0.5:
                return True
    return spectral_radius(A) < 1


def _solve(A: FloatArray, C: FloatArray, Q: FloatArray, R: FloatArray, S: FloatArray) -> FloatArray:
    # Fitted models come in innovation form, whose state is known exactly.
    explained = S @ np.linalg.pinv(R, hermitian=True)
    if np.allclose(explained @ S.T, Q, atol=1e-10) and _dies_out(A - explained @ C):
        return np.zeros_like(A)
    # An undamped mode that no noise drives has a gain that only tends to zero: nudge it.
    for nudge in (0.0, 1e-12, 1e-9):
        try:
            P = scipy.linalg.solve_discrete_are(A.T, C.T, Q + nudge * np.eye(len(A)), R, s=S)
        except (np.linalg.LinAlgError, ValueError):
            continue
        return np.asarray((P + P.T) / 2)
    raise ConfigError("its Kalman filter has no steady state; check Q, R and S")


def _scales(system: StateSpace, A: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Units for the outputs and the states in which the equation is well conditioned.

    Here and below, `A` has been divided so that it does not grow.
    """
    outputs = np.diag(system.R + system.C @ system.Q @ system.C.T)
    if not outputs.all():  # the noise reaches some output only through the dynamics
        later = np.diag(system.C @ _reached_by_noise(A, system.Q) @ system.C.T)
        outputs = np.where(outputs > 0, outputs, later)
    outputs = np.sqrt(np.abs(outputs))
    outputs = np.where(outputs > 0, outputs, 1.0)
    return outputs, _visible_scale(A, system.C / outputs[:, None])


def _visible_scale(A: FloatArray, C: FloatArray) -> FloatArray:
    """For each state, the error that moves the outputs by one unit within a few samples.

    A first faint effect may be mere rounding, ahead of a dead time, so it looks further.
    """
    effect, seen = C, np.zeros(len(A))
    affordable = _MOST_WORK // max(A.size * len(C), 1)
    for step in range(len(A)):
        seen = np.maximum(seen, np.abs(effect).max(axis=0))
        if seen.all() and (step >= affordable or seen.min() > _FAINT * seen.max()):
            break
        effect = effect @ A
    scale: FloatArray = 1 / np.where(seen > 1e-100, seen, 1.0)
    return scale


def _reached_by_noise(A: FloatArray, Q: FloatArray) -> FloatArray:
    for _ in range(len(A).bit_length()):
        Q, A = Q + A @ Q @ A.T, A @ A
    return Q


def _require_detectable(system: StateSpace, poles: NDArray[Any], state_scale: FloatArray) -> None:
    """Hautus' test on each mode that does not die out by itself."""
    A = system.A * state_scale / state_scale[:, None]
    C = system.C * state_scale
    C = C / np.maximum(np.abs(C).max(axis=1, keepdims=True, initial=0.0), 1e-300)
    lasting = poles[(np.abs(poles) >= 1 - 1e-10) & (poles.imag >= 0)]
    for pole in dict.fromkeys(lasting.round(12).tolist()):
        pencil = np.vstack([A - (pole if pole.imag else pole.real) * np.eye(len(A)), C])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-9:
            state = int(np.abs(np.linalg.svd(pencil)[2][-1]).argmax()) + 1
            raise ConfigError(
                f"is not detectable: the mode with discrete pole {np.real_if_close(pole):.4g} "
                f"(mostly state {state}) does not die out and no output sees it; "
                "measure it in C, or remove it from A"
            )


def _exactly_predicted(innovations: FloatArray) -> list[int]:
    deviations = np.sqrt(np.maximum(np.diag(innovations), 1e-300))
    values, directions = np.linalg.eigh(innovations / np.outer(deviations, deviations))
    return np.flatnonzero((np.abs(directions[:, 0]) > 0.01) & (values[0] < 1e-13)).tolist()


def _require_noisy(innovations: FloatArray) -> None:
    if rows := ", ".join(str(row + 1) for row in _exactly_predicted(innovations)):
        raise ConfigError(
            f"the innovation covariance is singular: with no noise in R, output rows {rows} of C "
            "are predicted exactly, as duplicates are; give each sensor some noise in R"
        )
