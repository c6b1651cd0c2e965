"""How an input typically moves, for the simulations that are given no inputs."""

from dataclasses import dataclass

import numpy as np

from fdi._util.arrays import FloatArray

_LEVELS = 4096


@dataclass(frozen=True, eq=False)
class Moves:
    """It keeps each of the `levels` for `hold` samples in turn, and then begins again."""

    levels: FloatArray
    hold: float = 1.0
    lead: float = 0.0

    @classmethod
    def at_random(cls, mean: float, std: float, hold: float, number: int) -> "Moves":
        """Inputs of different `number` are independent, and do not step at the same moments."""
        rng = np.random.default_rng(number)
        return cls(mean + std * rng.standard_normal(_LEVELS), hold, rng.random())

    def at(self, rows: FloatArray) -> FloatArray:
        turns = (rows / self.hold + self.lead).astype(np.int64)
        return np.asarray(self.levels[turns % len(self.levels)])
