"""A function of the caller's."""

import json
from collections.abc import Callable, Sequence
from typing import Any

from pydantic.json_schema import SkipJsonSchema

from fdi.contracts import Sink


class Callback(Sink):
    """Calls a Python function with each event, as a dict with its `id`.

    The function runs on the sink's own thread. If it raises, it is called again later with the
    same event. After a crash it may get an event twice.
    """

    kind = "callback"

    class Options(Sink.Options):
        function: SkipJsonSchema[Callable[[dict[str, Any]], object]]
        """What to call. Pass it to `fdi.Watch` among the `sinks`."""

    _taken = 0  # of the events now being sent, so that a retry does not repeat them

    def send(self, events: Sequence[str]) -> None:
        for event in events[self._taken :]:
            self.options.function(json.loads(event))
            self._taken += 1
        self._taken = 0
