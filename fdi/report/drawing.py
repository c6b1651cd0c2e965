"""What the pages' script draws, in JSON's types."""

import base64
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.report.bands import Curve
from fdi.report.conditions import COLOURS, LABELS
from fdi.report.downsampling import MARGIN
from fdi.report.evidence import Exhibit
from fdi.report.overview import BLUES, LEVELS, REDS, overview
from fdi.report.plot_data import MOST_MONITORS, MOST_SIGNALS, Line, PlotData, linear_below
from fdi.report.summary import Summary, story
from fdi.report.text import apart, printable

_FEWEST_SIGNALS_OPEN, _MOST_SIGNALS_OPEN = 2, 4
_MOST_ROWS_OF_THE_OVERVIEW, _MOST_TAGS_OF_A_FIT = 300, 200
_CARDS_SHOWN_TOGETHER = 2


def page_of(data: PlotData, summary: Summary, exhibits: dict[int, list[Exhibit]]) -> dict[str, Any]:
    ranked, named = data.ranked_signals(summary)
    signals, monitors = ranked[:MOST_SIGNALS], data.ranked_monitors()[:MOST_MONITORS]
    columns = [f"{name}.{column}" for name in monitors for column in ("statistic", "threshold")]
    readings, (*traces, alarm), is_complete = data.lines(signals, [*columns, "alarm"])
    inputs = summary.config.signals.inputs
    of_signals = [
        _plot(name, "input" if name in inputs else "signal", line, **_about(data, name))
        for name, line in zip(signals, readings, strict=True)
    ]
    of_monitors = [
        _plot(name, "monitor", statistic, threshold, linear=linear_below(statistic, threshold))
        for name, statistic, threshold in zip(monitors, traces[::2], traces[1::2], strict=True)
    ]
    if unlisted := data.unlisted(summary):
        of_monitors.append(_plot("any alarm", "all episodes", alarm))
    shown = min(max(named, _FEWEST_SIGNALS_OPEN), _MOST_SIGNALS_OPEN)
    first, drawing = of_signals[:shown] + of_monitors, _frame(data, summary)
    drawing |= {"plots": first + of_signals[shown:], "unlisted": unlisted}
    tags, levels, left, right, uncompared = overview(data, drawing["spans"])
    drawing["overview"] = {
        "tags": list(map(printable, tags[:_MOST_ROWS_OF_THE_OVERVIEW])),
        "levels": base64.b64encode(levels[:_MOST_ROWS_OF_THE_OVERVIEW].tobytes()).decode(),
        "edges": [_packed(left), _packed(right)],
        "colours": [*reversed(BLUES), None, *REDS],
    }
    return {
        "drawing": drawing,
        "cards": _cards(data, summary, exhibits, drawing["bands"]),
        "uncompared": uncompared,
        "tags_off": len(tags),
        "levels": LEVELS,
        "open_plots": len(first),
        "left_out": (len(ranked) - len(signals), len(data.monitors) - len(monitors)),
        "bin_width": data.envelope.width,
        "margin": MARGIN,
        "is_complete": is_complete,
    }


def page_of_fit(data: PlotData, summary: Summary) -> dict[str, Any]:
    drawing, points, figures = _frame(data, summary), data.whole.points, []
    for column, name in enumerate(data.outputs[:_MOST_TAGS_OF_A_FIT]):
        figures.append({"name": name, "band": column, **_about(data, name)})
        drawing["bands"].append(_band(data.curve(points[:, column])) | {"isWhole": True})
    return {"drawing": drawing, "figures": figures, "source": data.sources[0], "about": data}


def _frame(data: PlotData, summary: Summary) -> dict[str, Any]:
    # A browser knows zones by name only; any other is drawn at its offset at the start.
    offset = data.datetime_at(data.extent[0]).utcoffset() if data.has_times else None
    return {
        "spans": data.spans(summary),
        "numbers": [episode.number for episode in summary.episodes.kept],
        "conditions": [
            {"label": LABELS[kind], "colour": COLOURS[kind], "runs": runs.tolist()}
            for kind, runs in data.shaded().items()
        ],
        "plots": [],
        "bands": [],
        "extent": data.extent,
        "step": data.step,
        "hasTimes": data.has_times,
        "zone": getattr(data.zone, "key", None) if data.has_times else None,
        "offset": offset.total_seconds() if offset else 0,
    }


def _cards(
    data: PlotData, summary: Summary, exhibits: dict[int, list[Exhibit]], bands: list[Any]
) -> list[dict[str, Any]]:
    """An alarm that still stands comes first, and then the worst. Their plots go into `bands`."""
    episodes, cards = {episode.number: episode for episode in summary.episodes.kept}, []
    numbers = [number for number in exhibits if number in episodes]
    for rank, number in enumerate(sorted(numbers, key=lambda n: not episodes[n].held)):
        figures = []
        for exhibit in exhibits[number]:
            name, source = data.label(exhibit.column)
            said = {
                "source": source,
                "is_difference": exhibit.is_lost_in_its_range,
                "finding": finding(exhibit, data.units.get(name, "")),
            }
            figures.append({"name": name, "band": len(bands), **_about(data, name), **said})
            bands.append(_band(data.curve(exhibit.as_drawn())))
        episode = episodes[number]
        cards.append(
            {
                "number": number,
                "rank": "still in alarm"
                if episode.held
                else "the worst" * (numbers[0] == number and len(episodes) > 1),
                "story": story(episode, summary.config.signals.seconds, summary.last),
                "figures": figures,
                "is_shown": rank == 0 or len(episodes) <= _CARDS_SHOWN_TOGETHER,
            }
        )
    return cards


def finding(exhibit: Exhibit, unit: str) -> str:
    if np.isnan(exhibit.share_outside):
        return "has no reading, or nothing to compare it with"
    if not exhibit.share_outside:
        return "stays within its band; the monitors add up smaller errors"
    share = f"out of band {max(exhibit.share_outside, 0.01):.0%} of the time"
    if abs(exhibit.measured - exhibit.expected) < exhibit.distance / 2:
        return f"{share}, on both sides, by about {exhibit.distance:.3g} {unit}".rstrip()
    return f"{share}, at {apart(exhibit.measured, exhibit.expected, unit)}"


def _about(data: PlotData, name: str) -> dict[str, str]:
    return {"unit": data.units.get(name, ""), "description": data.descriptions.get(name, "")}


def _plot(name: str, role: str, *lines: Line, **more: Any) -> dict[str, Any]:
    packed = [[_packed(line.x), _packed(line.y)] for line in lines]
    return {"name": printable(name), "role": role, "lines": packed, **more}


def _band(curve: Curve) -> dict[str, Any]:
    """Four bytes a value are enough, once the level is taken out."""
    values = np.array(curve[1:])
    level = float(next(iter(values[np.isfinite(values)]), 0))
    return {"x": _packed(curve.x), "level": level, "values": _packed(values - level, "<f4")}


def _packed(values: FloatArray, kind: str = "<f8") -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
