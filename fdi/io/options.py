"""What a reader goes by: the options that were given, and what it knows of the detector."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from fdi._util import durations
from fdi._util.names import spelling
from fdi.config.reading import AS_WRITTEN, ReadOptions
from fdi.io.layout.matching import Matcher

if TYPE_CHECKING:
    from fdi.config.detector import DetectorConfig

NO_COLUMN = "none"
# These say what readings mean. The others say how one export was written, and the next may differ.
_ALWAYS_KEPT = ("timezone", "good_quality", "period", "max_hold")


class Rules(ReadOptions):
    """An option that is given is obeyed. One that is only `kept` yields to what the data show."""

    kept: ReadOptions = ReadOptions()
    expected: tuple[str, ...] = ()
    """The detector's signals."""
    commands: tuple[str, ...] | None = None
    """Those of them that may rest for any time, such as its inputs. None with no detector."""
    by: str | None = None
    by_level: int | None = None
    """The column or field that names each reading's asset, or else that level of its topic."""

    @classmethod
    def of(
        cls,
        options: Mapping[str, object],
        config: "DetectorConfig | None" = None,
        inputs: tuple[str, ...] = (),
    ) -> Self:
        given = ReadOptions.checked(options)
        if config is None:
            return cls(**dict(given))
        kept, signals = config.reading or ReadOptions(), config.signals
        merged = {name: getattr(given, name) or getattr(kept, name) for name in _ALWAYS_KEPT}
        merged["missing"] = tuple(dict.fromkeys(kept.missing + given.missing))
        merged["signals"] = (kept.signals or {}) | (given.signals or {}) or None
        return cls(
            **dict(given) | merged,
            kept=kept,
            expected=signals.columns if signals.outputs else (),
            commands=(*inputs, *(name for name in signals.columns if name not in signals.outputs)),
        )

    @property
    def zone(self) -> str | None:
        return None if self.timezone == AS_WRITTEN else self.timezone

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.expected, self.signals or {})

    def wants(self, name: str) -> bool:
        return not self.expected or self.matcher.match(name) is not None

    def is_paced(self, name: str) -> bool:
        """Whether a tag that has been read at a steady pace can be expected to go on so."""
        return self.commands is not None and spelling(name) not in map(spelling, self.commands)

    def either(self, option: str) -> Any:
        """As given, or else as kept."""
        given = getattr(self, option)
        return getattr(self.kept, option) if given is None else given


def in_nanoseconds(duration: str | float) -> int:
    return max(round(durations.seconds(duration) * 10**9), 1)


def flag(option: str, value: object = None) -> str:
    """Both spellings of an option, for a message.

    >>> flag("day_first"), flag("header", 0)
    ('--day-first (day_first= in Python)', '--header 0 (header=0 in Python)')
    """
    dashed = "--" + option.replace("_", "-")
    if value is None:
        return f"{dashed} ({option}= in Python)"
    return f"{dashed} {value} ({option}={value!r} in Python)"
