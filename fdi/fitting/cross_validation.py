"""Letting each plugin of a config learn, and the residuals of data that it has not seen."""

from functools import cached_property
from typing import Literal, TypeVar

import numpy as np

from fdi._util.arrays import BoolArray, FloatArray
from fdi.config.complete import plugin_of, with_answer, within
from fdi.config.detector import DetectorConfig, MonitorConfig, Section
from fdi.config.plant import bare_plant, build_plant
from fdi.contracts import Plant, Plugin, Residual
from fdi.errors import DataError
from fdi.fitting.clips import choose_clips
from fdi.fitting.healthy_record import HealthyRecord, stretches
from fdi.monitors.builder import Blueprint
from fdi.monitors.clipping import Clipper
from fdi.registry import Registry
from fdi.thresholds.resolve import is_automatic

_FOLDS = 5
_WARM_UP, _GAP = 10_000, 200
_MOST_CELLS_LEARNED = 3_000_000
_Section = TypeVar("_Section", bound=Section)


class Learner:
    """Of a very long record it learns from evenly spread stretches, and holds out the rest."""

    def __init__(self, draft: DetectorConfig, record: HealthyRecord, registry: Registry) -> None:
        self._record, self._registry, values = record, registry, record.values
        self._lessons = stretches(values, _MOST_CELLS_LEARNED)
        if len(self._lessons) > 1:
            gap = np.full((_GAP, values.shape[1]), np.nan)
            values = np.concatenate(
                [part for rows in self._lessons for part in (values[rows], gap)]
            )
        self._values = values
        if draft.model is not None:
            with within("model"):
                model = self._ask("choose", "model", draft.model, values, bare_plant(draft))
            draft = draft.model_copy(update={"model": model})
        self._draft = self._with_choices(draft, values)
        self.config, self.plant = self._learn_generators(values, values)
        self._residuals: list[tuple[Section | None, FloatArray]] = []

    def _with_choices(self, draft: DetectorConfig, values: FloatArray) -> DetectorConfig:
        monitors = list(draft.monitors)
        for number, monitor in enumerate(monitors):
            if monitor.residual is not None and self._chooses(monitor.residual):
                with within(f"monitors[{number}].residual"):
                    plant = bare_plant(draft)
                    residual = self._ask("choose", "residual", monitor.residual, values, plant)
                monitors[number] = monitor.model_copy(update={"residual": residual})
        return draft.model_copy(update={"monitors": tuple(monitors)})

    def _chooses(self, residual: Section) -> bool:
        return self._registry.find("residual", residual.kind).choose is not Plugin.choose

    def held_out(self, number: int) -> FloatArray:
        """A monitor's residuals of the record, each stretch from a fit that never saw it."""
        section = self._draft.monitors[number].residual
        for earlier, residuals in self._residuals:
            if earlier == section:
                return residuals
        held_out, filled = None, 0
        for rows, config, plant in self._folds:
            generator = Blueprint(config.monitors[number], plant, self._registry).generator()
            if held_out is None:
                length = sum(fold.stop - fold.start for fold, _, _ in self._folds)
                held_out = np.empty((length, generator.residual.size))
            first = max(rows.start - min(_WARM_UP, (rows.stop - rows.start) // 4 + 1000), 0)
            residuals = self._record.residuals(generator, slice(first, rows.stop))
            held_out[filled:][: rows.stop - rows.start] = residuals[rows.start - first :]
            filled += rows.stop - rows.start
        assert held_out is not None
        if is_automatic(self._draft.monitors[number]):  # calibration will want them again
            self._residuals.append((section, held_out))
        return held_out

    def described(self, number: int) -> Residual:
        return self._described[number]

    def learn_rules(self) -> DetectorConfig:
        """The config with its clips, rules and diagnoses learned too."""
        monitors = []
        for number, described in enumerate(self._described):
            with within(f"monitors[{number}]"):
                monitor = self._with_clips(number, self.config.monitors[number], described)
                monitors.append(self._learn_rule(number, monitor, described))
        return self.config.model_copy(update={"monitors": tuple(monitors)})

    @cached_property
    def _described(self) -> list[Residual]:
        described = []
        for number, monitor in enumerate(self.config.monitors):
            with within(f"monitors[{number}]"):
                described.append(
                    Blueprint(monitor, self.plant, self._registry).generator().residual
                )
        return described

    def _with_clips(
        self, number: int, monitor: MonitorConfig, described: Residual
    ) -> MonitorConfig:
        """A threshold that the user gave was meant for the residual as it is."""
        is_wanted = self.config.fit.clip_outliers
        if monitor.clip or not (
            is_wanted and is_automatic(monitor) and described.scale == "standard"
        ):
            return monitor
        watches_mean = any(
            not self._registry.find("decision", other.decision.kind).sees_spread
            for other in self.config.monitors
            if other.residual == monitor.residual
        )
        residuals, budget = self.held_out(number), self.config.budget
        clips = choose_clips(described.names, residuals, budget, watches_mean=watches_mean)
        return monitor.model_copy(update={"clip": clips})

    def _learn_rule(
        self, number: int, monitor: MonitorConfig, described: Residual
    ) -> MonitorConfig:
        clip = Clipper(monitor, described)
        for role in ("decision", "diagnosis"):
            section = getattr(monitor, role)
            if section is None:
                continue
            if (plugin := self._registry.find(role, section.kind)).learn is not Plugin.learn:
                with within(role):
                    wants_values = role == "diagnosis" and plugin.learns_from_values
                    healthy = self._values if wants_values else clip(self.held_out(number))
                    section = self._ask("learn", role, section, healthy, self.plant, described)
                monitor = monitor.model_copy(update={role: section})
        return monitor

    @cached_property
    def _folds(self) -> list[tuple[slice, DetectorConfig, Plant]]:
        if _generators_of(self.config) == _generators_of(self._draft):
            return [(slice(0, len(self._record.values)), self.config, self.plant)]
        if len(self._lessons) > 1:
            starts, stops = (
                [rows.stop for rows in self._lessons],
                [rows.start for rows in self._lessons[1:]],
            )
            between = map(slice, starts, [*stops, len(self._record.values)])
            return [(rows, self.config, self.plant) for rows in between]
        seen = np.flatnonzero(~np.isnan(self._record.values).all(axis=1))
        edges = [
            0,
            *(part[0] for part in np.array_split(seen, _FOLDS)[1:]),
            len(self._record.values),
        ]
        return [(rows, *self._without(rows)) for rows in map(slice, edges, edges[1:])]

    def _without(self, rows: slice) -> tuple[DetectorConfig, Plant]:
        """The whole fit stands in where the other folds never show some signal move.

        A generator that `choose`s has its scales from the whole record, and needs no stand-in.
        """
        others = self._record.values.copy()
        others[rows] = np.nan
        is_partial = bool(np.any(_moves(self._record.values) & ~_moves(others)))
        try:
            return self._learn_generators(others, self._record.values if is_partial else others)
        except DataError:
            return self.config, self.plant

    def _learn_generators(
        self, own: FloatArray, values: FloatArray
    ) -> tuple[DetectorConfig, Plant]:
        config = self._draft
        if config.model is not None:
            with within("model"):
                model = self._ask("learn", "model", config.model, values, bare_plant(config))
            config = config.model_copy(update={"model": model})
        plant, monitors = build_plant(config, self._registry), []
        for number, monitor in enumerate(config.monitors):
            assert monitor.residual is not None
            with within(f"monitors[{number}].residual"):
                lesson = own if self._chooses(monitor.residual) else values
                residual = self._ask("learn", "residual", monitor.residual, lesson, plant)
            monitors.append(monitor.model_copy(update={"residual": residual, "calibration": None}))
        return config.model_copy(update={"monitors": tuple(monitors)}), plant

    def _ask(
        self,
        step: Literal["choose", "learn"],
        role: str,
        section: _Section,
        healthy: FloatArray,
        *context: object,
    ) -> _Section:
        plugin, options = plugin_of(role, section, self._registry)
        found = getattr(plugin(options, *context), step)(healthy)
        return with_answer(section, plugin, step, found)


def _generators_of(config: DetectorConfig) -> list[Section | None]:
    return [config.model, *(monitor.residual for monitor in config.monitors)]


def _moves(values: FloatArray) -> BoolArray:
    return np.asarray(np.fmax.reduce(values) > np.fmin.reduce(values))
