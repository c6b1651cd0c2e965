"""The methods to use where a config names none. They are data, so the core's code names none."""

import tomllib
from functools import cache
from pathlib import Path

from fdi.config.detector import DetectorConfig

DEFAULTS = tomllib.loads(Path(__file__).with_name("defaults.toml").read_text("utf-8"))
RECIPE = Path(__file__).with_name("recipe.toml")


def default_recipe() -> DetectorConfig:
    """The config that `fit` goes by wherever its own leaves something out."""
    return _recipe().model_copy(deep=True)


@cache
def _recipe() -> DetectorConfig:
    return DetectorConfig.parse(tomllib.loads(RECIPE.read_text("utf-8")))
