"""The smallest state space with a given matrix of transfer functions."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fdi.contracts import FloatArray

Ratio = tuple[FloatArray, FloatArray]
"""A numerator and a denominator of no lower degree, highest power first."""

_NEGLIGIBLE = 1e-9


def minimal_realisation(
    ratios: Sequence[Sequence[Ratio]],
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """A, B, C and D: each entry realised alone, less what no input moves and no output sees."""
    shape = len(ratios), len(ratios[0])
    A, B, C = np.zeros((0, 0)), np.zeros((0, shape[1])), np.zeros((shape[0], 0))
    D, gains = np.zeros(shape), np.zeros(shape)
    parts = {}
    for i, j in np.ndindex(*shape):
        a, b, c, D[i, j] = _companion(*ratios[i][j])
        gains[i, j] = np.linalg.norm(b) * np.linalg.norm(c)
        if gains[i, j]:
            parts[i, j] = a, b / np.linalg.norm(b), c / np.linalg.norm(c)
    if not parts:
        return A, B, C, D
    # What counts as negligible must not depend on the signals' units.
    output_units = np.where(gains.any(axis=1), gains.max(axis=1), 1.0)[:, None]
    input_units = np.where(gains.any(axis=0), (gains / output_units).max(axis=0), 1.0)
    shares = np.sqrt(gains / output_units / input_units)
    for (i, j), (a, b, c) in parts.items():
        A = scipy.linalg.block_diag(A, a)
        B = np.vstack([B, np.outer(b * shares[i, j], np.eye(shape[1])[j])])
        C = np.hstack([C, np.outer(np.eye(shape[0])[i], c * shares[i, j])])
    for _ in range(2):  # the plant, then its dual
        basis = _reachable(A, B)
        A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
    return A, B * input_units, C * output_units, D


def _companion(
    numerator: FloatArray, denominator: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, float]:
    n = len(denominator) - 1
    numerator = np.pad(numerator, (n + 1 - len(numerator), 0)) / denominator[0]
    lower = denominator[1:] / denominator[0]
    a, scale = np.eye(n, k=-1), np.ones(n)
    if n:
        a[0] = -lower
        a, (scale, _) = scipy.linalg.matrix_balance(a, permute=False, separate=True)
    c = numerator[1:] - numerator[0] * lower
    return a, np.eye(1, n).ravel() / scale, c * scale, float(numerator[0])


def _reachable(A: FloatArray, B: FloatArray) -> FloatArray:
    """An orthonormal basis of the span of B, A B, A² B, …"""
    basis, fresh, size = np.zeros((len(A), 0)), B, 1.0
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, strengths > _NEGLIGIBLE * size]
        basis, fresh = np.hstack([basis, directions]), A @ directions
        size = float(np.linalg.norm(A, 2))
    return np.eye(len(A)) if basis.shape[1] == len(A) else basis
