"""The errors and warnings that fdi raises, and the wording they share."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

_MOST_CHOICES_LISTED = 20
_OUR_CALLERS = ("fdi", "fdi_plugins", "contextlib")


class FdiError(Exception):
    """Bad input: the base of every error that fdi raises.

    A detector raises it before anything changes. Its message names the cause; the command line
    prints that and exits with 2.
    """


class ConfigError(FdiError):
    """A config or an argument that cannot work.

    Args:
        problem: What is wrong. It is kept as the attribute `problem`.
        key: The dotted path of the entry at fault, such as `monitors[0].decision`, or "" for none.
            It starts the message, and is kept as the attribute `key`.
        is_full_key: Whether `key` starts at the top of the config, so that `under` adds nothing.
    """

    def __init__(self, problem: str, key: str = "", *, is_full_key: bool = False) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)
        self.problem, self.key, self._is_full_key = problem, key, is_full_key

    def under(self, parent: str) -> "ConfigError":
        """The same error, as seen from outside a section of the config.

        Args:
            parent: The section's path, which goes in front of `key`.
        """
        if self._is_full_key:
            return self
        return ConfigError(self.problem, f"{parent}.{self.key}" if self.key else parent)


class DataError(FdiError):
    """Observations that cannot be read, or do not match the detector."""


class SnapshotError(FdiError):
    """A snapshot that is damaged, too new, or made for another config."""


class PluginError(FdiError):
    """A plugin that breaks its contract or cannot be registered."""


class FdiWarning(UserWarning):
    """The category of fdi's warnings: the job ran, but its result deserves a second look."""


def warn(message: str) -> None:
    """Issue an FdiWarning at the line of the user's code that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OUR_CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FdiWarning, stacklevel=level)


def suggest(name: object, choices: Iterable[str]) -> str:
    """The tail of a message about an unknown name: the nearest choice, then the valid ones."""
    valid = list(choices)
    if not valid:
        return "there are none to choose from"
    by_folded = {choice.casefold(): choice for choice in valid}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    listed = ", ".join(valid[:_MOST_CHOICES_LISTED])
    if len(valid) > _MOST_CHOICES_LISTED:
        listed += f" and {len(valid) - _MOST_CHOICES_LISTED} more"
    hint = f"did you mean {by_folded[nearest[0]]!r}? " if nearest else ""
    return f"{hint}(choices: {listed})"
