"""The output error of a Luenberger observer.

In reduced order the residual is the error in predicting the next readings.

Both observers treat gaps alike. At the start, and from a missing cell on, a Kalman filter with the
same sensors and the same blindness stands in until its error is as small as the observer's.
Components that the data cannot yet determine are NaN. Fault signatures are always the observer's
own, and uneven time steps are rounded to whole periods.

With n states and m sensors, r recent missing cells add r (n + r)(n + m) to a sample's cost, where r
is at most n plus the sample's own. A cell counts until its effect has died out or the observer
takes over, so r is largest with a dead sensor, or a slow plant with little process noise. A sample
costs (n + m)³ at the start, and in the gaps of a plant whose steady Kalman filter cannot be found
accurately.
"""

from typing import Literal

import numpy as np

from fdi.contracts import ConfigError, FloatArray, Matrix, matrix
from fdi_plugins.numerics.observers.observable_subspace import ObservedPart, complement, inverse
from fdi_plugins.numerics.observers.observer import Observer


class Luenberger(Observer):
    """The output error of an observer with a fixed gain, on all the sensors or on some.

        x̂′ = A x̂ + B u + L (y − ŷ),    z = Ω^(−1/2) (y − ŷ)

    Ω is the covariance that the model's noise gives the error, so z has unit covariance, but it is
    not white. With neither `poles` nor `gain`, L is the steady Kalman gain. Only the states that
    the sensors can observe are estimated, so it may need fewer poles than the model has states, and
    in reduced order one fewer again for each independent sensor. See Basseville (1988), sections
    8.1.2 and 8.2.1.
    """

    kind = "luenberger"
    strict_state = True
    same_in_blocks = True

    class Options(Observer.Options):
        order: Literal["full", "reduced"] = "full"
        """`reduced` takes the readings as they are, and estimates only the states left over."""
        gain: Matrix | None = None
        """States × sensors: L, in the model's own time domain, in place of `poles`.

        In reduced order it corrects this sample's estimate, and the rows of measured states
        do not count.
        """

    options: Options

    def observed(self, sensors: list[int]) -> ObservedPart:
        system = self.plant.system
        return ObservedPart.of(system, sensors, np.empty((system.n_outputs + system.n_states, 0)))

    def names(self) -> tuple[str, ...]:
        return tuple(self.plant.outputs[sensor] for sensor in self.sensors)

    def gain(self, A: FloatArray, C: FloatArray, noise: FloatArray) -> FloatArray:
        if self.options.gain is not None:
            return self._given_gain(A)
        if self.options.order == "full":
            return super().gain(A, C, noise)
        # The unmeasured states are seen through what they add to the next readings.
        left, m = complement(C.T), len(C)
        on_state = noise[m:]
        disturbed = np.block(
            [
                [C @ on_state, noise[:m]],
                [left.T @ on_state, np.zeros((left.shape[1], noise.shape[1]))],
            ]
        )
        gain = super().gain(left.T @ A @ left, C @ A @ left, disturbed)
        return A @ (inverse(C) + left @ gain)

    def _given_gain(self, A: FloatArray) -> FloatArray:
        if self.options.poles is not None:
            raise ConfigError("give either poles or a gain, not both", "gain")
        system, part = self.plant.system, self.part
        shape = (system.n_states, len(self.sensors))
        gain = matrix("gain", self.options.gain, shape, "states × sensors")
        to_part = part.from_state
        if self.options.order == "reduced":
            C = system.C[self.sensors]
            gain = gain + np.linalg.pinv(C) @ (np.eye(len(C)) - C @ gain)
            to_part = A @ to_part
        elif system.continuous is not None:  # the error is held between samples, as inputs are
            gain = system.continuous.sample(system.continuous.period)[1] @ gain
        return np.asarray(to_part @ gain * part.units[self.sensors])
