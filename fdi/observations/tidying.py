"""Two habits of plant data that `fit` can learn to live with: lone spikes, and sparse inputs."""

import numpy as np

from fdi._util.arrays import FloatArray
from fdi._util.jit import compiled
from fdi.config.detector import SignalsConfig
from fdi.contracts import State
from fdi.errors import ConfigError, suggest

_LAST, _IS_IN_DOUBT = range(2)


class Tidier:
    def __init__(self, signals: SignalsConfig) -> None:
        names, spikes, held = (
            signals.inputs + signals.outputs,
            signals.spikes or {},
            signals.hold or (),
        )
        for key, listed, known in (("spikes", spikes, names), ("hold", held, signals.inputs)):
            for name in set(listed) - set(known):
                raise ConfigError(f"cannot name {name!r}; {suggest(name, known)}", f"signals.{key}")
        self._jumps = np.array([spikes.get(name, np.inf) for name in names])
        self._holds = np.array([float(name in held) for name in names])
        self.state = State(signals=np.tile([np.nan, 0.0], (len(names), 1)))

    def tidy(self, values: FloatArray) -> None:
        """In place. A jump is missing until the next reading bears it out."""
        _tidy(values, self._jumps, self._holds, self.state.signals)


@compiled
def _tidy(values: FloatArray, jumps: FloatArray, holds: FloatArray, memory: FloatArray) -> None:
    for t in range(len(values)):
        for i in range(len(jumps)):
            if not np.isnan(values[t, i]):
                is_jump = abs(values[t, i] - memory[i, _LAST]) > jumps[i]
                if is_jump and not memory[i, _IS_IN_DOUBT]:
                    values[t, i], memory[i, _IS_IN_DOUBT] = np.nan, 1.0
                else:
                    memory[i, _LAST], memory[i, _IS_IN_DOUBT] = values[t, i], 0.0
            if holds[i]:
                values[t, i] = memory[i, _LAST]
