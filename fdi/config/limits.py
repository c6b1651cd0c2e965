"""How large a config may be: far above real use, and low enough for a refusal to be quick."""

from typing import Any

from fdi.errors import ConfigError

LARGEST_FILE = 500 * 10**6
DEEPEST_NESTING = 32
MOST_VALUES = 20 * 10**6
MOST_SIGNALS = 5000
MOST_MONITORS = 1000
MOST_PREPROCESSORS = 100
MOST_FAULTS = 20_000


def refuse_sprawl(values: Any) -> None:
    """YAML's aliases let a short file stand for a vast or an endless one."""
    sizes: dict[tuple[int, int], int] = {}

    def size(value: Any, depth: int) -> int:
        if depth > DEEPEST_NESTING:
            raise ConfigError(f"the config is nested too deeply: over {DEEPEST_NESTING} levels")
        if (id(value), depth) not in sizes:
            items = value.values() if isinstance(value, dict) else value
            inner = (item for item in items if isinstance(item, dict | list | tuple))
            sizes[id(value), depth] = len(value) + sum(size(item, depth + 1) for item in inner)
        return sizes[id(value), depth]

    if size(values, 1) > MOST_VALUES:
        raise ConfigError(f"the config holds more than {MOST_VALUES:,} values")
