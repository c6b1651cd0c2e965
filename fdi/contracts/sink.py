"""Where live events go."""

from collections.abc import Sequence
from typing import Any, ClassVar

from fdi.contracts.address import Address
from fdi.contracts.plugin import Plugin


class Sink(Plugin):
    """Takes committed events, in order and at least once. It is chosen by its URL's scheme, and
    the URL's query is its options.

    Each sink has a thread of its own and a cursor in the outbox, so it may block or fail without
    loss and without holding up detection. Any exception from `open` or `send` is reported, and
    leads to `close`, a growing pause, `open`, and the same events again.
    """

    role = "sink"
    schemes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, options: Any, address: Address) -> None:
        super().__init__(options)
        self.address = address

    def open(self, position: Any) -> None:
        """Connect. `position` is the one saved with the cursor; None at the very first start."""

    def send(self, events: Sequence[str]) -> None:
        """Return only once the events are safe at the other end.

        Each is one line of JSON, with no line end: an event's `to_dict()` and its stable `id`, by
        which a receiver can drop repeats.
        """
        raise NotImplementedError

    def position(self) -> Any:
        """Saved with the cursor after `open` and each `send`, in JSON's types. With it, a sink
        that can see what it wrote after that delivers exactly once."""
        return None

    def close(self) -> None:
        """Let go of everything. Also called after an `open` that failed."""
