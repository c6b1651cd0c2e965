"""The contract of a model, and the description of the plant that every stage is given."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fdi._util import durations
from fdi._util.arrays import FloatArray, Vector, vector
from fdi.contracts.plugin import Plugin
from fdi.errors import ConfigError, suggest
from fdi.models.faults import Fault
from fdi.models.moves import Moves
from fdi.models.state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Plant:
    """A detector's signals, model and faults. A row of values holds the inputs, then the outputs.

    `period` is in seconds. `faults` are the config's or, if `faults_are_listed` is false, a bias
    on each sensor and actuator. `moves` has the config's `typical_inputs`.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    period: float | None = None
    model: "Model | None" = None
    faults: tuple[Fault, ...] = ()
    faults_are_listed: bool = False
    moves: Mapping[str, Moves] = field(default_factory=dict)

    @property
    def signals(self) -> tuple[str, ...]:
        return self.inputs + self.outputs

    @property
    def system(self) -> StateSpace:
        """The linear model, for the stages that cannot work without one."""
        if self.model is None:
            problem = "is missing, and a monitor needs it; write one, or learn one with `fit`"
            raise ConfigError(problem, "model", is_full_key=True)
        return self.model.system

    def fault(self, name: str, key: str = "fault") -> Fault:
        """The fault that the option `key` names."""
        for fault in self.faults:
            if fault.name == name:
                return fault
        known = (fault.name for fault in self.faults)
        raise ConfigError(f"there is no fault {name!r}; {suggest(name, known)}", key)

    def sensor_biases(self) -> list[Fault]:
        """A step of size 1 on each output, whatever faults are listed."""
        no_state = np.zeros(len(self.model.first_state()) if self.model else 0)
        units = zip(self.outputs, np.eye(len(self.outputs)), strict=True)
        return [Fault(name, np.zeros(len(self.inputs)), no_state, unit) for name, unit in units]

    def response(self, fault: Fault, length: int) -> FloatArray:
        """What a fault of size 1 adds to the outputs from its onset on: length × outputs."""
        model, shape = self.model, fault.shape(length)
        if model is None:
            return np.outer(shape, fault.output)
        inputs, start = np.tile(model.usual_inputs(), (length, 1)), model.first_state()
        faulty = model.simulate(inputs, [(fault, shape)], start, None)[0]
        return faulty - model.simulate(inputs, [], start, None)[0]

    def columns(
        self, names: Iterable[str], key: str = "", among: tuple[str, ...] | None = None
    ) -> list[int]:
        """The places in a row of the signals that the option `key` names, all `among` these."""
        known = self.signals if among is None else among
        for name in (names := list(names)):
            if name not in known:
                raise ConfigError(f"cannot name {name!r}; {suggest(name, known)}", key)
        return [self.signals.index(name) for name in names]

    def output_index(self, name: str, key: str) -> int:
        """The place among the outputs of the one that the option `key` names."""
        if name not in self.outputs:
            raise ConfigError(f"{name!r} is not an output; {suggest(name, self.outputs)}", key)
        return self.outputs.index(name)

    def samples(self, length: float | str, key: str) -> float:
        """The option `key` in periods: a duration such as "3min", or a number of samples."""
        if not isinstance(length, str):
            return length
        if self.period is None:
            raise ConfigError(f"{length!r} is a duration, so signals.period must be set", key)
        try:
            return durations.seconds(length) / self.period
        except ValueError as error:
            raise ConfigError(str(error), key) from None

    def typical_inputs(self, length: int, start: int = 0) -> FloatArray:
        """Rows of inputs for a simulation: moving as the config says, or else at rest."""
        rest = self.model.usual_inputs() if self.model else np.zeros(len(self.inputs))
        inputs = np.tile(rest, (length, 1)).astype(float)
        for name, moves in self.moves.items():
            inputs[:, self.inputs.index(name)] = moves.at(np.arange(start, start + length, 1.0))
        return inputs

    def with_model(self, model: "Model") -> "Plant":
        return replace(self, model=model)


class Model(Plugin):
    """How the healthy plant behaves. A linear model need only write `linear`."""

    role = "model"

    default_residual: ClassVar[str] = "kalman"
    """The generator of a monitor that names none."""

    def __init__(self, options: Any, plant: Plant) -> None:
        super().__init__(options)
        self.plant = plant

    @classmethod
    def implied_signals(cls, options: Any) -> dict[str, Any]:
        """What the options say about `inputs`, `outputs` and `period`, if the config does not."""
        return {}

    @classmethod
    def states_equations(cls, options: Any) -> bool:
        """Whether the user wrote its equations, which then hold for the readings as they come."""
        return True

    def linear(self) -> StateSpace:
        """The model as a discrete state space. Raise ConfigError if the options do not fit."""
        problem = f"a monitor needs a linear model, which {self.kind!r} is not"
        raise ConfigError(problem, "model.kind", is_full_key=True)

    @cached_property
    def system(self) -> StateSpace:
        return self.linear()

    def changed(self, changes: Mapping[str, Any], key: str) -> "Model":
        """A model of this kind with some options replaced, as the option `key` asks."""
        try:
            if "system" in changes:
                raise ConfigError("cannot be swapped here; give the matrices that differ", "system")
            options = self.Options.parse(self.options.model_dump(exclude_none=True) | dict(changes))
            model = type(self)(options, self.plant)
            model.first_state()
        except ConfigError as error:
            raise error.under(key) from None
        return model

    def drifting_outputs(self) -> tuple[str, ...]:
        """The outputs whose level wanders when healthy, so that a drift is a fault to look for."""
        return ()

    def remarks(self) -> dict[str, str]:
        """How it treats each signal that it treats specially, for the report of a fit."""
        return {}

    def first_state(self) -> FloatArray:
        """Where a simulation starts. The engine calls it on loading, to check the model."""
        return self.system.x0

    def state_direction(self, given: Vector) -> FloatArray:
        """A fault's `state` in the model's own terms, if it has more states than the user wrote."""
        return vector("state", given, len(self.first_state()), "state")

    def usual_inputs(self) -> FloatArray:
        """The inputs of a simulation that is given none."""
        return self.system.u0

    def simulate(
        self,
        inputs: FloatArray,
        faults: list[tuple[Fault, FloatArray]],
        state: FloatArray,
        rng: np.random.Generator | None,
    ) -> tuple[FloatArray, FloatArray]:
        """The outputs and the next state, given each fault's f(t). No `rng`, no noise."""
        return self.system.simulate(inputs, faults, state, rng)
