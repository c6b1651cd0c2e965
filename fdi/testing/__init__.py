"""One call that checks a plugin against its contracts. It needs no test runner."""

from collections.abc import Mapping
from typing import Any

from fdi._util.blas import one_thread
from fdi.config.files import ConfigSource
from fdi.contracts import Plugin
from fdi.registry import Registry
from fdi.testing._bench import Bench
from fdi.testing._failure import BreachError, checking
from fdi.testing._roles import CHECKS, check_documentation
from fdi.testing._stages import check_stage

__all__ = ["check_plugin"]


def check_plugin(
    cls: type[Plugin], options: Mapping[str, Any] | None = None, config: ConfigSource | None = None
) -> None:
    """Raise PluginError, saying how to mend it, at the first contract that `cls` breaks.

    It need not be registered. It is tried on two tanks with the input `pump` and the outputs
    `level1` and `level2`, or on the plant of `config`, after a residual generator that it accepts,
    or that of `config`'s monitor. Options left open are learned. No source or sink is opened.

    >>> import fdi
    >>> check_plugin(fdi.Registry().find("decision", "chi2"), {"window": 5})
    """
    Registry(only=()).register(cls)
    try:
        check_documentation(cls)
        with one_thread(), checking("setting up"):
            CHECKS.get(cls.role, check_stage)(Bench(cls, options, config))
    except BreachError as breach:
        raise breach.of(cls) from breach.__cause__
