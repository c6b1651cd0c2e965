"""Telling of what is wrong with an asset's messages: in the counts, the log and the events."""

import math
from datetime import datetime

from fdi.contracts.source import IGNORED
from fdi.events import DataQualityEvent
from fdi.live.asset import Asset
from fdi.live.drop_log import DropLogs
from fdi.live.lines import UNREADABLE
from fdi.live.stats import Stats
from fdi.observations.quality import EPISODE_ENDS_AFTER


class Problems:
    """Each is counted, but only the first of an episode is an event."""

    def __init__(self, asset: Asset, stats: Stats, log: DropLogs) -> None:
        self._asset, self._stats, self._log = asset, stats, log
        self.episodes: dict[str, int] = {}
        """By problem and signal, the sample at which it was last seen."""

    def drop(
        self,
        problem: str,
        topic: str,
        reason: str,
        signal: str | None = None,
        at: datetime | None = None,
    ) -> None:
        self.log(problem, topic, reason, signal, at)
        if problem == UNREADABLE:  # no event, as with `fdi run`
            self._stats.problems["malformed"] += 1
        elif problem != IGNORED:
            self.report(problem, signal, at)

    def log(
        self,
        problem: str,
        topic: str,
        reason: str,
        signal: str | None = None,
        at: datetime | None = None,
        *,
        count: int = 1,
    ) -> None:
        """The first of `count` that are alike."""
        what = f"a reading of {signal!r}" if signal else "a message"
        what = "a line" if problem == UNREADABLE else what
        what += f" on {topic!r}" * bool(topic) + f" dated {at}" * bool(at)
        if problem == IGNORED:
            self._log.ignored.add(topic, f"ignored {what}: {reason}", count)
        elif reason:
            self._log.dropped.add((problem, topic, signal), f"dropped {what}: {reason}", count)

    def report(self, problem: str, signal: str | None, at: datetime | None) -> None:
        if self.count(problem, signal, self._asset.standing.samples):
            self.tell(problem, signal, at)

    def count(self, problem: str, signal: str | None, index: int) -> bool:
        """Whether it begins an episode."""
        self._stats.problems[problem] += 1
        episode = f"{problem} {signal or ''}"
        last, self.episodes[episode] = self.episodes.get(episode, -math.inf), index
        return index - last > EPISODE_ENDS_AFTER

    def tell(self, problem: str, signal: str | None, time: datetime | None) -> None:
        name, index = self._asset.detector.name, self._asset.standing.samples
        self._asset.tell(
            DataQualityEvent(detector=name, index=index, time=time, signal=signal, problem=problem)
        )

    def sum_up(self) -> None:
        self._log.dropped.sum_up()
        self._log.ignored.sum_up()
