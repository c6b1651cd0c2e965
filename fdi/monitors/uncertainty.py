"""Giving a residual less weight where the preprocessors say that readings are uncertain."""

from functools import cached_property

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.products import row_product
from fdi.contracts import Plant, Residual

_LAGS = 20


class Weighting:
    def __init__(self, plant: Plant, residual: Residual) -> None:
        self._plant, self._residual = plant, residual
        self.is_possible = residual.scale == "standard" and residual.signatures is not None
        """If not, an uncertain reading must be left out."""

    def weights(self, uncertainty: FloatArray) -> FloatArray:
        own = uncertainty[:, int(self._residual.white)]
        return np.asarray(1 / np.sqrt(1 + row_product(own**2, self._reach**2)))

    @cached_property
    def _reach(self) -> FloatArray:
        """Outputs × components: the most that a unit error in each moves each."""
        assert self._residual.signatures is not None
        signatures = self._residual.signatures(self._plant.sensor_biases(), _LAGS)
        return np.asarray(np.abs(signatures).max(axis=1))


def without_uncertain(values: FloatArray, uncertainty: FloatArray) -> FloatArray:
    values = values.copy()
    values[:, -uncertainty.shape[2] :][uncertainty[:, 0] > 0] = np.nan
    return values
