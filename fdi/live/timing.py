"""How long a watch waits: for the rest of a row, and before it reports silence."""

import math
from dataclasses import dataclass
from typing import Any

from fdi._util import durations
from fdi.detector.detector import Detector
from fdi.errors import ConfigError
from fdi.io.options import Rules, in_nanoseconds
from fdi.live.row_assembly import Assembler

_PERIODS_OF_SILENCE, _SHORTEST_SILENCE = 10, 30.0
_PERIODS_AWAITED, _SHORTEST_DELAY, _LONGEST_TRANSIT = 5, 2.0, 10.0


@dataclass(frozen=True)
class Timing:
    """In seconds. What is None goes by each detector's period."""

    max_delay: float | None
    silent_after: float | None

    def silence(self, period: float | None) -> float:
        usual = max(_PERIODS_OF_SILENCE * period, _SHORTEST_SILENCE) if period else math.inf
        return usual if self.silent_after is None else self.silent_after

    def delay(self, period: float) -> float:
        usual = max(_PERIODS_AWAITED * period, _SHORTEST_DELAY)
        return usual if self.max_delay is None else self.max_delay

    def change_delay(self, period: float) -> int:
        """In nanoseconds: how long a change may take to come from a source that is alive."""
        longest = _LONGEST_TRANSIT + period / 10 if self.max_delay is None else math.inf
        return in_nanoseconds(min(self.delay(period), longest))

    def assembler(self, detector: Detector, rules: Rules) -> Assembler | None:
        if not (period := detector.config.signals.seconds):
            return None
        hold = None if rules.max_hold is None else in_nanoseconds(rules.max_hold)
        paced = [rules.is_paced(name) for name in detector.signals]
        delay, is_open = in_nanoseconds(self.delay(period)), self.max_delay is None
        return Assembler(in_nanoseconds(period), hold, delay, paced, may_wait_longer=is_open)


def seconds(key: str, duration: Any) -> float | None:
    try:
        value: Any = None if duration is None else durations.normalise(duration)
        return None if value is None else durations.seconds(value)
    except ValueError as error:
        raise ConfigError(str(error), key) from None
