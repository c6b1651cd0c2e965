"""The new normal of a residual, learned after each alarm under `after_alarm = "adapt"`.

Each sample is compared with the mean of those before it and scaled for that mean's error
(Hawkins' self-starting residuals), so the result is again white and standard. A mean estimated
once, at the alarm, would be biased by the very noise that raised it.
"""

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.jit import compiled
from fdi.contracts import State

_COUNT, _MEAN, _SQUARES = range(3)


class Adaptation:
    def __init__(self, size: int, learns_spread: bool) -> None:
        self._learns_spread = learns_spread
        self.state = State(active=False, moments=np.zeros((size, 3)))

    def begin(self) -> None:
        self.state.active = True
        self.state.moments[:] = 0

    def apply(self, residuals: FloatArray) -> None:
        if self.state.active:
            _standardise(residuals, self.state.moments, self._learns_spread)


@compiled
def _standardise(residuals: FloatArray, moments: FloatArray, learns_spread: bool) -> None:
    for t in range(len(residuals)):
        for i in range(residuals.shape[1]):
            if np.isnan(residuals[t, i]):
                continue
            count, error = moments[i, _COUNT], residuals[t, i] - moments[i, _MEAN]
            scaled = error * np.sqrt(count / (count + 1))
            if not learns_spread:
                residuals[t, i] = scaled if count > 0 else np.nan
            elif count < 3 or moments[i, _SQUARES] == 0:
                residuals[t, i] = np.nan
            else:  # Wallace's map from Student's t to the normal
                freedom = count - 1
                normal = np.sqrt(freedom * np.log1p(scaled**2 / moments[i, _SQUARES]))
                residuals[t, i] = np.copysign(normal, error) * (8 * freedom + 1) / (8 * freedom + 3)
            moments[i, _COUNT] = count + 1
            moments[i, _MEAN] += error / (count + 1)
            moments[i, _SQUARES] += scaled**2
