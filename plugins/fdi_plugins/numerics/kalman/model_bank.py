"""The models of a bank: written as changes or as faults, or fitted from recordings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from fdi.contracts import (
    ConfigError,
    DataError,
    FloatArray,
    Options,
    Plant,
    Residual,
    State,
    StateSpace,
)
from fdi_plugins.models.arx import Arx
from fdi_plugins.numerics.kalman.imm import InteractingFilters, Mode, SeparateFilters
from fdi_plugins.numerics.kalman.predictive_density import Changes

NOMINAL = "nominal"
_LASTING = ("step", "noise")
_LARGEST_MIXED = 40


class Hypothesis(Options):
    """One way in which the plant may be faulty."""

    name: str | None = Field(None, min_length=1)
    """What diagnoses call it. Left out, its fault's name."""
    changes: Changes | None = None
    """The options of the nominal model that differ, such as { R = [[100]] }."""
    fault: str | None = None
    """A fault of the config that is present: a step or noise."""
    size: float | None = None
    """That fault's size, if not the config's."""
    fitted: dict[str, Any] | None = None
    """The options of an `arx` model of its own. `learn_faults` writes them."""

    @model_validator(mode="after")
    def _is_one_model(self) -> Self:
        if (self.fitted is None) == (self.changes is None and self.fault is None):
            raise ValueError("needs changes, a fault or both; or else fitted")
        if self.fault is None and self.size is not None:
            raise ValueError("has a size, but no fault")
        if not self.label:
            raise ValueError("needs a name")
        return self

    @property
    def label(self) -> str:
        return self.name or self.fault or ""


