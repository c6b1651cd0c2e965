"""How an AR part changes when one of its poles moves, and the others and all shapes stay."""

import numpy as np
import scipy.linalg

from fdi.contracts import FloatArray
from fdi_plugins.numerics.local_approach.arma import companion

_FASTEST_POLE = 1e-3
_REPEATED = 1e-6


def modal_changes(ar: FloatArray, period: float | None) -> dict[str, FloatArray]:
    """By name, the derivative of `ar` in each mode's log frequency and damping ratio, and in each
    real pole. Modes are numbered from the lowest, and poles from the slowest.

    A repeated pole has no derivative, and is left out.
    """
    order, m, _ = ar.shape
    F, (units, _) = scipy.linalg.matrix_balance(companion(ar), permute=False, separate=True)
    poles, left, right = scipy.linalg.eig(F, left=True)
    overlaps = np.sum(left.conj() * right, axis=0)
    is_usable = (np.abs(overlaps) > _REPEATED) & (np.abs(poles) > _FASTEST_POLE)
    usable: list[int] = np.flatnonzero(is_usable).tolist()

    def derivative(k: int, motion: complex) -> FloatArray:
        # The eigenvector stacks λᵖ⁻¹φ … φ, and (λᵖ − Σ Aᵢ λᵖ⁻ⁱ) φ = 0 must go on holding.
        stack = (right[:, k] * units).reshape(order, m)
        slope = order * stack[0] - np.einsum("l,lij,lj->i", lags_left, ar, stack) / poles[k]
        wide = np.outer(slope * motion, left[:, k].conj() / units / overlaps[k])
        found: FloatArray = wide.real.reshape(m, order, m).transpose(1, 0, 2)
        return found

    lags_left, changes = np.arange(order - 1, -1, -1), {}
    modes = sorted((k for k in usable if poles[k].imag > 0), key=lambda k: abs(np.log(poles[k])))
    for number, k in enumerate(modes, start=1):
        rate = np.log(poles[k])
        cycles = abs(rate) / (2 * np.pi)
        where = f"{cycles / period:.3g} Hz" if period else f"{cycles:.3g} a sample"
        motion = 2 * poles[k] * rate  # twice, for the conjugate moves too
        changes[f"mode {number} frequency ({where})"] = derivative(k, motion)
        changes[f"mode {number} damping ({where})"] = derivative(
            k, motion * 1j * abs(rate) / rate.imag
        )
    real = sorted((k for k in usable if poles[k].imag == 0), key=lambda k: -abs(poles[k]))
    for number, k in enumerate(real, start=1):
        changes[f"pole {number} ({poles[k].real:.3g})"] = derivative(k, 1)
    return changes
