"""The few combinations of the past that predict the future: canonical variate analysis.

Given a long ARX model, block i of its predictor's state is what the past before t contributes to
y(t + i). The future, less the part that later signals explain, is that state plus white noise of
covariance R. So its canonical variates with the past are the principal components of the state
whitened by R. The predictor of the whole state is a shift, and any orthogonal projection of a
shift has its poles inside the unit circle.
"""

from typing import NamedTuple

import numpy as np

from fdi.contracts import FloatArray
from fdi_plugins.numerics.identification.arx import held

_ROWS_PER_CHUNK = 8192


class InnovationForm(NamedTuple):
    """x′ = A x + B u + K e, y = C x + D u + e, with R the covariance of e."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    K: FloatArray
    R: FloatArray


class CanonicalStates:
    def __init__(self, lags: FloatArray, R: FloatArray, values: FloatArray) -> None:
        """`lags` is lags × outputs × signals, from lag 0, and `values` the centred record."""
        horizon, m, width = len(lags) - 1, len(R), values.shape[1]
        self._R, self._root, self._D = R, np.linalg.cholesky(R), lags[0, :, : width - m]
        self._gain = (np.linalg.inv(self._root) @ lags[1:]).reshape(-1, width)
        from_past = np.hstack(
            [np.pad(self._gain[lag * m :], ((0, lag * m), (0, 0))) for lag in range(horizon)]
        )
        filled = np.column_stack([held(column) for column in values.T])
        has_data = np.asarray(~np.isnan(values).all(axis=1))
        rows = horizon + np.flatnonzero(has_data[horizon:] & has_data[:-horizon])
        moments = np.zeros((horizon * m, horizon * m))
        for chunk in np.array_split(rows, len(rows) // _ROWS_PER_CHUNK + 1):
            states = np.hstack([filled[chunk - 1 - lag] for lag in range(horizon)]) @ from_past.T
            moments += states.T @ states / max(len(rows), 1)
        strengths, directions = np.linalg.eigh(moments)
        self._strengths, self._directions = np.maximum(strengths[::-1], 0), directions[:, ::-1]

    def model(self, order: int) -> InnovationForm:
        """The model on the first `order` variates. What the others predicted counts as noise."""
        (m, k), kept = self._D.shape, self._directions[:, :order]
        predictor, gain = kept[:-m].T @ kept[m:], kept.T @ self._gain
        C, K = self._root @ kept[:m], gain[:, k:]
        lost = self._root @ self._directions[:m, order:] * np.sqrt(self._strengths[order:])
        B = gain[:, :k] + K @ self._D
        return InnovationForm(predictor + K @ C, B, C, self._D, K, self._R + lost @ lost.T)
