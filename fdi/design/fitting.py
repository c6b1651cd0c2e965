"""Learning from healthy data whatever a config leaves open."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import TypeVar

import numpy as np

from fdi.arrays import FloatArray
from fdi.blas import one_thread
from fdi.config.complete import complete, plugin_of, within
from fdi.config.detector import DetectorConfig, ModelSection, MonitorConfig, Section, SignalsConfig
from fdi.config.files import ConfigSource, read_config
from fdi.config.plant import bare_plant, build_plant
from fdi.contracts import Plant, Plugin
from fdi.design.calibration import Budget, calibrate_on, with_budget
from fdi.design.columns import choose_signals
from fdi.design.records import FEWEST_ROWS, Record, longest_repeats, read_record
from fdi.engine.assembly import Blueprint
from fdi.engine.detector import Detector
from fdi.engine.observations import Table, as_frame
from fdi.engine.thresholds import is_automatic
from fdi.errors import ConfigError, DataError
from fdi.registry import Registry, default_registry

_FOLDS = 5
_WARM_UP = 1000
_Section = TypeVar("_Section", bound=Section)


@one_thread()
def fit(
    healthy: Table,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    false_alarm_every: Budget | None = None,
    config: ConfigSource | None = None,
    period: Budget | None = None,
    name: str | None = None,
    registry: Registry | None = None,
) -> Detector:
    """A detector for the plant that produced `healthy`, calibrated to `false_alarm_every`.

    With no `config`, it identifies an ARX model and watches its innovations for changes in mean
    and in variance. With one, it learns what that leaves open. Every numeric column that is not
    among the `inputs` is monitored, unless `outputs` says otherwise. The period comes from the
    times, if there are any.
    """
    registry = registry or default_registry()
    draft = with_budget(read_config({} if config is None else config), false_alarm_every)
    frame = as_frame(healthy)
    given = {"inputs": inputs, "outputs": outputs, "period": period}
    changes = {"signals": choose_signals(frame, draft, given, registry), "name": name or draft.name}
    draft = _with_a_model(DetectorConfig.parse(dict(draft) | changes), registry)

    record = read_record(frame, draft.signals)
    values = record.values
    fewest = FEWEST_ROWS if any(map(is_automatic, draft.monitors)) else 2
    if (rows := int(np.sum(~np.isnan(values).all(axis=1)))) < fewest:
        raise DataError(f"fit needs at least {fewest} healthy rows, but has {rows}")
    learned = _learn_generators(draft, values, registry)
    held_out = _HeldOut(draft, learned, record, registry)
    learned = _learn_rules(learned, held_out, registry)
    learned = learned.model_copy(update={"signals": _with_frozen_limits(draft.signals, values)})
    return calibrate_on(learned, registry, lambda number, _: held_out.residuals(number))


def _with_a_model(draft: DetectorConfig, registry: Registry) -> DetectorConfig:
    """The completed config, with an ARX model to learn if it has none and a generator needs one."""
    if draft.model is None and (not draft.monitors or _needs_a_model(draft, registry)):
        draft = draft.model_copy(update={"model": ModelSection(kind="arx")})
    return complete(draft, registry)


def _needs_a_model(draft: DetectorConfig, registry: Registry) -> bool:
    if any(monitor.residual is None for monitor in draft.monitors):
        return True
    config = complete(draft, registry)
    for monitor in config.monitors:
        try:
            Blueprint(monitor, bare_plant(config), registry).generator()
        except ConfigError as error:
            if error.key == "model":
                return True
    return False


def _learn_generators(
    draft: DetectorConfig, values: FloatArray, registry: Registry
) -> DetectorConfig:
    config = draft
    if draft.model is not None:
        with within("model"):
            model = _learn("model", draft.model, registry, values, bare_plant(draft))
        config = draft.model_copy(update={"model": model})
    plant, monitors = build_plant(config, registry), []
    for number, monitor in enumerate(config.monitors):
        assert monitor.residual is not None
        with within(f"monitors[{number}].residual"):
            residual = _learn("residual", monitor.residual, registry, values, plant)
        monitors.append(monitor.model_copy(update={"residual": residual, "calibration": None}))
    return config.model_copy(update={"monitors": tuple(monitors)})


class _HeldOut:
    """Residuals of the healthy data, each stretch from a detector that never saw it."""

    def __init__(
        self, draft: DetectorConfig, learned: DetectorConfig, record: Record, registry: Registry
    ) -> None:
        self._draft, self._learned, self._record, self._registry = draft, learned, record, registry
        self.residuals = cache(self._residuals)

    @cached_property
    def _folds(self) -> list[tuple[slice, DetectorConfig, Plant]]:
        values, registry = self._record.values, self._registry
        if _generators_of(self._learned) == _generators_of(self._draft):
            return [(slice(0, len(values)), self._learned, build_plant(self._learned, registry))]
        seen = np.flatnonzero(~np.isnan(values).all(axis=1))
        edges = [0, *(part[0] for part in np.array_split(seen, _FOLDS)[1:]), len(values)]
        folds = []
        for rows in map(slice, edges, edges[1:]):
            others = values.copy()
            others[rows] = np.nan
            config = _learn_generators(self._draft, others, registry)
            folds.append((rows, config, build_plant(config, registry)))
        return folds

    def _residuals(self, number: int) -> FloatArray:
        parts = []
        for rows, config, plant in self._folds:
            generator = Blueprint(config.monitors[number], plant, self._registry).generator()
            first = max(rows.start - _WARM_UP, 0)
            parts.append(
                self._record.residuals(generator, slice(first, rows.stop))[rows.start - first :]
            )
        return np.concatenate(parts)


def _generators_of(config: DetectorConfig) -> list[Section | None]:
    return [config.model, *(monitor.residual for monitor in config.monitors)]


def _learn_rules(config: DetectorConfig, held_out: _HeldOut, registry: Registry) -> DetectorConfig:
    plant = build_plant(config, registry)
    monitors: list[MonitorConfig] = []
    for number, monitor in enumerate(config.monitors):
        with within(f"monitors[{number}]"):
            described = Blueprint(monitor, plant, registry).generator().residual
            for role in ("decision", "diagnosis"):
                section = getattr(monitor, role)
                if section is not None and _learns(registry.find(role, section.kind)):
                    with within(role):
                        residuals = held_out.residuals(number)
                        section = _learn(role, section, registry, residuals, plant, described)
                    monitor = monitor.model_copy(update={role: section})
        monitors.append(monitor)
    return config.model_copy(update={"monitors": tuple(monitors)})


def _learns(plugin: type[Plugin]) -> bool:
    return plugin.learn is not Plugin.learn


def _learn(
    role: str, section: _Section, registry: Registry, healthy: FloatArray, *context: object
) -> _Section:
    plugin, options = plugin_of(role, section, registry)
    learner: Plugin = plugin(options, *context)
    options = plugin.Options.parse(section.options | learner.learn(healthy))
    return section.with_options(options)


def _with_frozen_limits(signals: SignalsConfig, values: FloatArray) -> SignalsConfig:
    """Rounded and on/off tags repeat themselves when healthy, so each gets its own limit."""
    if "frozen_after" in signals.model_dump(exclude_defaults=True):
        return signals
    repeats = longest_repeats(values[:, len(signals.inputs) :])
    limits = {
        name: max(3 * longest, 50)
        for name, longest in zip(signals.outputs, repeats, strict=True)
        if longest < len(values) / 10
    }
    return signals.model_copy(update={"frozen_after": limits})
