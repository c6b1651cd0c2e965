"""The report on a watch's recent past."""

import os
from typing import Any

from fdi._util.files import write_atomically
from fdi.config.detector import DetectorConfig
from fdi.detector.detector import Detector
from fdi.errors import FdiError
from fdi.events import AlarmEvent, ClearEvent, Event, OperatorEvent, event_from
from fdi.live.history import Stretch
from fdi.registry import Registry
from fdi.report.html import run_html
from fdi.report.plot_data import PlotData
from fdi.report.text import Moment


def save_past_report(
    past: list[Stretch],
    configs: dict[str, DetectorConfig],
    progress: dict[str, Any],
    path: str | os.PathLike[str],
    registry: Registry | None,
) -> None:
    """The episodes are the watch's own. The lines come from running its detectors again."""
    if not past:
        raise FdiError("there is nothing to report on: the watch has kept no samples yet")
    shapes = [
        (list(own.frame), [m.name for m in configs[own.config].monitors] if own.config else None)
        for own in past
    ]
    whole, past = (
        past,
        past[max((n + 1 for n, shape in enumerate(shapes) if shape != shapes[-1]), default=0) :],
    )
    events = [event for own in past for event in own.events]
    held, verdicts = _held_before(events, progress["standing"]["held"], past[0].first)
    shown = configs[str(past[-1].config)].model_copy(update={"name": progress["name"]})
    data = None
    for own in past:
        config = configs[str(own.config)]
        monitors = tuple(m.model_copy(update={"diagnosis": None}) for m in config.monitors)
        detector = Detector(config.model_copy(update={"monitors": monitors}), registry=registry)
        detector.start_at(own.first)
        result = detector.run(own.frame)
        result.events = own.events if data else verdicts + own.events
        result._context = result._context._replace(config=shown, held=held)
        data = data or PlotData(result._context)
        data.add(result, is_separate=True)
    assert data is not None
    notes = [
        f"At {Moment(e.index, e.time)}: {e._details()}"
        for e in events
        if isinstance(e, OperatorEvent)
    ]
    if len(past) < len(whole):
        notes.insert(0, "The samples from before the detector was replaced are not shown.")
    page = run_html(data, "the recent past of a watch", (), actions=notes)
    write_atomically(path, page.encode(errors="backslashreplace"))


def _held_before(
    events: list[Event], held: dict[str, Any], first: int
) -> tuple[list[str], list[Event]]:
    """The monitors that were in alarm when the history begins, and the verdicts from before it."""
    firsts: dict[str, Event | None] = dict.fromkeys(held)
    firsts |= {e.monitor: e for e in reversed(events) if isinstance(e, AlarmEvent | ClearEvent)}
    verdicts = (own["diagnosis"] for own in held.values() if own["diagnosis"])
    return (
        [name for name, event in firsts.items() if not isinstance(event, AlarmEvent)],
        [event_from(verdict) for verdict in verdicts if verdict["index"] < first],
    )
