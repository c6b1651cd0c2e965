"""Gains L that make A − L C stable: by pole placement, or from the noise."""

import warnings
from collections import Counter

import numpy as np

from fdi.contracts import (
    ConfigError,
    FloatArray,
    StateSpace,
    SteadyFilter,
    spectral_radius,
    steady_filter,
)
from fdi_plugins.numerics.observers.observable_subspace import complement, span

_SLOWEST = 1 - 1e-6


def steady_kalman(
    A: FloatArray, C: FloatArray, noise: FloatArray, nudge: float = 0.0
) -> SteadyFilter:
    """`noise` is a root of the covariance, outputs over states. `nudge` adds to each state's."""
    m, n = C.shape
    joint = noise @ noise.T
    R, S, Q = joint[:m, :m], joint[m:, :m], joint[m:, m:]
    B, D, u0, y0, x0 = np.empty((n, 0)), np.empty((m, 0)), np.empty(0), np.zeros(m), np.zeros(n)
    return steady_filter(StateSpace(A, B, C, D, Q + nudge * np.eye(n), R, S, u0, y0, x0))


def quietest_gain(A: FloatArray, C: FloatArray, noise: FloatArray) -> FloatArray:
    """The steady Kalman gain."""
    # An undamped mode that no noise drives would never be corrected.
    for nudge in (0.0, 1e-6):
        steady = steady_kalman(A, C, noise, nudge)
        gain: FloatArray = steady.gain @ np.linalg.inv(steady.root)
        if spectral_radius(A - gain @ C) < _SLOWEST:
            break
    return gain


def place(A: FloatArray, C: FloatArray, poles: list[complex]) -> FloatArray:
    """The gain for these poles, which hold both of each conjugate pair and may repeat."""
    try:
        gain = _feedback(A.T, C.T, poles).T
        # Repeated roots are too sensitive to compare; their polynomial is not.
        found, wanted = np.poly(A - gain @ C), np.poly(poles)
        if np.abs(found - wanted).max() < 1e-6 * np.abs(wanted).max():
            return gain
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise ConfigError(
        "cannot be placed accurately, as the sensors barely see some states; "
        "move them nearer the plant's own, or leave them out",
        "poles",
    )


def _feedback(A: FloatArray, B: FloatArray, poles: list[complex]) -> FloatArray:
    """F that gives A − B F the poles."""
    from scipy.signal import place_poles

    if not poles:
        return np.empty((B.shape[1], 0))
    independent = span(B.T / np.abs(B).max())
    pole, count = Counter(poles).most_common(1)[0]
    if count <= independent.shape[1]:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # about the search for robustness, not the poles
            placed = place_poles(A, B @ independent, np.real_if_close(np.array(poles)))
        return np.asarray(independent @ placed.gain_matrix)

    # scipy repeats a pole only once for each input. Place one along the eigenvector that takes
    # the least feedback, and go on with the states that are left.
    n, rest = len(A), list(poles)
    shifted = A - (pole if pole.imag else pole.real) * np.eye(n)
    solutions = np.linalg.svd(np.hstack([shifted, -B]))[2][n:].conj().T
    best = solutions @ np.linalg.svd(solutions[:n])[2][0].conj()
    pairs = np.column_stack([best.real, best.imag] if pole.imag else [best])
    pairs /= np.linalg.norm(pairs[:n])
    for done in {pole, pole.conjugate()}:
        rest.remove(done)
    others = complement(pairs[:n])
    later = _feedback(others.T @ A @ others, others.T @ B, rest)
    return np.asarray(pairs[n:] @ np.linalg.pinv(pairs[:n]) + later @ others.T)
