"""The output error of an unknown-input observer."""

import numpy as np
from pydantic import Field

from fdi.contracts import ConfigError, Fault, Matrix, matrix, suggest
from fdi_plugins.numerics.observers.observable_subspace import ObservedPart
from fdi_plugins.numerics.observers.observer import Observer


class UnknownInput(Observer):
    """An observer's output error that chosen disturbances or faults cannot move.

        x′ = A x + B u + E d + w,    y = C x + D u + F d + v,    z = Ω^(−1/2) W (y − ŷ)

    The unknown input d may be any signal that is constant over each sample. The observer follows
    the combinations of states that d cannot reach, and W keeps such combinations of the outputs
    (Massoumnia, 1986). z has unit covariance, but is not white.

    It exists if and only if there are more sensors than the rank of the transfer matrix from d to
    them, and z has a component for each sensor to spare. The textbook conditions, rank(CE) =
    rank(E) and stable invariant zeros, are not needed, because the states that break them are left
    out.
    """

    kind = "unknown_input"
    strict_state = True
    same_in_blocks = True

    class Options(Observer.Options):
        decouple: list[str] = Field(default_factory=list)
        """Names of the faults, inputs or sensors that must not move the residual."""
        directions: Matrix | None = None
        """More to be blind to: each row is what one disturbance adds to the state equation."""

    options: Options

    def observed(self, sensors: list[int]) -> ObservedPart:
        plant, system = self.plant, self.plant.system
        unknown = [self._named(name) for name in self.options.decouple]
        rows = self.options.directions or []
        shape = (len(rows), system.n_states)
        for row in matrix("directions", rows, shape, "directions × states"):
            if not row.any():
                raise ConfigError("a row of zeros is no direction", "directions")
            unknown.append(Fault("", np.zeros(system.n_inputs), row, np.zeros(system.n_outputs)))
        if not unknown:
            raise ConfigError("name a fault, input or sensor, or give `directions`", "decouple")

        part = ObservedPart.of(system, sensors, np.column_stack([*map(self.direction, unknown)]))
        if part.size == 0:
            names = ", ".join(plant.outputs[sensor] for sensor in sensors)
            raise ConfigError(
                "the rank condition fails: there must be more sensors than independent unknown "
                f"inputs, but these can explain any readings of {names}; "
                "add a sensor, or be blind to less",
                "decouple" if self.options.decouple else "directions",
            )
        return part

    def names(self) -> tuple[str, ...]:
        return tuple(f"r{number + 1}" for number in range(self.part.size))

    def _named(self, name: str) -> Fault:
        plant = self.plant
        faults = {fault.name: fault for fault in plant.faults}
        if name in faults:
            return faults[name]
        if name not in plant.signals:
            known = dict.fromkeys([*faults, *plant.signals])
            problem = f"there is no fault or signal {name!r}; {suggest(name, known)}"
            raise ConfigError(problem, "decouple")
        unit, split = np.eye(len(plant.signals))[plant.signals.index(name)], len(plant.inputs)
        return Fault(name, unit[:split], np.zeros(plant.system.n_states), unit[split:])
