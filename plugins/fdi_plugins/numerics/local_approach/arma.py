"""Vector AR and scalar ARMA models: their identification, and the Fisher information."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from fdi.contracts import DataError, FloatArray, StateSpace, spectral_radius
from fdi_plugins.numerics.local_approach.base import MOST_COMPONENTS, lagged, standardise

_HIGHEST_ORDER = 20
_ROWS_PER_COEFFICIENT = 5


@dataclass(frozen=True, eq=False)
class Arma:
    """y − y0 = Σ Aᵢ (y(t−i) − y0) + e + Σ Mⱼ e(t−j), where e has covariance R."""

    A: FloatArray
    M: FloatArray
    R: FloatArray
    y0: FloatArray

    def system(self) -> StateSpace:
        """The innovations form, with no inputs."""
        m, lags = len(self.R), max(len(self.A), len(self.M))
        ar = np.zeros((lags * m, m))
        ar[: len(self.A) * m] = self.A.reshape(-1, m)
        gain = ar.copy()
        gain[: len(self.M), 0] += self.M
        C = np.eye(m, lags * m)
        return StateSpace(
            A=ar @ C + np.eye(lags * m, k=m),
            B=np.zeros((lags * m, 0)),
            C=C,
            D=np.zeros((m, 0)),
            Q=gain @ self.R @ gain.T,
            R=self.R,
            S=gain @ self.R,
            u0=np.zeros(0),
            y0=self.y0,
            x0=np.zeros(lags * m),
        )

    def gradient_filter(self) -> tuple[FloatArray, FloatArray]:
        """F and G in ψ′ = F ψ + G e, where ψ is the prediction's gradient in the coefficients.

        It holds the latest values of e / A(q), and then those of e / M(q).
        """
        m = len(self.R)
        parts = [companion(lags) for lags in (self.A, -self.M[:, None, None]) if len(lags)]
        return scipy.linalg.block_diag(*parts), np.vstack([np.eye(len(F), m) for F in parts])

    def gradient_covariance(self) -> FloatArray:
        """Γ = E[ψ ψ′]. The Fisher information is R⁻¹ ⊗ Γ."""
        F, G = self.gradient_filter()
        units = G @ np.sqrt(np.diag(self.R))
        units = np.resize(units[: len(self.R)], len(F))
        F, G = F * units / units[:, None], G / units[:, None]
        found: FloatArray = scipy.linalg.solve_discrete_lyapunov(F, G @ self.R @ G.T)
        return (found + found.T) / 2 * np.outer(units, units)


def companion(lags: FloatArray) -> FloatArray:
    m = lags.shape[1]
    transition = np.eye(len(lags) * m, k=-m)
    transition[:m] = np.hstack(list(lags))
    return transition


def fit_arma(outputs: FloatArray, order: int | None, ma_order: int) -> dict[str, Any]:
    """The options A, M, R and y0. No order: Schwarz's criterion, or with an MA part, its order."""
    series, mean, std = standardise(outputs)
    if ma_order:
        A, M, R = _maximum_likelihood(series[:, 0], ma_order if order is None else order, ma_order)
    else:
        (A, R), M = _least_squares(series, order or _best_order(series)), np.zeros(0)
    if len(A) and spectral_radius(companion(A)) >= 1:
        raise DataError("the healthy outputs drift or grow, so no stable AR model fits them")
    return {"A": A * (std[:, None] / std), "M": M, "R": R * np.outer(std, std), "y0": mean}


def _best_order(series: FloatArray) -> int:
    m = series.shape[1]
    highest = max(min(_HIGHEST_ORDER, MOST_COMPONENTS // m**2), 1)
    rows = lagged(series, list(range(highest + 1)))
    while highest > 1 and len(rows) < 2 * _ROWS_PER_COEFFICIENT * highest * m:
        highest -= 1
        rows = lagged(series, list(range(highest + 1)))
    if highest == 1:
        return 1
    n = len(rows)
    # One QR, with the present last, holds the unexplained part for every order.
    unexplained = np.linalg.qr(np.roll(rows, -1, axis=1).reshape(n, -1)).R[:, -m:]
    scores = [
        np.linalg.slogdet(unexplained[p * m :].T @ unexplained[p * m :])[1]
        + np.log(n) * p * m * m / n
        for p in range(1, highest + 1)
    ]
    return int(np.argmin(scores)) + 1


def _least_squares(series: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    # statsmodels' VAR takes no gaps, and `fit` cuts one out of every fold.
    rows, m = lagged(series, list(range(order + 1))), series.shape[1]
    _require(len(rows), order * m)
    now, past = rows[:, 0], rows[:, 1:].reshape(len(rows), -1)
    weights = np.linalg.lstsq(past, now)[0].astype(float)
    errors = now - past @ weights
    R = errors.T @ errors / (len(rows) - order * m)
    if np.linalg.eigvalsh(R)[0] < 1e-12:
        raise DataError("an output follows exactly from the others or its past; leave it out")
    return weights.reshape(order, m, m).transpose(0, 2, 1), R


def _maximum_likelihood(
    series: FloatArray, order: int, ma_order: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    from statsmodels.tsa.arima.model import ARIMA

    _require(int(np.sum(~np.isnan(series))), order + ma_order)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*starting")
        model = ARIMA(series, order=(order, 0, ma_order), trend="n", concentrate_scale=True)
        found = model.fit(cov_type="none")
    return found.arparams.reshape(order, 1, 1), found.maparams, np.array([[found.scale]])


def _require(rows: int, coefficients: int) -> None:
    if rows < (fewest := _ROWS_PER_COEFFICIENT * coefficients):
        raise DataError(f"this order needs {fewest} complete healthy rows, but there are {rows}")
