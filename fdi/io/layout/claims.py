"""Which of the fields that fit a signal gives its readings."""

from dataclasses import dataclass, field
from typing import Any

_PLACES_KEPT_AT_EACH_END, _READINGS_THAT_END_A_CLAIM = 10, 100

Mark = float | str
"""What tells a reading from its redelivery: its time in seconds or, with no time, its text."""


@dataclass
class _Claim:
    place: str
    rank: float
    mark: Mark
    earlier: dict[str, Mark] = field(default_factory=dict)
    """The places that held the claim before, each with its last reading."""
    is_contested: bool = False
    is_proven: bool = False
    """Whether `place` has given two different readings, which a message's own id never does."""
    refused: int = 0
    """The readings from elsewhere since the last from `place`."""


class Claims:
    """A signal may move to another field, but fields that take turns must not be mixed.

    An "id" may be a device's or a message's. In the second case the signal moves with each message,
    and a message that is delivered twice must not pass for a device that is back.
    """

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        self._claims = {signal: _Claim(*own) for signal, own in (saved or {}).items()}

    def save(self) -> dict[str, Any]:
        return {signal: [*vars(claim).values()] for signal, claim in self._claims.items()}

    def admit(self, signal: str, place: str, rank: float, mark: Mark) -> tuple[bool, str | None]:
        """Whether to use this reading, and the other place if one fits just as well."""
        claims = self._claims
        claim = claims.get(signal) or claims.setdefault(signal, _Claim(place, rank, mark))
        if place == claim.place:
            claim.is_proven |= _is_news(mark, claim.mark)
            claim.mark, claim.refused = mark, 0
            return True, None
        rival = claim.place if rank == claim.rank else None
        is_known = place in claim.earlier
        is_held = claim.is_contested and (is_known or claim.is_proven)
        is_refused = rank < claim.rank or (is_held and rank == claim.rank)
        if is_refused and claim.refused < _READINGS_THAT_END_A_CLAIM:
            claim.refused += 1
            return False, rival
        is_proven = is_known and _is_news(mark, claim.earlier[place])
        # With no time, the same value again may also come from a steady device.
        is_back = is_proven or (is_known and isinstance(mark, str))
        earlier = _ends(claim.earlier | {claim.place: claim.mark})
        claims[signal] = _Claim(place, rank, mark, earlier, is_back, is_proven)
        return True, rival if is_back else None

    def admit_all(self, readings: list[tuple[str, str, float, Mark]]) -> bool:
        """As `admit` for each, unless any has a rival. Then none is admitted."""
        places: dict[str, str] = {}
        for signal, place, _, _ in readings:
            held = self._claims[signal].place if signal in self._claims else place
            if place != places.setdefault(signal, held):
                return False
        return all(self.admit(*reading)[0] for reading in readings)


def _is_news(mark: Mark, last: Mark) -> bool:
    return mark != last if isinstance(mark, str) or isinstance(last, str) else mark > last


def _ends(places: dict[str, Mark]) -> dict[str, Mark]:
    """The first are kept too, so that a round of any number of devices is seen to start again."""
    items = list(places.items())
    return dict(items[:_PLACES_KEPT_AT_EACH_END] + items[-_PLACES_KEPT_AT_EACH_END:])
