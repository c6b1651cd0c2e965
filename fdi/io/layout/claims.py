"""Which of the fields that fit a signal gives its readings."""

from dataclasses import dataclass, field
from typing import Any

_PLACES_REMEMBERED, _READINGS_THAT_END_A_CLAIM = 20, 100


@dataclass
class _Claim:
    place: str
    rank: float
    earlier: list[str] = field(default_factory=list)
    is_contested: bool = False
    refused: int = 0
    """The readings from elsewhere since the last from `place`."""


class Claims:
    """A signal may move to another field, but fields that take turns must not be mixed."""

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        self._claims = {signal: _Claim(*own) for signal, own in (saved or {}).items()}

    def save(self) -> dict[str, Any]:
        return {signal: [*vars(claim).values()] for signal, claim in self._claims.items()}

    def admit(self, signal: str, place: str, rank: float) -> tuple[bool, str | None]:
        """Whether to use this reading, and the other place if one fits just as well."""
        claim = self._claims.get(signal) or self._claims.setdefault(signal, _Claim(place, rank))
        if place == claim.place:
            claim.refused = 0
            return True, None
        rival = claim.place if rank == claim.rank else None
        is_refused = rank < claim.rank or (claim.is_contested and rank == claim.rank)
        if is_refused and claim.refused < _READINGS_THAT_END_A_CLAIM:
            claim.refused += 1
            return False, rival
        is_back = place in claim.earlier
        earlier = [*claim.earlier, claim.place][-_PLACES_REMEMBERED:]
        self._claims[signal] = _Claim(place, rank, earlier, is_back)
        return True, rival if is_back else None
