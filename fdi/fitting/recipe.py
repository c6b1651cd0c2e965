"""Filling in from the default recipe what a user's config leaves out."""

import json
from collections.abc import Sequence

from fdi.config.complete import complete, plugin_of
from fdi.config.defaults import default_recipe
from fdi.config.detector import DetectorConfig, Section
from fdi.config.plant import bare_plant
from fdi.config.preprocessors import interleaved, steps_of
from fdi.contracts.preprocessor import has_undo
from fdi.errors import ConfigError
from fdi.monitors.builder import Blueprint
from fdi.registry import Registry
from fdi.thresholds.resolve import is_automatic


def with_recipe(
    draft: DetectorConfig, switches: Sequence[str], registry: Registry
) -> tuple[DetectorConfig, list[str]]:
    """The completed config, and those of the on/off outputs that it takes as inputs."""
    recipe = default_recipe()
    draft = draft.model_copy(update={"monitors": draft.monitors or recipe.monitors})
    if draft.model is None and _needs_a_model(draft, registry):
        draft = draft.model_copy(update={"model": recipe.model})
    draft = complete(draft, registry)

    # The user's own equations and thresholds were meant for the readings as they come, so the
    # recipe adds nothing that would void them. A step that the user lists is always taken.
    has_equations = _has_equations(draft, registry)
    has_thresholds = not any(map(is_automatic, draft.monitors))

    def suits(section: Section) -> bool:
        plugin = registry.find("preprocessor", section.kind)
        return not (
            (has_equations and (has_undo(plugin) or plugin.is_for_learned_models))
            or (has_thresholds and plugin.hides_outliers)
        )

    given = {step.section.kind for step in steps_of(draft)}
    usual = [s for s in recipe.preprocessors if s.kind in given or suits(s)]
    signals, moved = draft.signals, []
    if draft.fit.switches_as_inputs and draft.model and not (has_equations or has_thresholds):
        text = json.dumps(draft.model_dump(exclude={"signals": {"outputs"}}), default=str)
        moved = [name for name in switches if json.dumps(name) not in text]
    if not 0 < len(moved) < len(signals.outputs):
        moved = []
    outputs = tuple(name for name in signals.outputs if name not in moved)
    changes = {
        "signals": signals.model_copy(
            update={"inputs": (*signals.inputs, *moved), "outputs": outputs}
        ),
        "preprocessors": tuple(interleaved(draft.preprocessors, usual)),
    }
    return complete(draft.model_copy(update=changes), registry), moved


def _has_equations(config: DetectorConfig, registry: Registry) -> bool:
    sections = [("model", config.model), *(("residual", m.residual) for m in config.monitors)]
    found = (plugin_of(role, section, registry) for role, section in sections if section)
    return any(plugin.states_equations(options) for plugin, options in found)


def _needs_a_model(draft: DetectorConfig, registry: Registry) -> bool:
    if any(monitor.residual is None for monitor in draft.monitors):
        return True
    config = complete(draft, registry)
    for monitor in config.monitors:
        try:
            Blueprint(monitor, bare_plant(config), registry).generator()
        except ConfigError as error:
            if error.key == "model":
                return True
    return False
