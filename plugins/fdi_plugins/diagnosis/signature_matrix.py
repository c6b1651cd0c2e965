"""Isolation by which monitors are in alarm.

Verdicts bear the name of the monitor that has the diagnosis. A monitor that clears brings none, but
an "unknown" is revised if some alarms clear and the rest stay for `patience` samples. A revision
uses the monitors in alarm at that sample, so one that saw only an earlier transient is left out. A
verdict costs faults × monitors.
"""

import numpy as np
from pydantic import Field

from fdi.contracts import (
    BoolArray,
    Candidate,
    ConfigError,
    Diagnosis,
    Episode,
    IntArray,
    Verdict,
    suggest,
)

_UNKNOWN = "unknown"


class SignatureMatrix(Diagnosis):
    """Names the faults that can explain every monitor in alarm, from a table of signatures.

        P(fault) ∝ miss^(its monitors that are silent), or 0 if one outside its own is in alarm

    A silent monitor never rules a fault out, since the fault may be weak. If no fault fits, the
    verdict is "unknown". Give this diagnosis to one monitor only: the alarm of any monitor in the
    table brings a verdict, if that is news. It works with any monitors, and its faults need not be
    among the config's. After Basseville (1988), sections 8.1.2 and 8.2.1.
    """

    kind = "signature_matrix"
    strict_state = True
    history = 1

    class Options(Diagnosis.Options):
        table: dict[str, list[str]] = Field(min_length=1, max_length=10_000)
        """For each fault, the monitors that it can set off."""
        miss: float = Field(0.2, gt=0, le=1)
        """The chance that a fault leaves one of its monitors silent. At 1, all that fit tie."""
        patience: int = Field(100, ge=1, le=10**9)
        """For how many samples the alarms that remain must be steady to revise an "unknown"."""

    options: Options

    def setup(self) -> None:
        table = self.options.table
        if _UNKNOWN in table:
            raise ConfigError(f"{_UNKNOWN!r} is the verdict when no fault fits; rename it", "table")
        for fault, monitors in table.items():
            self._check(monitors, f"table.{fault}")
        self.watches = tuple(sorted(set().union(*table.values())))
        if not self.watches:
            raise ConfigError("names no monitor", "table")
        self._signatures = np.array([np.isin(self.watches, row) for row in table.values()])
        self.state.explained = np.zeros(len(self.watches), dtype=bool)
        self.state.latest = self.state.explained.copy()
        self.state.changed_at, self.state.is_open = 0, False

    def diagnose(self, episode: Episode) -> Verdict | None:
        state = self.state
        if not state.is_open:
            state.explained = np.zeros_like(state.explained)
        state.is_open = not episode.last_look
        fired = np.array([episode.alarms[name] for name in self.watches])
        if episode.waited == 0 or (fired != state.latest).any():
            state.latest, state.changed_at = fired, episode.waited
        # A monitor that clears may have seen a transient, so its alarm counts while a fault fits.
        has_settled = episode.waited - state.changed_at == self.options.patience
        may_retract = has_settled and not len(self._fitting(state.explained))
        if not may_retract and not (fired & ~state.explained).any():
            return None
        before, state.explained = self._candidates(state.explained), fired.copy()
        candidates = self._candidates(fired)
        return None if candidates == before else Verdict(candidates)

    def next_look(self, episode: Episode, verdict: Verdict | None) -> int | None:
        wait = int(self.state.changed_at + self.options.patience - episode.waited)
        return wait if wait > 0 and not len(self._fitting(self.state.explained)) else None

    def _fitting(self, fired: BoolArray) -> IntArray:
        return np.flatnonzero(self._signatures[:, fired].all(axis=1))

    def _candidates(self, fired: BoolArray) -> list[Candidate]:
        if not fired.any():
            return []
        fits = self._fitting(fired)
        if not len(fits):
            return [Candidate(_UNKNOWN, 1.0)]
        silent = self._signatures[fits][:, ~fired].sum(axis=1)
        weights = self.options.miss ** (silent - silent.min())
        faults = list(self.options.table)
        shares = (weights / weights.sum()).tolist()
        return [Candidate(faults[i], share) for i, share in zip(fits, shares, strict=True)]

    def _check(self, monitors: list[str], key: str) -> None:
        for name in monitors:
            if name not in self.monitors:
                advice = suggest(name, self.monitors)
                raise ConfigError(f"there is no monitor {name!r}; {advice}", key)
