"""What happened in a run, in plain words."""

import re
from collections import Counter
from copy import copy, deepcopy
from typing import Any

import numpy as np

from fdi._util.arrays import BoolArray
from fdi.errors import FdiError
from fdi.events import UNKNOWN, DataQualityEvent
from fdi.observations.timestamps import NO_TIME, to_datetime
from fdi.report.conditions import Condition
from fdi.report.episodes import AlarmEpisode, EpisodeLog
from fdi.report.run import Context, Run
from fdi.report.text import Moment, counted, length, printable

_MOST_EPISODES_PRINTED = 20
_MOST_FAULTS_NAMED = 3
_FEWEST_UNREAD, _PAUSES = 30, 10


class Summary:
    """Takes the results of one detector in order, and keeps a bounded account of them."""

    def __init__(self, context: Context) -> None:
        self.config, self.first = context.config, context.first
        holding = [str(m.name) for m in self.config.monitors if m.after_alarm == "hold"]
        self.episodes = EpisodeLog(holding, context.held, _sensors_of(context))
        self.last: Moment | None = None
        self.samples = self.monitored = self._unfamiliar = 0
        self.problems: Counter[tuple[str | None, str]] = Counter()
        self.first_seen: dict[tuple[str | None, str], Moment] = {}
        self._unsure = context.unsure
        self._readings, self._last_read = np.zeros((2, len(self.config.signals.outputs)), int)

    def add(self, result: Run) -> None:
        context = result._context
        if context.config is not self.config or context.first != self.first + self.samples:
            raise FdiError("a report takes the results of one detector, in order and each once")
        first = len(self.config.signals.inputs)
        for n in range(len(self._readings)):
            if len(read := np.flatnonzero(~np.isnan(context.values[:, first + n]))):
                self._readings[n] += len(read)
                self._last_read[n] = self.samples + read[-1]
        self.samples += len(context.values)
        self.monitored += int(judged_rows(result).sum())
        self._unfamiliar += int(np.sum(context.conditions == Condition.UNFAMILIAR))
        self._unsure = context.unsure
        if len(context.values):
            stamp = NO_TIME if context.nanoseconds is None else int(context.nanoseconds[-1])
            self.last = Moment(self.first + self.samples - 1, to_datetime(stamp, context.zone))
        for event in result.events:
            self.episodes.add(event)
            if isinstance(event, DataQualityEvent):
                self.problems[event.signal, event.problem] += 1
                moment = Moment(event.index, event.time)
                self.first_seen.setdefault((event.signal, event.problem), moment)

    def concluded(self) -> "Summary":
        """As it stands if the data end here: with the diagnoses that were still open."""
        ended = copy(self)
        if self._unsure:
            ended.episodes = deepcopy(self.episodes)
            ended.episodes.add_unsure(self._unsure)
        return ended

    @property
    def state(self) -> str:
        if self.episodes.latest:
            return "active" if self.episodes.latest.held else "past"
        return "quiet" if self.monitored and not self._unread else "blind"

    @property
    def _unread(self) -> list[str]:
        """The outputs that had stopped giving readings when the data ended."""
        since = self.samples - 1 - self._last_read
        is_lost = (since >= _FEWEST_UNREAD) & (
            since > _PAUSES * self.samples / (self._readings + 1)
        )
        is_lost |= self._readings == 0
        return [
            name for name, lost in zip(self.config.signals.outputs, is_lost, strict=True) if lost
        ]

    @property
    def headline(self) -> str:
        log = self.episodes
        if log.latest is None:
            but = f", but {_some(self._unread)} gave no readings at the end" * bool(self._unread)
            return f"No fault was detected{but}" if self.monitored else "Nothing was monitored"
        what = counted(log.count, "alarm episode")
        if faults := [name for name, _ in log.faults.most_common()]:
            what += f", pointing to {_some(faults)}"
        return what

    @property
    def remarks(self) -> list[str]:
        """The sentences under the headline."""
        latest, said = self.episodes.latest, []
        if latest is not None:
            subject = "It" if self.episodes.count == 1 else "The latest"
            said.append(story(latest, self.config.signals.seconds, self.last, subject))
        if self.monitored < self.samples:
            unseen = self.samples - self.monitored
            said.append(
                f"{unseen:,} of {counted(self.samples, 'sample')} could not be judged "
                "(no readings, warming up or suspended)."
            )
        if self._unfamiliar >= 0.01 * self.samples > 0:
            said.append(
                f"For {self._unfamiliar / self.samples:.0%} of the time the inputs were, or had "
                "just been, unfamiliar, so smaller faults could go unseen."
            )
        if self.problems:
            said.append(f"The data had {counted(self.problems.total(), 'quality problem')}.")
        rates = [m.calibration and m.calibration.run_length for m in self.config.monitors]
        # A fitted detector's other monitors have limits beyond all healthy values, and add little.
        if self.monitored and (all(rates) or (any(rates) and self.config.report)):
            rate = sum(1 / run_length for run_length in rates if run_length)
            expected = self.monitored * rate
            number = f"{expected:,.0f}" if expected >= 10 else f"{expected:.2g}"
            said.append(
                "Thresholds were set for one false alarm in "
                f"{length(1 / rate, self.config.signals.seconds)}: "
                f"a healthy plant would give about {number} in these data."
            )
        return said

    def __str__(self) -> str:
        lines = [f"{self.config.name}, {counted(self.samples, 'sample')}: {self.headline}."]
        lines += self.remarks
        rows = [row_of(episode) for episode in self.episodes.kept[:_MOST_EPISODES_PRINTED]]
        table = [["onset", "alarm", "clear", "likely fault", "size"]] if rows else []
        for row in rows:
            fault = f"{row['fault']} ({row['certainty']})" if row["fault"] else "-"
            table.append([row["onset"], row["alarm"], row["clear"], printable(fault), row["size"]])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["  " + "  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        if self.episodes.count > len(rows):
            lines.append(f"  and {self.episodes.count - len(rows):,} more")
        return "\n".join(map(printable, lines))


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_FAULTS_NAMED
    return ", ".join(names[:_MOST_FAULTS_NAMED]) + f" and {more:,} more" * (more > 0)


def judged_rows(result: Run) -> BoolArray:
    config, values = result._context.config, result._context.values
    statistics = [result._columns[f"{monitor.name}.statistic"] for monitor in config.monitors]
    first = len(config.signals.inputs)
    has_reading = np.isfinite(values[:, first : first + len(config.signals.outputs)]).any(axis=1)
    return np.asarray(has_reading & ~np.all([np.isnan(column) for column in statistics], axis=0))


def _sensors_of(context: Context) -> dict[str, list[str]]:
    outputs = context.config.signals.outputs
    of_faults = {f.name: [outputs[i] for i in np.flatnonzero(f.output)] for f in context.faults}
    return {name: [name] for name in outputs} | of_faults


def row_of(episode: AlarmEpisode) -> dict[str, Any]:
    """An episode's cells in a table."""
    best = episode.best
    interval = best and best.interval
    return {
        "number": episode.number,
        "onset": str(episode.began or "before these data"),
        "alarm": str(episode.alarm or "before these data"),
        "clear": "still in alarm" if episode.held else str(episode.clear or "not held"),
        "is_active": bool(episode.held),
        "fault": ""
        if best is None
        else "none of the known"
        if best.fault == UNKNOWN
        else best.fault,
        "certainty": best.certainty + ", unsure" * episode.is_unsure if best else "",
        "size": re.sub("^an? ", "", best.extent) if best else "",
        "off": ", ".join(episode.off),
        "interval": _interval(interval, best.profile) if best and interval else "",
        "rivals": episode.rivals,
        "monitors": ", ".join(episode.monitors[:8]) + ", …" * (len(episode.monitors) > 8),
    }


def _interval(ends: tuple[float, float], profile: str | None) -> str:
    """In the size's own format."""
    style = {"gain": "+.1%", "stuck": ".4g"}.get(profile or "", ".3g")
    return f"95% interval: {ends[0]:{style}} to {ends[1]:{style}}"


def story(
    episode: AlarmEpisode, period: float | None, last: Moment | None, subject: str = "It"
) -> str:
    """Its onset, duration and verdict. `last` is the last sample of the data."""
    began, best = episode.began, episode.best
    said = f"{subject} began " + (f"at {began}" if began else "before these data")
    if began and episode.alarm and episode.alarm.sample > began.sample:
        said += f", raised an alarm {_between(began, episode.alarm, period)} later,"
    if episode.held:
        said += " and was still in alarm when the data ended"
        said += f", after {_between(began, last, period)}" if began and last else ""
    elif episode.clear:
        said += " and cleared "
        said += (
            f"after {_between(began, episode.clear, period)}" if began else f"at {episode.clear}"
        )
    said = said.removesuffix(",") + "."
    off = ", ".join(episode.subjects)
    if best and best.fault != UNKNOWN:
        how = "most likely" if episode.is_named else "in doubt; the likeliest is"
        said += f" The cause is {how} {best}{_as_judged(episode, period, last)}."
    elif best:
        said += " No single known fault explains it, so the process itself may have changed."
    if off and not episode.is_named and episode.subjects != [best and best.fault]:
        said += f" Furthest from normal: {off}."
    return said + " The data ended before that was sure." * episode.is_unsure


def _as_judged(episode: AlarmEpisode, period: float | None, last: Moment | None) -> str:
    """A fault may have grown or changed since a verdict from early in its episode."""
    verdict, began, end = episode.verdict, episode.began, last if episode.held else episode.end
    if not (verdict and began and end) or end.sample - verdict.index <= 2 * (
        verdict.index - began.sample
    ):
        return ""
    judged = Moment(verdict.index, verdict.time)
    return f", as judged {_between(began, judged, period)} after its onset"


def _between(start: Moment, end: Moment, period: float | None) -> str:
    if start.time and end.time and (start.time.tzinfo is None) == (end.time.tzinfo is None):
        seconds = (
            end.time.timestamp() - start.time.timestamp()
            if end.time.tzinfo
            else (end.time - start.time).total_seconds()
        )
        if seconds >= 0:
            return length(seconds, 1.0)
    return length(end.sample - start.sample, period)
