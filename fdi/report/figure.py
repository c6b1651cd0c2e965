"""A result drawn with matplotlib."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fdi.errors import FdiError, suggest
from fdi.report.bands import Curve
from fdi.report.conditions import COLOURS, LABELS
from fdi.report.drawing import finding
from fdi.report.evidence import MOST_EPISODES, Exhibit
from fdi.report.overview import BLUES, REDS, overview
from fdi.report.plot_data import MOST_MONITORS, PlotData, linear_below
from fdi.report.summary import Summary, story
from fdi.report.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNALS_BY_DEFAULT, _TAGS_IN_THE_OVERVIEW = 4, 20
_BLUE, _DARK, _RED, _AMBER, _GREEN = "#1d3557", "#374151", "#c62f2f", "#e9a23b", "#1f7a4d"
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(data: PlotData, signals: Sequence[str] | None) -> "Figure":
    """The whole record. Beside each signal is the worst episode in which it was off."""
    summary, exhibits = data.concluded()
    wants_overview = signals is None and len(data.outputs) > _SIGNALS_BY_DEFAULT
    if signals is None:
        signals = data.ranked_signals(summary)[0][:_SIGNALS_BY_DEFAULT]
    signals = [signals] if isinstance(signals, str) else signals
    for name in signals:
        if name not in data.signals:
            raise FdiError(f"there is no signal {name!r}; {suggest(name, data.signals)}")
    monitors = data.ranked_monitors()[:MOST_MONITORS]
    columns = [f"{name}.{column}" for name in monitors for column in ("statistic", "threshold")]
    readings, traces, _ = data.lines(signals, columns)
    worst = {data.label(e.column)[0]: (n, e) for n, own in reversed(exhibits.items()) for e in own}

    heights = [1.5] * (len(signals) + len(monitors)) + [3.0] * wants_overview
    figure, panels = _panels(heights, 13 if worst else 10)
    if worst:  # the zooms lie beside the panels
        figure.set_layout_engine("constrained", rect=(0, 0, 0.66, 1), hspace=0.08)
    sheet, whole = _Sheet(data, summary), data.whole.points
    for axes, name, line in zip(panels, signals, readings, strict=False):
        axes.plot(sheet.placed(line.x), line.y, color=_BLUE, linewidth=0.7, label="measured")
        if name in data.outputs:
            column = worst[name][1].column if name in worst else data.outputs.index(name)
            sheet.band(axes, data.curve(whole[:, column]))
        sheet.dress(axes, name, data.units.get(name, ""))
        if name in worst:
            zoom = axes.inset_axes((1.1, 0.16, 0.4, 0.84))
            zoom.set_in_layout(False)
            zoom.xaxis.get_offset_text().set_visible(False)
            zoom.tick_params(labelsize=8)
            sheet.exhibit(zoom, worst[name][1], f"episode {worst[name][0]}")
    for axes, name, statistic, threshold in zip(
        panels[len(signals) :], monitors, traces[::2], traces[1::2], strict=False
    ):
        if linear := linear_below(statistic, threshold):
            axes.set_yscale("symlog", linthresh=linear)
        axes.plot(sheet.placed(statistic.x), statistic.y, color=_DARK, lw=0.7, label="statistic")
        axes.plot(sheet.placed(threshold.x), threshold.y, "--", color=_RED, lw=1, label="threshold")
        sheet.dress(axes, f"monitor {name}")
    if wants_overview:
        sheet.overview(panels[-1])
    sheet.set_axis(panels[-1], data.extent)
    first = next((e for e in summary.episodes.kept if e.number == next(iter(exhibits), 0)), None)
    told = first and story(
        first, summary.config.signals.seconds, summary.last, f"Episode {first.number}"
    )
    return _finished(figure, f"{summary.config.name}: {summary.headline}", told or "")


def draw_episode(data: PlotData, number: int) -> "Figure":
    summary, exhibits = data.concluded()
    episode = next((e for e in summary.episodes.kept if e.number == number), None)
    if episode is None or not exhibits.get(number):
        count = summary.episodes.count
        kept = f", and only the worst {MOST_EPISODES} can be drawn" * (count > MOST_EPISODES)
        raise FdiError(f"cannot draw episode {number}: there are {count:,}, counted from 1{kept}")
    figure, panels = _panels([1.8] * len(exhibits[number]), 10)
    for axes, exhibit in zip(panels, exhibits[number], strict=True):
        name = data.label(exhibit.column)[0]
        title = f"{name}: {finding(exhibit, data.units.get(name, ''))}"
        _Sheet(data, summary).exhibit(axes, exhibit, title)
    told = story(episode, summary.config.signals.seconds, summary.last)
    return _finished(figure, f"{summary.config.name}: episode {number}", told)


def _panels(heights: list[float], width: float) -> tuple["Figure", Any]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise FdiError(
            "plotting needs matplotlib: install fdi's `plot` extra, or `pip install matplotlib`"
        ) from None
    size = width, 1.4 + sum(heights)
    figure, grid = pyplot.subplots(
        len(heights),
        sharex=True,
        squeeze=False,
        figsize=size,
        height_ratios=heights,
        layout="constrained",
    )
    return figure, grid[:, 0]


def _finished(figure: "Figure", title: str, told: str) -> "Figure":
    width = int(10 * figure.get_figwidth())
    lines = [line for text in (title, told) for line in textwrap.wrap(printable(text), width)]
    figure.suptitle("\n".join(lines), fontsize=11, **_AS_TEXT)
    keys = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=5, frameon=False)
    return figure


class _Sheet:
    def __init__(self, data: PlotData, summary: Summary) -> None:
        self._data, self._spans, self._unlisted = data, data.spans(summary), data.unlisted(summary)

    def placed(self, x: Any) -> Any:
        from matplotlib import dates

        if not self._data.has_times:
            return np.asarray(x)
        return np.asarray(x) / 86400 + dates.date2num(np.datetime64(0, "s"))  # type: ignore[no-untyped-call]

    def band(self, axes: Any, curve: Curve) -> None:
        x = self.placed(curve.x)
        axes.plot(x, curve.expected, color=_GREEN, linewidth=0.7, label="expected", zorder=1.5)
        # A band that is far wider at times must not flatten the readings.
        axes.update_datalim([(x[0], y) for y in _reach(curve)] if len(x) else [])
        axes.autoscale_view()
        limits = axes.get_ylim()
        axes.fill_between(
            x, curve.low, curve.high, color=_GREEN, alpha=0.25, lw=0, label="healthy band"
        )
        axes.set_ylim(limits)

    def exhibit(self, axes: Any, exhibit: Exhibit, title: str) -> None:
        curve = self._data.curve(exhibit.as_drawn())
        title += "; minus expected" * exhibit.is_lost_in_its_range
        axes.plot(
            self.placed(curve.x), curve.measured, color=_BLUE, linewidth=0.8, label="measured"
        )
        self.band(axes, curve)
        self.dress(axes, title, self._data.units.get(self._data.label(exhibit.column)[0], ""))
        self.set_axis(axes, (curve.x[0], max(curve.x[-1], curve.x[0] + self._data.step)))

    def dress(self, axes: Any, title: str, unit: str = "", *, shades_episodes: bool = True) -> None:
        def shade(runs: Any, **style: Any) -> None:
            bars = [(start, end - start) for start, end in self.placed(runs).reshape(-1, 2)]
            if bars:
                axes.broken_barh(
                    bars, (0, 1), transform=axes.get_xaxis_transform(), zorder=0, **style
                )

        limits, spans = axes.get_ylim(), np.reshape(self._spans if shades_episodes else [], (-1, 3))
        shade(spans[:, :2], color=_AMBER, alpha=0.2, label="onset to alarm")
        shade(spans[:, 1:], color=_RED, alpha=0.08, label="in alarm")
        shade(self._unlisted or [], color=_DARK, alpha=0.16)
        for kind, runs in self._data.shaded().items():
            hatched = {"facecolor": "none", "hatch": "////", "linewidth": 0, "alpha": 0.5}
            shade(runs, edgecolor=COLOURS[kind], label=LABELS[kind], **hatched)
        axes.set_ylim(limits)
        axes.set_title(printable(title), loc="left", fontsize=10, **_AS_TEXT)
        axes.set_ylabel(printable(unit), **_AS_TEXT)
        axes.spines[["top", "right"]].set_visible(False)

    def overview(self, axes: Any) -> None:
        from matplotlib.colors import ListedColormap

        tags, levels, left, right, _ = overview(self._data, self._spans)
        tags, levels = tags[:_TAGS_IN_THE_OVERVIEW], levels[:_TAGS_IN_THE_OVERVIEW]
        if tags:
            cells = np.ma.masked_equal(np.kron(levels, [1, 0])[:, :-1], 0)
            edges = self.placed(np.ravel([left, right], order="F"))
            colours = ListedColormap([*reversed(BLUES), "white", *REDS])
            axes.pcolormesh(
                edges, np.arange(len(tags) + 1), cells, cmap=colours, vmin=-4.5, vmax=4.5
            )
        axes.set_yticks(np.arange(len(tags)) + 0.5, map(printable, tags), fontsize=7, **_AS_TEXT)
        axes.set_ylim(max(len(tags), 1), 0)
        self.dress(
            axes,
            "tags out of their bands, worst first (red is high, blue is low)",
            shades_episodes=False,
        )

    def set_axis(self, axes: Any, extent: tuple[float, float]) -> None:
        from matplotlib import dates

        axes.set_xlim(*self.placed(extent))
        if self._data.has_times:
            locator = dates.AutoDateLocator(self._data.zone or "UTC", minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=locator.tz))  # type: ignore[no-untyped-call]
        elif axes.get_subplotspec() and axes.get_subplotspec().is_last_row():
            axes.set_xlabel("sample")


def _reach(curve: Curve) -> list[float]:
    """From below the lowest expected value to above the highest, by the band's usual width."""
    known = np.isfinite(curve.high - curve.low)
    if not known.any():
        return []
    room = np.quantile(np.abs(curve.high - curve.low)[known], 0.25) / 2
    return [curve.expected[known].min() - room, curve.expected[known].max() + room]
