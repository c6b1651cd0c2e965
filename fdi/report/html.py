"""The HTML report: one file that needs nothing else."""

import base64
import os
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import TYPE_CHECKING, Any

from fdi._util.arrays import FloatArray
from fdi._util.files import write_atomically
from fdi.errors import FdiError
from fdi.report.downsampling import MARGIN
from fdi.report.plot_data import MOST_MONITORS, MOST_SIGNALS, Line, PlotData, linear_below
from fdi.report.run import Run
from fdi.report.summary import Summary, row_of
from fdi.report.text import counted, length, printable

if TYPE_CHECKING:
    from jinja2 import Environment

    from fdi.config.detector import DetectorConfig

_FEWEST_SIGNALS_OPEN, _MOST_SIGNALS_OPEN = 2, 4
_MOST_CELLS_SHOWN, _LONGEST_CONFIG = 150, 100_000
_EPISODES_IN_A_NOTEBOOK = 20
_PROBLEMS = {
    "missing": "No reading; the other signals were used",
    "out_of_range": "Infinite or absurdly large; taken as missing",
    "frozen": "The same value again and again; used as it was",
    "rounded": "Fewer decimals than it was fitted on",
    "sentinel": "A value that stands for no reading; taken as missing",
    "unfamiliar": "Outside the healthy record; only gross faults showed on what depends on it",
    "blind": "A monitor had readings and could not judge them",
    "gap": "Rows are absent; predicted across",
    "late": "A time before the one above it",
    "repeated": "The same time twice",
    "clock_set_back": "The clock went back, and was followed",
}


class Report:
    """An HTML report on data that come in pieces: `add` each piece's result, then `save`.

    Its memory does not grow with the data. For one result, `Result.save_report` is shorter.
    """

    def __init__(self, title: str | None = None) -> None:
        self.title = title
        self._data: PlotData | None = None

    def add(self, result: Run) -> None:
        """Take the next result of the same detector."""
        self._data = self._data or PlotData(result._context)
        self._data.add(result)

    def save(self, path: str | os.PathLike[str], *, notes: Iterable[str] = ()) -> None:
        """Write the report so far. `notes` are shown with the data's quality."""
        write_atomically(path, self.html(notes=notes).encode(errors="backslashreplace"))

    def html(self, *, notes: Iterable[str] = ()) -> str:
        data = self._data
        if data is None:
            raise FdiError("there is nothing to report on: no data were run")
        summary = data.summary.concluded()
        start, stop = data.extent
        return _render(
            "report.html",
            title=self.title,
            summary=summary,
            config=summary.config,
            rows=[row_of(episode) for episode in summary.episodes.kept],
            times=[data.datetime_at(x) for x in (start, stop)] if data.has_times else None,
            notes=[notes] if isinstance(notes, str) else list(notes),
            meanings=_PROBLEMS,
            config_text=_config_text(summary.config),
            **_plots(data, summary),
        )


def notebook_html(summary: Summary) -> str:
    rows = [row_of(episode) for episode in summary.episodes.kept[:_EPISODES_IN_A_NOTEBOOK]]
    return _render("notebook.html", summary=summary, rows=rows)


def _plots(data: PlotData, summary: Summary) -> dict[str, Any]:
    ranked, named = data.ranked_signals(summary)
    signals, monitors = ranked[:MOST_SIGNALS], data.ranked_monitors()[:MOST_MONITORS]
    columns = [f"{name}.{column}" for name in monitors for column in ("statistic", "threshold")]
    readings, (*traces, alarm), is_complete = data.lines(signals, [*columns, "alarm"])

    def plot(name: str, role: str, *lines: Line, **more: Any) -> dict[str, Any]:
        packed = [[_packed(line.x), _packed(line.y)] for line in lines]
        return {"name": printable(name), "role": role, "lines": packed, **more}

    inputs = summary.config.signals.inputs
    of_signals = [
        plot(name, "input" if name in inputs else "signal", line)
        for name, line in zip(signals, readings, strict=True)
    ]
    of_monitors = [
        plot(name, "monitor", statistic, threshold, linear=linear_below(statistic, threshold))
        for name, statistic, threshold in zip(monitors, traces[::2], traces[1::2], strict=True)
    ]
    if unlisted := data.unlisted(summary):
        of_monitors.append(plot("any alarm", "all episodes", alarm))
    shown = min(max(named, _FEWEST_SIGNALS_OPEN), _MOST_SIGNALS_OPEN)
    first = of_signals[:shown] + of_monitors

    # A browser knows zones by name only; any other is drawn at its offset at the start.
    zone = getattr(data.zone, "key", None) if data.has_times else None
    offset = data.datetime_at(data.extent[0]).utcoffset() if data.has_times else None
    return {
        "drawing": {
            "plots": first + of_signals[shown:],
            "spans": data.spans(summary),
            "unlisted": unlisted,
            "extent": data.extent,
            "step": (data.extent[1] - data.extent[0]) / max(summary.samples - 1, 1),
            "hasTimes": data.has_times,
            "zone": zone,
            "offset": offset.total_seconds() if offset else 0,
        },
        "open_plots": len(first),
        "left_out": (len(ranked) - len(signals), len(data.monitors) - len(monitors)),
        "bin_width": data.envelope.width,
        "margin": MARGIN,
        "is_complete": is_complete,
    }


def _packed(values: FloatArray) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _config_text(config: "DetectorConfig") -> str:
    import yaml

    values = _abridged(config.model_dump(exclude_none=True, exclude={"report"}))
    text = yaml.safe_dump(values, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return text if len(text) <= _LONGEST_CONFIG else text[:_LONGEST_CONFIG] + "\n… (cut short)"


def _abridged(value: Any) -> Any:
    """In YAML's own types, with large matrices and Python objects only named."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _abridged(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], list | tuple):
            if len(value) * len(value[0]) > _MOST_CELLS_SHOWN:
                return f"({len(value)} × {len(value[0])} values)"
        elif len(value) > _MOST_CELLS_SHOWN and isinstance(value[0], float):
            return f"({len(value)} values)"
        return [_abridged(item) for item in value]
    is_plain = value is None or type(value) in (str, int, float, bool)
    return value if is_plain else f"(a Python {type(value).__name__})"


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> "Environment":
    import jinja2

    def asset(name: str) -> str:
        return resources.files("fdi.report").joinpath("assets", name).read_text(encoding="utf-8")

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(asset=asset, counted=counted, duration=length)
    environment.filters["text"] = printable
    return environment
