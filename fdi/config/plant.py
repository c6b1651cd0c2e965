"""From a completed config to the plant that its stages are given."""

from dataclasses import replace

import numpy as np

from fdi._util.arrays import FloatArray, vector
from fdi.config.complete import plugin_of, within
from fdi.config.detector import DetectorConfig, FaultConfig, TypicalInput
from fdi.contracts import Fault, Model, Plant
from fdi.errors import ConfigError, suggest
from fdi.models.moves import Moves
from fdi.registry import Registry

_USUAL_HOLD = 50.0
_LONGEST_PERIOD = 1e100


def bare_plant(config: DetectorConfig) -> Plant:
    """The signals alone, as a model is given them."""
    if (config.signals.seconds or 0) > _LONGEST_PERIOD:
        raise ConfigError("is too long to count in nanoseconds", "signals.period")
    return Plant(config.signals.inputs, config.signals.outputs, config.signals.seconds)


def build_plant(config: DetectorConfig, registry: Registry) -> Plant:
    plant, n_states = bare_plant(config), 0
    if config.model is not None:
        with within("model"):
            plugin, options = plugin_of("model", config.model, registry)
            model: Model = plugin(options, plant)
            n_states = len(model.first_state())
        plant = plant.with_model(model)

    faults = []
    for number, fault in enumerate(config.faults or _default_faults(plant)):
        with within(f"faults[{number}]"):
            faults.append(_build_fault(fault, plant, n_states))
    moves = {}
    for name, typical in (config.typical_inputs or {}).items():
        with within(f"typical_inputs.{name}"):
            moves[name] = _build_moves(typical, name, plant)
    return replace(plant, faults=tuple(faults), faults_are_listed=bool(config.faults), moves=moves)


def _build_moves(typical: TypicalInput, name: str, plant: Plant) -> Moves:
    number = int(_unit("", name, plant.inputs, "an input").argmax())
    hold = None if typical.hold is None else plant.samples(typical.hold, "hold")
    if typical.std is None:
        return Moves(np.array(typical.values), hold or 1.0)
    mean = plant.typical_inputs(1)[0, number] if typical.mean is None else typical.mean
    return Moves.at_random(mean, typical.std, hold or _USUAL_HOLD, number)


def _default_faults(plant: Plant) -> list[FaultConfig]:
    sensors = [FaultConfig(name=name, sensor=name) for name in plant.outputs]
    actuators = [FaultConfig(name=name, actuator=name) for name in plant.inputs]
    drifting = plant.model.drifting_outputs() if plant.model else ()
    drifts = [FaultConfig(name=f"{name} drift", sensor=name, profile="ramp") for name in drifting]
    return sensors + actuators + drifts


def _build_fault(config: FaultConfig, plant: Plant, n_states: int) -> Fault:
    on_state = np.zeros(n_states)
    if config.state is not None:
        if plant.model is None:
            raise ConfigError("needs a model to act on", "state")
        on_state = plant.model.state_direction(config.state)
    on_input = _unit("actuator", config.actuator, plant.inputs, "an input")
    on_output = vector("output", config.output, len(plant.outputs), "output")
    on_output += _unit("sensor", config.sensor, plant.outputs, "an output")
    if not (on_input.any() or on_state.any() or on_output.any()):
        raise ConfigError("its vectors are all zero, so it changes nothing")
    is_on_a_signal = config.sensor is not None or config.actuator is not None
    size = config.size if config.size is not None or is_on_a_signal else 1.0
    period = None if config.period is None else plant.samples(config.period, "period")
    if period is not None and period <= 2:
        raise ConfigError(f"is {period:g} samples; it must be more than 2 to be seen", "period")
    return Fault(str(config.name), on_input, on_state, on_output, config.profile, size, period)


def _unit(key: str, name: str | None, names: tuple[str, ...], what: str) -> FloatArray:
    if name is not None and name not in names:
        raise ConfigError(f"{name!r} is not {what}; {suggest(name, names)}", key)
    return np.array([candidate == name for candidate in names], dtype=float)
