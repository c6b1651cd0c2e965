"""The Kalman filter that stands in for an observer, worked out ahead for rows with no gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdi.contracts import ConfigError, FloatArray, square_root
from fdi_plugins.numerics.observers.excess_steps import NEGLIGIBLE, OLDEST
from fdi_plugins.numerics.observers.gain import steady_kalman

_MOST_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False)
class StandIn:
    """Its covariance falls from the observer's, with the factor `start`, to the steady one.

    `plant` maps (x, signals) to (−innovation, x′). An innovation says nothing once its deviation
    is `widest`, and the observer takes over once the covariance is under `ceiling`.
    """

    plant: FloatArray
    noise: FloatArray
    start: FloatArray
    ceiling: FloatArray
    widest: FloatArray

    @cached_property
    def floor(self) -> FloatArray | None:
        """A factor of the steady covariance, if that can be found accurately."""
        m, n = len(self.widest), len(self.start)
        if not n:
            return self.start
        try:
            steady = steady_kalman(self.plant[m:, :n], self.plant[:m, :n], self.noise).P
        except (ConfigError, np.linalg.LinAlgError):
            return None
        floor = square_factor(steady)
        root, _, following = self._step(floor)
        is_steady = np.abs(following @ following.T - steady).max() < 1e-9
        return floor if is_steady and np.all(np.abs(np.diag(root)) > 1e-6) else None

    @cached_property
    def tables(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """For each row since it stood in, the last for all later ones, as `run_gaps` takes them:

        - the map from (x, signals) to (z, x′), transposed;
        - how far gaps may shrink each entry of z before it says nothing;
        - what scales the room under the ceiling to a unit ball.

        Then the remainder: the rows that join the excess where the tables end too soon.
        """
        assert self.floor is not None
        factors: list[FloatArray] = []
        factor = self.start
        longest = np.clip(_MOST_ENTRIES // self.plant.size, 1, OLDEST)
        while len(remainder := self._over_floor(factor)) and len(factors) < longest:
            factors.append(factor)
            factor = self._step(factor)[2]
        entries = zip(*map(self._entry, [*factors, self.floor]), strict=True)
        maps, vague, margins = map(np.ascontiguousarray, entries)
        return maps, vague, margins, np.ascontiguousarray(remainder)

    def _step(self, factor: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The innovations' Cholesky factor, the gain on z, and the next factor."""
        m, n = len(self.widest), len(factor)
        array = np.hstack([self.plant[:, :n] @ factor, self.noise, np.zeros((m + n, m))])
        lower = np.asarray(np.linalg.qr(array.T, mode="r")).T
        lower = lower * np.where(np.diag(lower) < 0, -1, 1)
        return lower[:m, :m], lower[m:, :m], lower[m:, m:]

    def _entry(self, factor: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        root, gain, _ = self._step(factor)
        z = -np.linalg.solve(root, self.plant[: len(root)])
        step = np.vstack([z, self.plant[len(root) :] + gain @ z])
        room, axes = np.linalg.eigh(self.ceiling - factor @ factor.T)
        return step.T, np.diag(root) / self.widest, axes / np.sqrt(np.maximum(room, NEGLIGIBLE))

    def _over_floor(self, factor: FloatArray) -> FloatArray:
        assert self.floor is not None
        sizes, axes = np.linalg.eigh(factor @ factor.T - self.floor @ self.floor.T)
        return np.asarray((axes * np.sqrt(np.abs(sizes))).T[sizes > NEGLIGIBLE])


def square_factor(covariance: FloatArray) -> FloatArray:
    factor = square_root(covariance)
    return np.ascontiguousarray(np.pad(factor, ((0, 0), (0, len(factor) - factor.shape[1]))))
