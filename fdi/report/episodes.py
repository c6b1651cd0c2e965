"""From events to episodes: alarms that overlap are one thing that happened to the plant."""

from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from fdi.events import UNKNOWN, AlarmEvent, Candidate, ClearEvent, DiagnosisEvent, Event
from fdi.report.text import Moment

KEPT_AT_EACH_END = 500
_WORTH_NAMING, _SURE, _LAG_OF_A_MONITOR = 0.05, 0.9, 30


@dataclass
class AlarmEpisode:
    """`onset` and `alarm` are None if it began before these data; `clear`, if none came."""

    number: int
    onset: Moment | None
    alarm: Moment | None
    end: Moment | None = None
    clear: Moment | None = None
    monitors: list[str] = field(default_factory=list)
    held: set[str] = field(default_factory=set)
    verdicts: dict[str, DiagnosisEvent] = field(default_factory=dict)
    unsure: set[str] = field(default_factory=set)
    off: list[str] = field(default_factory=list)
    """The tags that were furthest out of their bands, once that has been worked out."""
    sensors_of: Mapping[str, list[str]] = field(default_factory=dict)
    """By fault, the outputs whose readings it changes directly."""

    @property
    def suspects(self) -> list[str]:
        return self.sensors_of.get(self.best.fault, []) if self.best else []

    def samples(self, first: int, last: int) -> tuple[int, int]:
        """Its first sample and the one after its end, in data that run from `first` to `last`."""
        begin = (
            min(moment.sample for moment in (self.began, self.alarm, Moment(last, None)) if moment)
            if self.alarm
            else first
        )
        return begin, (last if self.held or self.end is None else self.end.sample) + 1

    @property
    def is_named(self) -> bool:
        return self.best is not None and self.best.fault != UNKNOWN and self.best.probability >= 0.5

    @property
    def subjects(self) -> list[str]:
        """What it points to: a fault, or else the tags that were off."""
        if self.best and (self.is_named or (self.best.fault != UNKNOWN and not self.off)):
            return [self.best.fault]
        named = [each.signal for event in self.verdicts.values() for each in event.deviations]
        return list(dict.fromkeys(self.off or named))[:3] if self.verdict or self.off else []

    @property
    def verdict(self) -> DiagnosisEvent | None:
        """One that the tags bear out; then a settled one; a sure name; the likeliest; the first.

        In a long episode, a monitor's last verdict may be about some passing upset.
        """

        def rank(event: DiagnosisEvent) -> tuple[bool, bool, bool, float]:
            best = event.candidates[0]
            sensors = self.sensors_of.get(best.fault)
            is_borne_out = not (sensors and self.off and set(sensors).isdisjoint(self.off))
            is_sure = best.fault != UNKNOWN and best.probability >= _SURE
            return (
                is_borne_out,
                event.monitor not in self.unsure,
                is_sure,
                round(best.probability, 2),
            )

        names = dict.fromkeys([*self.monitors, *self.verdicts])
        return max((self.verdicts[n] for n in names if n in self.verdicts), key=rank, default=None)

    @property
    def best(self) -> Candidate | None:
        return self.verdict.candidates[0] if self.verdict else None

    @property
    def is_unsure(self) -> bool:
        return self.verdict is not None and self.verdict.monitor in self.unsure

    @property
    def began(self) -> Moment | None:
        """The diagnosis has seen more than the alarm had, so its onset is preferred."""
        verdict = self.verdict
        if verdict and (self.alarm is None or verdict.onset_index <= self.alarm.sample):
            return Moment(verdict.onset_index, verdict.onset_time)
        return self.onset

    @property
    def rivals(self) -> list[str]:
        """The other explanations that deserve a look, from any of the monitors."""
        verdict = self.verdict
        if verdict is None:
            return []
        best, *others = verdict.candidates
        rivals = [f"cannot be told from {', '.join(best.same_as[:5])}"] if best.same_as else []
        rivals += [
            f"or {other}"
            for other in others[:2]
            if other.probability >= _WORTH_NAMING and other.fault not in best.same_as
        ]
        for monitor, event in self.verdicts.items():
            own = event.candidates[0]
            if (own.fault, own.profile) != (best.fault, best.profile):
                rivals.append(f"{monitor} says {own}" + ", unsure" * (monitor in self.unsure))
        return rivals[:5]


class EpisodeLog:
    """Counts every episode, and keeps the first and the last few hundred."""

    def __init__(
        self,
        holding: Iterable[str],
        held_already: Iterable[str],
        sensors_of: Mapping[str, list[str]],
    ) -> None:
        self._holding, self._sensors_of = set(holding), sensors_of
        self._first: list[AlarmEpisode] = []
        self._last: deque[AlarmEpisode] = deque(maxlen=KEPT_AT_EACH_END)
        self.latest: AlarmEpisode | None = None
        self.count = self.alarms = 0
        if held := list(held_already):
            episode = self._open(None, None)
            episode.monitors, episode.held = held, set(held)

    @property
    def kept(self) -> list[AlarmEpisode]:
        return [*self._first, *self._last]

    @property
    def faults(self) -> Counter[str]:
        """How many of the kept episodes point to each fault or tag."""
        return Counter(name for episode in self.kept for name in episode.subjects)

    def add(self, event: Event) -> None:
        episode, now = self.latest, Moment(event.index, event.time)
        if isinstance(event, AlarmEvent):
            self._alarm(event, now)
        elif episode and isinstance(event, DiagnosisEvent):
            episode.verdicts[event.monitor] = event
            episode.unsure.discard(event.monitor)
        elif episode and isinstance(event, ClearEvent):
            episode.held.discard(event.monitor)
            episode.end = episode.clear = now

    def add_unsure(self, verdicts: Iterable[DiagnosisEvent]) -> None:
        for event in verdicts:
            if self.latest:
                self.latest.verdicts[event.monitor] = event
                self.latest.unsure.add(event.monitor)

    def _alarm(self, event: AlarmEvent, now: Moment) -> None:
        self.alarms += 1
        episode, onset = self.latest, Moment(event.onset_index, event.onset_time)
        if episode is None or not self._goes_on(episode, event):
            episode = self._open(onset, now)
        if event.monitor not in episode.monitors:
            episode.monitors.append(event.monitor)
        if event.monitor in self._holding:
            episode.held.add(event.monitor)
        episode.end, episode.clear = now, None

    def _goes_on(self, episode: AlarmEpisode, event: AlarmEvent) -> bool:
        """Monitors see one fault at their own pace, so a slow one may come after the rest."""
        if episode.held or episode.end is None:
            return True
        is_another = event.monitor not in episode.monitors
        return event.onset_index <= episode.end.sample + (_LAG_OF_A_MONITOR if is_another else 1)

    def _open(self, onset: Moment | None, alarm: Moment | None) -> AlarmEpisode:
        self.count += 1
        self.latest = AlarmEpisode(self.count, onset, alarm, sensors_of=self._sensors_of)
        (self._first if self.count <= KEPT_AT_EACH_END else self._last).append(self.latest)
        return self.latest
