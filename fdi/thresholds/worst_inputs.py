"""The movement of the inputs at which a likelihood ratio raises the most false alarms.

Two models that differ in their dynamics are told apart only as far as the inputs move. With little
movement there is no evidence, and with much it is all for the healthy model, so the worst lies
between. A threshold that is set there holds however the inputs move.
"""

from dataclasses import replace

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts import Residual
from fdi.models.moves import Moves
from fdi.monitors.builder import Blueprint
from fdi.thresholds.alarm_counts import EpisodeCurve
from fdi.thresholds.healthy_streams import (
    UnstableModelError,
    first_samples,
    stream_in_stretches,
    stream_of_plant,
)

FOR_THE_WORST = (
    "the statistic depends on how the inputs move, so the threshold is set for the worst case, and "
    "false alarms may be rarer than the budget; give `typical_inputs` to use all of it"
)
_HOLD, _PROBE = 50, 200
# In multiples of the move that shifts an output by its noise.
_SIZES = 2.0 ** np.arange(-1, 12)
_SURVEYED, _ALARMS_COUNTED = 60_000, 30


def with_worst_inputs(
    blueprint: Blueprint, residual: Residual, run_length: float
) -> Blueprint | None:
    """The blueprint with those typical inputs. None if they are given, or make no difference."""
    plant = blueprint.plant
    is_ratio = residual.scale in ("llr", "log_odds")
    if not is_ratio or plant.model is None or not plant.inputs or plant.moves:
        return None
    units = _noticeable_moves(blueprint)
    trials = [_moving(blueprint, size * units) for size in _SIZES]
    if np.allclose(_probe(trials[len(trials) // 2]), _probe(blueprint), atol=1e-3, equal_nan=True):
        return None
    return max([blueprint, *trials], key=lambda trial: _level(trial, residual, run_length))


def _moving(blueprint: Blueprint, sizes: FloatArray) -> Blueprint:
    plant, moves = blueprint.plant, {}
    for number, (name, rest) in enumerate(
        zip(plant.inputs, plant.typical_inputs(1)[0], strict=True)
    ):
        steps = Moves.at_random(0, 1, _HOLD, number)
        moves[name] = replace(steps, levels=rest + sizes[number] * np.sign(steps.levels))
    return replace(blueprint, plant=replace(plant, moves=moves))


def _noticeable_moves(blueprint: Blueprint) -> FloatArray:
    model, rest = blueprint.plant.model, blueprint.plant.typical_inputs(_HOLD)
    assert model is not None
    calm, noisy, *moved = (
        model.simulate(rest + move, [], model.first_state(), rng)[0]
        for move, rng in [(0, None), (0, np.random.default_rng(0))]
        + [(unit, None) for unit in np.eye(rest.shape[1])]
    )
    noise = np.maximum(np.diff(noisy - calm, axis=0).std(axis=0), 1e-300)
    reach = np.nan_to_num(np.abs((np.array(moved) - calm) / noise).max(axis=(1, 2)))
    return np.asarray(1 / np.where(reach > 0, reach, 1.0))


def _probe(blueprint: Blueprint) -> FloatArray:
    model, inputs = blueprint.plant.model, blueprint.plant.typical_inputs(_PROBE)
    assert model is not None
    with np.errstate(over="ignore", invalid="ignore"):
        outputs = model.simulate(inputs, [], model.first_state(), np.random.default_rng(0))[0]
        return blueprint.generator().process(np.hstack([inputs, outputs]))


def _level(blueprint: Blueprint, residual: Residual, run_length: float) -> float:
    """Roughly the threshold that these inputs need, from a short healthy run."""
    due = _SURVEYED / run_length
    counted = max(due, _ALARMS_COUNTED)
    for stream in (stream_of_plant(blueprint), stream_in_stretches(blueprint, residual)):
        monitor = stream.monitor()
        try:
            statistics = [monitor.survey(block) for block in first_samples(_SURVEYED, stream, 0)]
        except UnstableModelError:
            continue
        joined = np.concatenate(statistics)
        if not np.nanmax(joined, initial=-np.inf) > np.nanmin(joined, initial=np.inf):
            break
        curve = EpisodeCurve(joined, monitor.clear_after if monitor.holds else 0)
        level = curve.level_for(counted)
        # A likelihood ratio's tail falls as exp(−level), unless the statistic merely levels off.
        return level + float(np.log(max(len(curve.peaks(level)) / due, 1))) * (curve.most > 2)
    return -np.inf
