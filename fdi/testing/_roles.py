"""The contracts of all plugins, and of those that no samples flow through."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import DetectorConfig, ModelSection, MonitorConfig, SignalsConfig
from fdi.config.plant import build_plant
from fdi.contracts import Calibration, Model, Sink, Source
from fdi.monitors.builder import Blueprint
from fdi.testing._bench import LENGTH, Bench, first_accepted, with_holes
from fdi.testing._failure import BreachError, checking, require_same, require_unchanged
from fdi.testing._stages import SEEDING
from fdi.thresholds.resolve import settle

_SCHEME = re.compile(r"[a-z][a-z0-9+.-]+")
_STEPS = 50


def check_documentation(plugin: type[Any]) -> None:
    if not (plugin.__doc__ or "").strip():
        advice = "write one whose first line sums it up; `fdi plugins` shows it"
        raise BreachError("documented options", "the class has no docstring", advice)
    bare = [name for name, field in plugin.Options.model_fields.items() if not field.description]
    # The docstring under a field is read from the source, which a console does not keep.
    if bare and _has_source(plugin.Options):
        advice = "put a docstring on the line under each field"
        raise BreachError("documented options", f"nothing describes {', '.join(bare)}", advice)


def _has_source(cls: type) -> bool:
    try:
        return bool(inspect.getsource(cls))
    except (OSError, TypeError):
        return False


def _check_model(bench: Bench) -> None:
    section = ModelSection.parse(bench.section.model_dump())

    def settled(signals: SignalsConfig) -> DetectorConfig:
        config = bench.settled(DetectorConfig(signals=signals, model=section))
        build_plant(config, bench.registry)
        return config

    others = (
        SignalsConfig(inputs=_names("u", inputs), outputs=_names("y", outputs), period=1.0)
        for inputs in range(5)
        for outputs in range(1, 5)
    )
    config = first_accepted(settled, [bench.draft.signals, *(others if bench.is_default else ())])

    def simulate(cuts: list[int], seed: int | None) -> FloatArray:
        plant = build_plant(config, bench.registry)
        model, rng = plant.model, None if seed is None else np.random.default_rng(seed)
        assert isinstance(model, Model)
        inputs = np.outer(1 + 0.01 * np.sin(np.arange(_STEPS)), model.usual_inputs() + 0.01)
        state, results = model.first_state(), []
        for block in np.split(inputs, cuts):
            given = block.copy()
            outputs, state = model.simulate(given, [], state, rng)
            require_unchanged(given, block)
            if np.shape(outputs) != (len(block), len(plant.outputs)) or np.isnan(outputs).any():
                advice = "return a row of numbers for each row of inputs, then the next state"
                raise BreachError("result", "its simulated outputs do not fit the plant", advice)
            results.append(outputs)
        return np.vstack(results)

    with checking("result"):
        advice = "draw only from the `rng` that `simulate` is given"
        require_same(simulate([], 0), simulate([], 0), "seeding", "with the same seed", advice)
        require_same(
            simulate([1, 20], None),
            simulate([], None),
            "blocks equal samples",
            "when a simulation is cut into blocks",
            "start from the `state` that `simulate` is given, and return the next one",
        )


def _names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{number + 1}" for number in range(count))


def _check_threshold(bench: Bench) -> None:
    def calibrate(partners: MonitorConfig) -> FloatArray:
        generator = partners.residual or bench.generators()[0]
        learned = generator.with_options(bench.generator_maker(generator)().options)
        decision = partners.decision.model_copy(update={"threshold": bench.section})
        changes = {"name": "m", "residual": learned, "decision": decision, "calibration": None}
        blueprint = Blueprint(partners.model_copy(update=changes), bench.plant, bench.registry)
        found: object = settle(bench.config, blueprint, blueprint.monitor(), bench.config.budget)
        if not isinstance(found, Calibration | None):
            advice = "return Calibration(threshold=…, method=…), or None"
            raise BreachError("result", f"calibrate returned a {type(found).__name__}", advice)
        return np.array([np.nan if found is None else found.threshold])

    usual = [MonitorConfig.parse({"decision": kind}) for kind in ("chi2", "llr", "page_hinkley")]
    first, second = (
        first_accepted(calibrate, [bench.monitor] if bench.monitor else usual) for _ in range(2)
    )
    if not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
        problem = f"one request gave the thresholds {first[0]:.10g} and {second[0]:.10g}"
        raise BreachError("seeding", problem, SEEDING)


def _check_segmenter(bench: Bench) -> None:
    options, values = bench.plugin.Options.parse(bench.section.options), bench.faulty()

    def curve(record: FloatArray) -> FloatArray:
        given = record.copy()
        segmenter = bench.plugin(options, bench.plant, given)
        segmenter.setup()
        scores, part = np.array(segmenter.curve(0, LENGTH)), segmenter.curve(100, 300)
        if (scores.shape, np.shape(part)) != ((LENGTH,), (200,)):
            advice = "return a score for each row from `start` to `stop`"
            raise BreachError("result", "its curve has the wrong length", advice)
        rows = [row for row, _ in segmenter.locate(2, 0.0)]
        if len(rows) > 2 or rows != sorted(set(rows) & set(range(LENGTH))):
            advice = "return at most `count` rows of the record, in order"
            raise BreachError("result", f"asked for 2 changes, it located {rows}", advice)
        require_unchanged(given, record)
        return scores

    with checking("result"):
        require_same(curve(values), curve(values), "seeding", "in a second run", SEEDING)
    advice = "leave NaN cells out of its sums"
    with checking("missing data", advice):
        if not np.isfinite(curve(with_holes(values))).any():
            raise BreachError("missing data", "a few NaN leave it with no score at all", advice)


def _check_endpoint(bench: Bench) -> None:
    plugin = bench.plugin
    needs_url = not any(map(callable, bench.section.options.values()))  # no URL holds a function
    if (needs_url and not plugin.schemes) or not all(map(_SCHEME.fullmatch, plugin.schemes)):
        advice = 'list the schemes of its URLs in lower case, such as schemes = ("amqp",)'
        raise BreachError("schemes", f"no URL can choose it by {plugin.schemes!r}", advice)
    base, method = (Source, "read") if plugin.role == "source" else (Sink, "send")
    if getattr(plugin, method) is getattr(base, method):
        raise BreachError("result", f"it has no `{method}`", f"define `{method}`")
    plugin.Options.parse(bench.section.options)


CHECKS: dict[str, Callable[[Bench], None]] = {
    "model": _check_model,
    "threshold": _check_threshold,
    "segmenter": _check_segmenter,
    "source": _check_endpoint,
    "sink": _check_endpoint,
}
