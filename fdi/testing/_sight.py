"""Silence must mean healthy: residuals have their stated size, and a gross fault shows."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.config.detector import ModelSection
from fdi.models.riccati import spectral_radius
from fdi.testing._bench import LENGTH, ONSET, Bench, record, with_holes
from fdi.testing._drivers import Driver, Trial, trial_of
from fdi.testing._failure import BreachError
from fdi.testing._plants import hard_model

_HARD_PLANTS = 8
_GROSS = 1000.0
_SETTLED = slice(LENGTH // 2, None)
# How far off the root mean square may be. A hard plant may be slow, and then one that is not said
# to be white or Gaussian has had few independent values.
_CLOSE, _ROUGH = 2.0, 10.0
_OTHER_UNIT = 1000.0


def check_sight(bench: Bench, trial: Trial) -> None:
    if bench.plugin.role == "decision":
        healthy = np.resize(trial.stream[:ONSET], trial.stream.shape)
        _require_sight(trial.fresh, healthy, 0, "")
        return
    healthy = record(bench.plant, LENGTH, seed=3)
    _require_size(trial.fresh(), healthy, "")
    if bench.is_default and not bench.section.options:  # which might be in the outputs' units
        _in_other_units(bench)
    _require_sight(trial.fresh, healthy, len(bench.plant.inputs), "")
    usual = trial.fresh().feed(healthy)
    # Evidence for one stated alternative need not show any other.
    is_general = trial.fresh().stage.residual.scale in ("standard", "raw")
    for seed in range(_HARD_PLANTS if bench.is_default and is_general else 0):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                _on_a_hard_plant(bench, seed, healthy, usual)
            except BreachError:
                raise
            except Exception:  # a refusal, however rude, is not silence
                continue


def _with_model(bench: Bench, options: dict[str, Any]) -> Bench:
    config = bench.draft.model_copy(update={"model": ModelSection.parse(options)})
    return Bench(bench.plugin, bench.section.options, config)


def _in_other_units(bench: Bench) -> None:
    """A residual that nothing scales may have the right size on one plant, by chance."""
    assert bench.draft.model is not None
    model = bench.draft.model.options
    scaled = {
        "C": np.multiply(model["C"], _OTHER_UNIT),
        "R": np.multiply(model["R"], _OTHER_UNIT**2),
    }
    other = _with_model(bench, model | scaled)
    where = ", with the levels in millimetres and not metres,"
    _require_size(trial_of(other).fresh(), record(other.plant, LENGTH, seed=3), where)


def _on_a_hard_plant(bench: Bench, seed: int, on_tanks: FloatArray, usual: FloatArray) -> None:
    hard = _with_model(bench, hard_model(np.random.default_rng(seed), outputs=2))
    fresh, healthy = trial_of(hard).fresh, with_holes(record(hard.plant, LENGTH, seed=3))
    where = f" on a random plant (number {seed}: dead times, poles near 1, units of 1e±8)"
    is_learned = fresh().stage.options != bench.plugin.Options.parse(bench.section.options)
    if is_learned and spectral_radius(hard.plant.system.A) > 1 + 1e-6:
        return  # a record that explodes has no healthy spread to learn
    _require_sight(fresh, healthy, 1, where)
    # What it learned, or was given, says nothing of the size on a plant that wanders off.
    uses_model = not np.array_equal(fresh().feed(on_tanks), usual, equal_nan=True)
    if uses_model and not is_learned and not bench.section.options:
        _require_size(fresh(), healthy, where, unclaimed=_ROUGH)


def _require_size(
    driver: Driver, healthy: FloatArray, where: str, unclaimed: float = _CLOSE
) -> None:
    described, residuals = driver.stage.residual, driver.feed(healthy)[_SETTLED]
    if described.scale != "standard" or np.isnan(residuals).all():
        return
    size = float(np.sqrt(np.nanmean(residuals**2)))
    allowed = _CLOSE if described.white or described.gaussian else unclaimed
    if not 1 / allowed < size < allowed:
        raise BreachError(
            "stated size",
            f"healthy residuals{where} have a root mean square of {size:.3g}, not 1",
            'divide them by their healthy deviation, or say scale="raw" in `describe`; give NaN, '
            "not 0, for what it cannot judge",
        )


def _require_sight(
    fresh: Callable[[], Driver], healthy: FloatArray, first: int, where: str
) -> None:
    """Some gross change of the columns from `first` on must take the results out of their range."""
    usual = fresh().feed(healthy)
    if np.isnan(usual[ONSET:]).all():  # the engine reports that as `blind`
        return
    low, high = np.fmin.reduce(usual[_SETTLED]), np.fmax.reduce(usual[_SETTLED])
    for faulty in _gross_changes(healthy, first):
        results = fresh().feed(faulty)[ONSET:]
        if np.any(results > high) or np.any(results < low) or np.isnan(results).all():
            return
    raise BreachError(
        "never blind",
        f"no jump, burst of noise or freeze{where} takes its results out of their healthy range",
        "give NaN, not a value that looks healthy, for what it cannot judge; or raise ConfigError "
        "for a plant that the method does not suit",
    )


def _gross_changes(healthy: FloatArray, first: int) -> Iterator[FloatArray]:
    noise = np.random.default_rng(0).standard_normal(LENGTH - ONSET)
    for column in range(first, healthy.shape[1]):
        before = healthy[ONSET:, column]
        # On a plant that wanders, even many usual steps stay within the healthy range.
        step, span = np.sqrt(np.nanmean(np.diff(before) ** 2)), np.nanstd(healthy[:, column])
        size = np.nan_to_num(max(_GROSS * step, 30 * span))
        for after in (before + size, before - size, before + size * noise, before[:1]):
            faulty = healthy.copy()
            faulty[ONSET:, column] = after
            yield faulty
