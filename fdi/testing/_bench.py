"""A plant, data and partner stages to try a plugin on."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.complete import complete, with_answer, within
from fdi.config.defaults import DEFAULTS
from fdi.config.detector import DetectorConfig, MonitorConfig, Section
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import bare_plant, build_plant
from fdi.config.preprocessors import steps_of
from fdi.contracts import Plant, ResidualGenerator, Rows
from fdi.errors import ConfigError, PluginError
from fdi.registry import Registry, default_registry
from fdi.testing._failure import BreachError

LENGTH, ONSET = 600, 440
_HEALTHY_LENGTH = 1500
_TANKS = {
    "signals": {"inputs": ["pump"], "outputs": ["level1", "level2"], "period": "1s"},
    "model": {
        "A": [[0.9, 0.0], [0.1, 0.9]],
        "B": [[0.1], [0.0]],
        "C": [[1.0, 0.0], [0.0, 1.0]],
        "Q": [[0.01, 0.0], [0.0, 0.01]],
        "R": [[0.04, 0.0], [0.0, 0.04]],
    },
    "faults": [{"name": "bias", "sensor": "level1", "size": 1}],
    "false_alarm_every": 300,
}

_Choice = TypeVar("_Choice")
_Made = TypeVar("_Made")
_Section = TypeVar("_Section", bound=Section)


class Bench:
    def __init__(
        self, plugin: type[Any], options: Mapping[str, Any] | None, config: ConfigSource | None
    ) -> None:
        self.plugin, self.registry = plugin, _RegistryWith(plugin)
        self.is_default = config is None
        self.draft = read_config(_TANKS if config is None else config)
        naming = [m for m in self.draft.monitors if self._section_in(m)]
        self.monitor = next(iter([*naming, *self.draft.monitors]), None)
        own = self._section_in(self.draft if plugin.role == "model" else self.monitor)
        if plugin.role == "preprocessor":
            own = next((s for _, s in steps_of(self.draft) if s.kind == plugin.kind), None)
        if own is None or self.is_default:
            own = Section(kind=plugin.kind)
        self.section = Section.parse({**own.options, **(options or {}), "kind": plugin.kind})

    @cached_property
    def config(self) -> DetectorConfig:
        """The completed config, with its model learned."""
        return self.settled(self.draft)

    @cached_property
    def plant(self) -> Plant:
        return build_plant(self.config, self.registry)

    @cached_property
    def healthy(self) -> FloatArray:
        return record(self.plant, _HEALTHY_LENGTH, seed=0)

    def faulty(self, seed: int = 1) -> FloatArray:
        """Rows of inputs and outputs. The first output jumps at `ONSET`."""
        values, first = record(self.plant, LENGTH, seed), len(self.plant.inputs)
        values[ONSET:, first] += 4 * values[:, first].std()
        return values

    def settled(self, draft: DetectorConfig) -> DetectorConfig:
        config = complete(draft.model_copy(update={"monitors": ()}), self.registry)
        if config.model is None:
            return config
        plant, section = bare_plant(config), config.model
        plugin, healthy = self.registry.find("model", section.kind), record(plant, _HEALTHY_LENGTH)
        with within("model"):
            for step in ("choose", "learn"):
                model = plugin(plugin.Options.parse(section.options), plant)
                found = getattr(model, step)(healthy.copy())
                section = _taught(section, plugin, step, found)
        return config.model_copy(update={"model": section})

    def maker(
        self, role: str, section: Section, healthy: FloatArray | Rows, *context: object
    ) -> Callable[[], Any]:
        """What makes a stage, not yet started, with the options that it learns from `healthy`."""
        plugin = self.registry.find(role, section.kind)
        lesson = healthy if isinstance(healthy, Rows) else healthy.copy()
        found = plugin(plugin.Options.parse(section.options), *context).learn(lesson)
        # Dumped and parsed again, as the engine does.
        learned = _taught(section, plugin, "learn", found)
        return lambda: plugin(plugin.Options.parse(learned.options), *context)

    def generator_maker(self, section: Section) -> Callable[[], ResidualGenerator]:
        return self.maker("residual", section, self.healthy, self.plant)

    def generators(self) -> list[Section]:
        """The monitor's own generator, or else one for each sort of residual."""
        if self.monitor is not None and self.monitor.residual is not None:
            return [self.monitor.residual]
        model, outputs = self.plant.model, list(self.plant.outputs)
        noisier = {"R": np.eye(len(outputs)) * self.healthy[:, -len(outputs) :].var(axis=0) * 4}
        sections = (
            model.default_residual if model else DEFAULTS["residual"],
            {"kind": "likelihood_ratio", "alternative": noisier},
            "multiple_model",
            {"kind": "redundancy", "groups": [outputs]},
            "local_score",
        )
        return [Section.model_validate(section) for section in sections]

    def _section_in(self, owner: DetectorConfig | MonitorConfig | None) -> Section | None:
        holder = getattr(owner, "decision", None) if self.plugin.role == "threshold" else owner
        section = getattr(holder, self.plugin.role, None)
        is_own = isinstance(section, Section) and section.kind == self.plugin.kind
        return section if is_own else None


def _taught(section: _Section, plugin: type[Any], method: str, found: object) -> _Section:
    try:
        return with_answer(section, plugin, method, found)
    except PluginError as error:
        advice = "give each thing that it learns a field in `Options`, and return them by name"
        raise BreachError("learn", str(error), advice) from None


def first_accepted(attempt: Callable[[_Choice], _Made], choices: Iterable[_Choice]) -> _Made:
    """The result for the first choice that is not refused. If all are, the first refusal."""
    refusals = []
    for choice in choices:
        try:
            return attempt(choice)
        except ConfigError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def record(plant: Plant, length: int, seed: int = 0) -> FloatArray:
    """Healthy rows from the plant's model or, if it has none, mildly correlated noise."""
    rng, model = np.random.default_rng(seed), plant.model
    if model is None:
        noise = rng.standard_normal((length + 1, len(plant.signals)))
        return 0.8 * noise[1:] + 0.6 * noise[:-1]
    usual = model.usual_inputs()
    wobble = 0.05 * np.where(usual == 0, 10.0, usual)
    inputs = usual + wobble * rng.standard_normal((length, len(usual)))
    return np.hstack([inputs, model.simulate(inputs.copy(), [], model.first_state(), rng)[0]])


def with_holes(values: FloatArray) -> FloatArray:
    """A copy that lacks its first rows, odd cells, a stretch of all signals and one of the last."""
    holed = values.copy()
    holed[:200][np.random.default_rng(0).random(holed[:200].shape) < 0.05] = np.nan
    holed[:2] = holed[100:120] = holed[140:180, -1] = np.nan
    return holed


class _RegistryWith(Registry):
    """The usual plugins, and the one on trial in place of any with its name."""

    def __init__(self, plugin: type[Any]) -> None:
        super().__init__(only=())
        self._plugin = plugin

    def find(self, role: str, kind: str) -> type[Any]:
        is_own = (role, kind) == (self._plugin.role, self._plugin.kind)
        return self._plugin if is_own else default_registry().find(role, kind)
