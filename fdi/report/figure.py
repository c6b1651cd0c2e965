"""A result drawn with matplotlib."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fdi.errors import FdiError, suggest
from fdi.report.plot_data import MOST_MONITORS, PlotData, linear_below
from fdi.report.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNALS_BY_DEFAULT = 4
_BLUE, _DARK, _RED, _AMBER = "#2563a8", "#374151", "#c62f2f", "#e9a23b"


def draw(data: PlotData, signals: Sequence[str] | None) -> "Figure":
    try:
        from matplotlib import dates, pyplot
    except ImportError:
        raise FdiError(
            "plotting needs matplotlib: install fdi's `plot` extra, or `pip install matplotlib`"
        ) from None

    summary = data.summary.concluded()
    if signals is None:
        signals = data.ranked_signals(summary)[0][:_SIGNALS_BY_DEFAULT]
    signals = [signals] if isinstance(signals, str) else signals
    for name in signals:
        if name not in data.signals:
            raise FdiError(f"there is no signal {name!r}; {suggest(name, data.signals)}")
    monitors = data.ranked_monitors()[:MOST_MONITORS]
    columns = [f"{name}.{column}" for name in monitors for column in ("statistic", "threshold")]
    readings, traces, _ = data.lines(signals, columns)

    def placed(x: Any) -> Any:
        if not data.has_times:
            return np.asarray(x)
        return np.asarray(x) / 86400 + dates.date2num(np.datetime64(0, "s"))  # type: ignore[no-untyped-call]

    count = len(signals) + len(monitors)
    figure, grid = pyplot.subplots(
        count, sharex=True, squeeze=False, figsize=(10, 0.8 + 1.5 * count), layout="constrained"
    )
    panels = grid[:, 0]
    for axes, line in zip(panels, readings, strict=False):
        axes.plot(placed(line.x), line.y, color=_BLUE, linewidth=0.7)
    for axes, statistic, threshold in zip(
        panels[len(signals) :], traces[::2], traces[1::2], strict=True
    ):
        if linear := linear_below(statistic, threshold):
            axes.set_yscale("symlog", linthresh=linear)
        axes.plot(placed(statistic.x), statistic.y, color=_DARK, linewidth=0.7, label="statistic")
        axes.plot(placed(threshold.x), threshold.y, "--", color=_RED, lw=1, label="threshold")
    panels[len(signals)].legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0
    )

    spans = placed(data.spans(summary)).reshape(-1, 3)
    unlisted = data.unlisted(summary)
    for axes, name in zip(panels, [*signals, *(f"monitor {m}" for m in monitors)], strict=True):
        for first, colour in ((0, _AMBER), (1, _RED)):
            bars = [(span[first], span[first + 1] - span[first]) for span in spans]
            transform = axes.get_xaxis_transform()
            axes.broken_barh(bars, (0, 1), transform=transform, color=colour, alpha=0.16)
        if unlisted:
            axes.axvspan(*placed(unlisted), color=_DARK, alpha=0.16)
        axes.set_title(printable(name), loc="left", fontsize=10, parse_math=False, usetex=False)
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlim(*placed(data.extent))
    if data.has_times:
        locator = dates.AutoDateLocator(tz=data.zone or "UTC")  # type: ignore[no-untyped-call]
        panels[-1].xaxis.set_major_locator(locator)
        panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=locator.tz))  # type: ignore[no-untyped-call]
    else:
        panels[-1].set_xlabel("sample")
    title = printable(f"{summary.config.name}: {summary.headline}")
    figure.suptitle(title, parse_math=False, usetex=False)
    return figure
