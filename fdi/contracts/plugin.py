"""What all plugins have in common."""

from functools import partial
from typing import Any, ClassVar

from fdi._util.arrays import FloatArray
from fdi.contracts import options as _options
from fdi.contracts.state import State, capture, reinstate

Call = partial[Any]
"""A `compiled` function with all its arguments, by position."""


class Plugin:
    """A method that a config names by its `kind` and tunes through its `Options`."""

    role: ClassVar[str]
    kind: ClassVar[str]

    class Options(_options.Options):
        pass

    def __init__(self, options: Any) -> None:
        self.options = options

    def choose(self, healthy: FloatArray) -> dict[str, Any]:
        """Like `learn`, but before it and once only: choices that every held-out refit keeps."""
        return {}

    def learn(self, healthy: Any) -> dict[str, Any]:
        """Values for the options that were left open, from this plugin's own healthy input.

        `fit` calls it on an instance that has not been set up. `healthy` is an array with a row for
        each sample, in which NaN marks what is missing.
        """
        return {}


class Stage(Plugin):
    """A plugin that the samples flow through. All that it remembers is in `state`."""

    strict_state: ClassVar[bool] = False
    """Whether a snapshot is refused unless each entry has the type and shape that `setup` gave it.

    `state.declare` gives the exceptions, and the ranges of indices. Subclasses do not inherit it.
    """

    same_in_blocks: ClassVar[bool] = False
    """Whether its results have the very same digits in any blocks of up to 4,096 rows.

    A watch gives blocks only to such stages, so that a restart changes no event. One that
    writes only `step` need not say so. Subclasses do not inherit it.
    """

    def __init__(self, options: Any) -> None:
        super().__init__(options)
        self.state = State()

    def setup(self) -> None:
        """Work out the constants, and put the first values into `state`.

        Raise ConfigError here, naming the option, if the options do not suit the plant.
        """

    def start(self) -> None:
        """Called once by the engine: set up, and remember the first state."""
        self.setup()
        self._first_state = capture(self.state)

    def compiled_step(
        self, given: FloatArray, result: FloatArray, *, in_fleet: bool
    ) -> list[Call] | None:
        """Calls that do what `process` does for the one row in `given`, and write it to `result`.

        They make `update` faster, and let a fleet step its assets together. They must serve for any
        number of complete rows, change nothing but arrays of `state` that are their arguments, and
        not crash on NaN, after which the engine undoes their work. Give None while that cannot be.
        `in_fleet` asks for the same calls in every state, even if it takes recasting the state.
        Subclasses do not inherit it.
        """
        return None

    def restart(self) -> None:
        """Forget every sample so far. Random numbers go on, or each run would repeat the last."""
        reinstate(self.state, self._first_state, keep_random=True)


def promises(stage: type[Plugin], attribute: str) -> bool:
    """A subclass may do more than its base class knows of, so it must promise again."""
    return bool(vars(stage).get(attribute))
