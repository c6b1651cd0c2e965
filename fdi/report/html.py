"""The HTML report: one file that needs nothing else."""

import os
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import TYPE_CHECKING, Any

from fdi._util.files import write_atomically
from fdi.errors import FdiError
from fdi.report.drawing import page_of, page_of_fit
from fdi.report.plot_data import PlotData
from fdi.report.run import Run
from fdi.report.summary import Summary, row_of
from fdi.report.text import counted, length, printable

if TYPE_CHECKING:
    from jinja2 import Environment

    from fdi.config.detector import DetectorConfig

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
    "silent": "The source gave no samples",
    "bad_status": "The source marked it as not good; taken as missing",
    "malformed": "A message could not be read",
    "ahead": "Its clock is ahead of the others'; taken as missing",
    "clock_set_back": "The clock went back, and was followed",
}


class Report:
    """An HTML report on data that come in pieces: `add` each piece's result, then `save`.

    Its memory does not grow with the data. For one result, `Result.save_report` is shorter.

    Args:
        title: Text to show beside the detector's name.
    """

    def __init__(self, title: str | None = None) -> None:
        self.title = title
        self._data: PlotData | None = None

    def add(self, result: Run) -> None:
        """Take one more piece.

        Args:
            result: What the next call of `run` gave, on the same detector as the pieces before.
        """
        self._data = self._data or PlotData(result._context)
        self._data.add(result)

    def save(self, path: str | os.PathLike[str], *, notes: Iterable[str] = ()) -> None:
        """Write the report so far, as one file that works offline.

        Args:
            path: The file to write or replace.
            notes: Sentences to show with the data's quality.

        Raises:
            FdiError: No result has been added.
        """
        write_atomically(path, self.html(notes=notes).encode(errors="backslashreplace"))

    def html(self, *, notes: Iterable[str] = ()) -> str:
        """The report so far, as the text of an HTML page.

        Args:
            notes: Sentences to show with the data's quality.

        Raises:
            FdiError: No result has been added.
        """
        if self._data is None:
            raise FdiError("there is nothing to report on: no data were run")
        return run_html(self._data, self.title, [notes] if isinstance(notes, str) else notes)


def run_html(
    data: PlotData, title: str | None, notes: Iterable[str], actions: Iterable[str] = ()
) -> str:
    """`actions` are what an operator did meanwhile."""
    summary, exhibits = data.concluded()
    start, stop = data.extent
    return _render(
        "report.html",
        title=title,
        actions=list(actions),
        summary=summary,
        config=summary.config,
        rows=[row_of(episode) for episode in summary.episodes.kept],
        times=[data.datetime_at(x) for x in (start, stop)] if data.has_times else None,
        notes=list(notes),
        meanings=_PROBLEMS,
        config_text=_config_text(summary.config),
        **page_of(data, summary, exhibits),
    )


def fit_html(data: PlotData) -> str:
    summary = data.concluded()[0]
    return _render("fit.html", config=summary.config, summary=summary, **page_of_fit(data, summary))


def notebook_html(summary: Summary) -> str:
    rows = [row_of(episode) for episode in summary.episodes.kept[:_EPISODES_IN_A_NOTEBOOK]]
    return _render("notebook.html", summary=summary, rows=rows)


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
