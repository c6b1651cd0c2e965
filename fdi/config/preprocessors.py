"""A config's preprocessors in order, whether it lists them or writes their shorthand keys."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from fdi.config.defaults import DEFAULTS
from fdi.config.detector import DetectorConfig, Section
from fdi.errors import ConfigError

SHORTHANDS: dict[str, str] = DEFAULTS["shorthands"]


class Step(NamedTuple):
    """A preprocessor with all its options, and the config's key that holds them."""

    key: str
    section: Section

    @property
    def is_idle(self) -> bool:
        return self.section.kind in SHORTHANDS and not self.section.options["signals"]


def steps_of(config: DetectorConfig) -> list[Step]:
    implied = [Section(kind=kind) for kind in SHORTHANDS]
    steps = (step_for(config, s) for s in interleaved(config.preprocessors, implied))
    return [step for step in steps if not step.is_idle]


def step_for(config: DetectorConfig, section: Section) -> Step:
    place = next((n for n, listed in enumerate(config.preprocessors) if listed is section), None)
    key, shorthand = f"preprocessors[{place}]", SHORTHANDS.get(section.kind)
    if shorthand is None:
        return Step(key, section)
    value = getattr(config.signals, shorthand)
    if section.options.get("signals") is None:
        if sum(listed.kind == section.kind for listed in config.preprocessors) > 1:
            raise ConfigError("is required where a kind is listed twice", f"{key}.signals")
        return Step(f"signals.{shorthand}", section.model_copy(update={"signals": value}))
    if value is not None:
        raise ConfigError(f"says the same as signals.{shorthand}; keep one", f"{key}.signals")
    return Step(key, section)


def with_step(config: DetectorConfig, number: int, learned: Section) -> DetectorConfig:
    """The config with a listed preprocessor's learned options, in its shorthand key if any."""
    sections, shorthand = list(config.preprocessors), SHORTHANDS.get(learned.kind)
    if shorthand is None or sections[number].options.get("signals") is not None:
        sections[number] = learned
        return config.model_copy(update={"preprocessors": tuple(sections)})
    if getattr(config.signals, shorthand) is not None:
        return config
    found: dict[str, Any] = {shorthand: learned.options.get("signals") or None}
    return config.model_copy(update={"signals": config.signals.parse(dict(config.signals) | found)})


def interleaved(listed: Iterable[Section], usual: Iterable[Section]) -> list[Section]:
    """The listed sections, and each usual one that they lack, right after the one it follows."""
    sections, place = list(listed), 0
    for section in usual:
        kinds = [other.kind for other in sections]
        if section.kind in kinds:
            place = kinds.index(section.kind)
        else:
            sections.insert(place, section)
        place += 1
    return sections
