"""The AR part of a vector ARMA process: its poles and mode shapes, whatever excites them."""

import numpy as np
import scipy.linalg
from scipy.special import chdtri

from fdi.contracts import ConfigError, DataError, FloatArray, StateSpace, spectral_radius, warn
from fdi_plugins.numerics.local_approach.base import (
    MOST_COMPONENTS,
    lagged,
    long_run_covariance,
    standardise,
    whitener,
)

_HIGHEST_ORDER = 16
_SPARE_INSTRUMENTS = 2


def ar_part(
    F: FloatArray, C: FloatArray, order: int | None = None, near: FloatArray | None = None
) -> FloatArray:
    """A₁ … Aₚ with C Fᵖ = Σ Aᵢ C Fᵖ⁻ⁱ, where F is the transition. No order: the lowest.

    Where several fit, it is the one nearest to `near`. So a change of a physical parameter moves
    a nominal `ar` by ar_part(F + δF, C, len(ar), ar) − ar_part(F, C, len(ar), ar).
    """
    F, (scales, _) = scipy.linalg.matrix_balance(F, permute=False, separate=True)
    C = C * scales
    m, units = len(C), np.linalg.norm(C, axis=1)
    units = np.where(units > 0, units, 1.0)
    ratios = units[:, None] / units
    powers = [C / units[:, None]]
    for p in range(1, (order or len(F)) + 1):
        past = np.vstack(powers[::-1])
        powers.append(powers[-1] @ F)
        if order not in (None, p):
            continue
        sizes = np.maximum(np.linalg.norm(past, axis=0), np.linalg.norm(powers[-1], axis=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        past, wanted = past / sizes, powers[-1] / sizes
        start = np.zeros((m, p * m)) if near is None else np.hstack(list(near / ratios))
        wide = start + (wanted - start @ past) @ np.linalg.pinv(past, 1e-11)
        if np.abs(wide @ past - wanted).max() < 1e-8:
            found: FloatArray = wide.reshape(m, p, m).transpose(1, 0, 2) * ratios
            return found
    raise ConfigError("is too low for these outputs to reveal the model's state", "order")


def best_predictor(system: StateSpace, order: int) -> FloatArray:
    """The A₁ … Aₚ that least squares would find in endless outputs (Yule and Walker)."""
    F, C, m = system.A, system.C, len(system.C)
    if spectral_radius(F) >= 1:
        raise ConfigError("must be stable, for its outputs to have an AR model")
    states = scipy.linalg.solve_discrete_lyapunov(F, system.Q)
    lags, ahead = [C @ states @ C.T + system.R], F @ states @ C.T + system.S
    for _ in range(order):
        lags.append(C @ ahead)
        ahead = F @ ahead
    past = np.block(
        [[lags[j - i] if j >= i else lags[i - j].T for j in range(order)] for i in range(order)]
    )
    whiten = whitener(past)
    wide: FloatArray = np.hstack(lags[1:]) @ whiten.T @ whiten
    return wide.reshape(m, order, m).transpose(1, 0, 2)


def fit_ar_part(
    outputs: FloatArray, order: int | None, excitation_memory: int
) -> tuple[FloatArray, FloatArray]:
    """A₁ … Aₚ by instrumental variables, and the outputs' means.

    No order: the lowest that Hansen's test of the spare instruments accepts.
    """
    series, mean, std = standardise(outputs)
    highest = min(_HIGHEST_ORDER, max(MOST_COMPONENTS // len(mean) ** 2, 1))
    fits = []
    for p in [order] if order else range(1, highest + 1):
        if (fit := _fit(series, p, p + 1 + excitation_memory)) is None:
            break
        fits.append(fit)
        if fit[0] <= 1:
            break
    if not fits:
        raise DataError("there are too few complete healthy rows to learn the AR part")
    misfit, ar = min(fits, key=lambda fit: fit[0])
    if misfit > 1:
        warn(
            "instrumental: the AR part leaves some of the healthy dynamics unexplained; "
            "try more data, a higher order or a longer excitation_memory"
        )
    return ar * (std[:, None] / std), mean


def _fit(series: FloatArray, p: int, delay: int) -> tuple[float, FloatArray] | None:
    """Hansen's J over its one-in-10,000 level, and the two-step estimate. None: too few rows."""
    m, count, span = series.shape[1], p + _SPARE_INSTRUMENTS, 2 * delay
    rows = lagged(series, [*range(p + 1), *range(delay, delay + count)])
    n = len(rows)
    if n < 2 * span * count * m * m:
        return None
    now, past = rows[:, 0], rows[:, 1 : p + 1].reshape(n, -1)
    instruments = rows[:, p + 1 :].reshape(n, -1)
    instruments = instruments @ whitener(instruments.T @ instruments).T
    on_now, on_past = instruments.T @ now, instruments.T @ past
    moving_average = now - past @ np.linalg.lstsq(on_past, on_now)[0]
    terms = (moving_average[:, :, None] * instruments[:, None, :]).reshape(n, -1)
    weight = whitener(n * long_run_covariance(terms, span))
    slopes, target = weight @ np.kron(np.eye(m), on_past), weight @ on_now.T.ravel()
    estimate = np.linalg.lstsq(slopes, target)[0].astype(float)
    misfit = np.sum((target - slopes @ estimate) ** 2) / chdtri(_SPARE_INSTRUMENTS * m * m, 1e-4)
    return float(misfit), estimate.reshape(m, p, m).transpose(1, 0, 2)
