"""Locating changes in a finished record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from fdi._util.blas import one_thread
from fdi.config.complete import complete, plugin_of, within
from fdi.config.detector import DetectorConfig, Section, SignalsConfig
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import build_plant
from fdi.contracts import Options, Segmenter
from fdi.errors import ConfigError, DataError, warn
from fdi.fitting.columns import choose_signals
from fdi.fitting.healthy_record import read_record
from fdi.observations.samples import Table, as_frame, read_block
from fdi.observations.timestamps import to_datetime
from fdi.registry import Registry, default_registry

_ALPHA = 0.01


@dataclass(frozen=True, slots=True)
class ChangePoint:
    """One change in a record.

    Attributes:
        index: The first sample after the change, counted from 0.
        time: That sample's time, or None if the record has no times.
        score: The evidence for the change, as a log-likelihood ratio.
    """

    index: int
    time: datetime | None
    score: float

    def to_dict(self) -> dict[str, Any]:
        """The change in JSON's own types, with its time in ISO 8601."""
        time = None if self.time is None else self.time.isoformat()
        return {"index": self.index, "time": time, "score": self.score}

    def __str__(self) -> str:
        time = "" if self.time is None else f"{self.time.isoformat(' ')}  "
        return f"{time}sample {self.index}  change  score {self.score:.4g}"


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The changes that `segment` found in a record.

    Attributes:
        method: The kind of segmenter that was used.
        changes: The changes, in order.
        curve: The score of each sample as the place of a single change, under the index of the
            data. It is NaN where there can be none.
        penalty: What each change had to be worth, or None if their number was stated.
    """

    method: str
    changes: tuple[ChangePoint, ...]
    curve: "pd.Series[float]"
    penalty: float | None


class _Request(Options):
    method: Section | None
    changes: int | None = Field(ge=1, le=1000)
    alpha: float | None = Field(gt=0, lt=1)
    penalty: float | None = Field(gt=0)


@one_thread()
def segment(
    data: Table,
    config: ConfigSource | None = None,
    *,
    method: str | Mapping[str, Any] | None = None,
    changes: int | None = None,
    alpha: float | None = None,
    penalty: float | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    registry: Registry | None = None,
) -> Segmentation:
    """Locate the changes in a finished record.

    Give at most one of `changes`, `alpha` and `penalty`.

    Args:
        data: The record, with a row for each sample: a DataFrame, a mapping of columns, or an
            array.
        config: A path, a dict or a `DetectorConfig`, for its signals, preprocessors and model. With
            None, the data alone say what the signals are.
        method: A segmenter's kind, or a mapping of its `kind` and options. None takes
            `approximate_lr` if a monitor of `config` has an `alternative` model, and else `ar_glr`.
        changes: How many changes to find, however weak: from 1 to 1,000.
        alpha: The chance of finding any change in a healthy record, which sets the penalty. It is
            0.01 if none of the three is given.
        penalty: What each change must add to the log-likelihood, above 0.
        inputs: The columns that drive the plant. None takes the config's, if it has any.
        outputs: The columns to look for changes in. None takes the config's, or else chooses among
            the other numeric columns as `fit` does.
        registry: The plugins that the config may name. None takes the default registry: all that
            are installed, and those added with `register`.

    Examples:
        >>> import fdi
        >>> record = np.random.default_rng(0).normal(size=600) + np.repeat([0, 5, 0], 200)
        >>> [change.index for change in fdi.segment(record).changes]
        [200, 400]
    """
    request = _Request.parse(
        {"method": method, "changes": changes, "alpha": alpha, "penalty": penalty}
    )
    if sum(given is not None for given in (changes, alpha, penalty)) > 1:
        raise ConfigError("give only one of changes, alpha and penalty")
    registry = registry or default_registry()
    settled = _with_signals(data, config, {"inputs": inputs, "outputs": outputs}, registry)
    plant = build_plant(settled, registry)
    record = read_block(data, settled.signals.columns)
    grid, _, samples, rows, *_ = read_record(data, settled, registry)
    if np.isnan(grid[:, len(plant.inputs) :]).all():
        raise DataError("the record has no readings to segment")

    with within("method"):
        section = _method(request.method, settled, registry)
        plugin, options = plugin_of("segmenter", section, registry)
        segmenter: Segmenter = plugin(options, plant, grid)
        segmenter.setup()
    least = request.penalty
    if request.changes is None and least is None:
        least = segmenter.penalty_for(request.alpha or _ALPHA)

    found, times = [], record.times
    for row, score in segmenter.locate(request.changes, least or 0.0):
        index = int(samples[rows.searchsorted(row)])
        time = None if times is None else to_datetime(int(times.nanoseconds[index]), times.zone)
        found.append(ChangePoint(index, time, score))
    if len(found) < (request.changes or 0):
        warn(f"found room for only {len(found)} of the {request.changes} changes")
    curve = np.full(len(record.values), np.nan)
    curve[samples] = segmenter.curve(0, len(grid))[rows]
    scores = pd.Series(curve, index=record.labels, name="score")
    return Segmentation(section.kind, tuple(found), scores, least)


def _with_signals(
    data: Table, source: ConfigSource | None, given: dict[str, Any], registry: Registry
) -> DetectorConfig:
    """The completed config. The data say what it and its model do not."""
    config = read_config({} if source is None else source)
    frame = as_frame(data)
    if config.model is not None:
        with within("model"):
            plugin, options = plugin_of("model", config.model, registry)
        listed = config.signals.model_dump(exclude_defaults=True)
        implied = {key: value for key, value in plugin.implied_signals(options).items() if value}
        config = config.model_copy(update={"signals": SignalsConfig.parse(implied | listed)})
    try:
        signals = choose_signals([frame], config, given, registry)[0]
    except DataError:
        # A detector has no use for a running total or a few readings, but both can be segmented.
        taken = {*config.signals.columns, *map(str, np.atleast_1d(given["inputs"] or []))}
        numbers = frame.select_dtypes("number", exclude="timedelta").columns
        if not (outputs := [str(name) for name in numbers if str(name) not in taken]):
            raise
        signals = choose_signals([frame], config, given | {"outputs": outputs}, registry)[0]
    return complete(config.model_copy(update={"signals": signals}), registry)


def _method(chosen: Section | None, config: DetectorConfig, registry: Registry) -> Section:
    """The segmenter's section, with the monitors' alternative model if it wants one."""
    residuals = [monitor.residual.options for monitor in config.monitors if monitor.residual]
    offered = [options["alternative"] for options in residuals if "alternative" in options]
    section = chosen or Section(kind="approximate_lr" if offered else "ar_glr")
    wants_one = "alternative" in registry.find("segmenter", section.kind).Options.model_fields
    if not offered or not wants_one or "alternative" in section.options:
        return section
    if any(other != offered[0] for other in offered):
        raise ConfigError("is required, since the monitors have different ones", "alternative")
    return Section.parse({"kind": section.kind, "alternative": offered[0], **section.options})
