"""Standard output."""

import sys
from collections.abc import Sequence

from fdi.contracts import Sink


class StandardOutput(Sink):
    """Prints each event as one line of JSON. After a crash, an event may be printed twice."""

    kind = "stdout"
    schemes = ("stdout", "stdin")  # an address of "-" has the second

    def send(self, events: Sequence[str]) -> None:
        sys.stdout.write("".join(f"{event}\n" for event in events))
        sys.stdout.flush()