class BankOptions(Options):
    models: tuple[Hypothesis, ...] = Field((), max_length=200)
    """Each has a `name`, and `changes` to the model, a `fault` (and `size`), or is `fitted`.
    Left out, one for each listed step or noise that has a size."""
    healthy_for: float = Field(10_000, ge=2, le=1e15)
    """The prior's mean number of samples before a fault."""
    faulty_for: float = Field(1000, ge=2, le=1e15)
    """The prior's mean number of samples that a fault lasts."""
    mix: bool | None = None
    """Whether the filters share their estimates. Left out, they do if the models have the same
    state, and at most 40 states and outputs together."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LogOdds(Residual):
    """Each model's posterior odds against the nominal, as log(1 + odds / failing).

    Plain log-odds fall without limit for a rejected model, and calibration would take that for
    noise. `failing` and `recovering` are the prior's chances per sample.
    """

    failing: float
    recovering: float
    sizes: tuple[float | None, ...]
    profiles: tuple[str | None, ...]

    def encode(self, log_odds: FloatArray) -> FloatArray:
        return np.asarray(np.logaddexp(0, log_odds - np.log(self.failing)))

    def decode(self, residuals: FloatArray) -> FloatArray:
        """The log-odds. Resampled residuals may be negative, which counts as rejected."""
        positive = np.maximum(residuals, 1e-100)
        return np.asarray(positive + np.log(-np.expm1(-positive) * self.failing))


class ModelBank:
    """The filters of the nominal model and of each hypothesis, with their memory in `state`."""

    def __init__(self, options: BankOptions, plant: Plant, state: State) -> None:
        hypotheses, nominal = _hypotheses(options, plant), plant.system
        if not hypotheses:
            advice = "write some, list faults with a size, or learn them with `learn_faults`"
            raise ConfigError(f"there are none; {advice}", "models")
        modes, names = [Mode(nominal, np.zeros(nominal.n_states))], [NOMINAL]
        for number, hypothesis in enumerate(hypotheses):
            try:
                if hypothesis.label in names:
                    raise ConfigError(f"{hypothesis.label!r} is taken", "name")
                modes.append(_mode(hypothesis, plant))
            except ConfigError as error:
                raise error.under(f"models[{number}]") from None
            names.append(hypothesis.label)

        leaving = 1 / np.array([options.healthy_for] + [options.faulty_for] * len(hypotheses))
        transition = np.repeat(leaving[:, None] / len(hypotheses), len(modes), axis=1)
        np.fill_diagonal(transition, 1 - leaving)
        kind = InteractingFilters if _mixes(options, modes) else SeparateFilters
        self.filters = kind(modes, transition, state)
        faults = [None if h.fault is None else plant.fault(h.fault) for h in hypotheses]
        self.described = LogOdds(
            tuple(names[1:]),
            scale="log_odds",
            failing=float(leaving[0]),
            recovering=float(transition[1, 0]),
            sizes=tuple(
                (h.size or f.size) if f else None for h, f in zip(hypotheses, faults, strict=True)
            ),
            profiles=tuple(fault.profile if fault else None for fault in faults),
        )


def with_fitted(
    options: BankOptions, plant: Plant, recordings: Mapping[str, FloatArray]
) -> dict[str, Any]:
    """The `models` so far and one for each recording, which replaces any of the same name."""
    models = [each for each in _hypotheses(options, plant) if each.label not in recordings]
    # A tag that only a fault sets moving is that fault's mark, and must keep its level.
    drifting = getattr(plant.model.options, "drifting", None) if plant.model else None
    like_nominal = Arx.Options(drifting=drifting or {})
    for name, values in recordings.items():
        try:
            learned = Arx.Options.parse(Arx(like_nominal, plant).learn(values))
        except DataError as error:
            raise DataError(f"recording {name!r}: {str(error).replace('healthy ', '')}") from None
        models.append(Hypothesis(name=name, fitted=learned.model_dump(exclude_none=True)))
    return {"models": [each.model_dump(exclude_none=True) for each in models]}


def _hypotheses(options: BankOptions, plant: Plant) -> tuple[Hypothesis, ...]:
    sized = (fault for fault in plant.faults if fault.size and fault.profile in _LASTING)
    return options.models or tuple(Hypothesis(fault=fault.name) for fault in sized)


def _mixes(options: BankOptions, modes: list[Mode]) -> bool:
    nominal = modes[0].system
    is_shared = all(mode.system.n_states == nominal.n_states for mode in modes)
    is_shared &= all(each.fitted is None for each in options.models)
    if options.mix and not is_shared:
        raise ConfigError("needs models with one state: none fitted, none of another order", "mix")
    if options.mix is not None:
        return options.mix
    return is_shared and nominal.n_states + nominal.n_outputs <= _LARGEST_MIXED


def _mode(hypothesis: Hypothesis, plant: Plant) -> Mode:
    system = plant.system
    if hypothesis.fitted is not None:
        try:
            system = Arx(Arx.Options.parse(hypothesis.fitted), plant).system
        except ConfigError as error:
            raise error.under("fitted") from None
    elif hypothesis.changes is not None:
        assert plant.model is not None
        system = plant.model.changed(hypothesis.changes, "changes").system
    if hypothesis.fault is None:
        return Mode(system, np.zeros(system.n_states))
    return _with_fault(system, plant, hypothesis.fault, hypothesis.size)


def _with_fault(system: StateSpace, plant: Plant, name: str, size: float | None) -> Mode:
    fault = plant.fault(name)
    size = fault.size if size is None else size
    if not size:
        raise ConfigError(f"{name!r} needs a size other than 0, here or in faults", "size")
    if fault.profile not in _LASTING:
        raise ConfigError(f"must be a step or noise, but {name!r} is {fault.profile!r}", "fault")
    if system.n_states != plant.system.n_states:
        raise ConfigError("cannot be added to a model of another order", "fault")
    on_state, on_output = (size * direction for direction in system.directions(fault))
    if fault.profile == "step":
        return Mode(replace(system, y0=system.y0 + on_output), on_state)
    noisy = replace(
        system,
        Q=system.Q + np.outer(on_state, on_state),
        R=system.R + np.outer(on_output, on_output),
        S=system.S + np.outer(on_state, on_output),
    )
    return Mode(noisy, np.zeros(system.n_states))
