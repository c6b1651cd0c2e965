"""A monitor's last few verdicts, kept as numbers, for the other monitors and for its next alarm."""

import math
from typing import get_args

import numpy as np

from fdi.contracts import Candidate, PastVerdict, Plant, State
from fdi.contracts.state import LARGEST_COUNT
from fdi.models.faults import Profile

_KEPT = 4
_PROFILES = get_args(Profile)


class VerdictLog:
    """Only a verdict that gives one of the plant's faults a profile and a size is of use later."""

    def __init__(self, plant: Plant, state: State) -> None:
        self._names, self._state = [fault.name for fault in plant.faults], state
        state.verdicts = np.empty((0, 6))
        state.declare("verdicts", shape=(range(_KEPT + 1), 6), valid=self._can_be_recalled)

    def add(self, best: Candidate, onset: int, now: int) -> None:
        if best.fault in self._names and best.profile in _PROFILES and best.size is not None:
            which = self._names.index(best.fault), _PROFILES.index(best.profile)
            row = [*which, best.probability, best.size, onset, now]
            self._state.verdicts = np.vstack([self._state.verdicts, row])[-_KEPT:]

    def recall(self, now: int, before: float = math.inf) -> list[PastVerdict]:
        return [
            PastVerdict(
                Candidate(
                    self._names[int(fault)], probability, size, None, _PROFILES[int(profile)]
                ),
                now - int(onset),
            )
            for fault, profile, probability, size, onset, said in self._state.verdicts.tolist()
            if said < before
        ]

    def _can_be_recalled(self, saved: State) -> bool:
        return all(
            0 <= fault < len(self._names)
            and 0 <= profile < len(_PROFILES)
            and abs(onset) <= LARGEST_COUNT
            for fault, profile, _, _, onset, _ in saved.verdicts.tolist()
        )
