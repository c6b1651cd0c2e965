"""Fault signatures in the form that matched filters need."""

from collections.abc import Sequence

import numpy as np

from fdi.contracts import ConfigError, Fault, FloatArray, NonlinearModel, Plant, Residual
from fdi_plugins.numerics.glr.matched_filters import MatchedFilters

_MOST_CELLS = 2_000_000
_NEGLIGIBLE = 1e-10
_LONGEST_SETTLING = 16_384


def visible_signatures(
    residual: Residual, faults: Sequence[Fault], length: int
) -> tuple[list[Fault], FloatArray]:
    """The faults that leave a trace on the residual, and their signatures until they settle.

    The last row of a signature stands for all later ones, which saves most of the work where a
    filter settles quickly.
    """
    if residual.signatures is None:
        raise ConfigError("needs the faults' signatures, which this residual does not know")
    signatures = residual.signatures(faults, length)
    peaks = np.abs(signatures).max(axis=(1, 2))
    visible = peaks > 0
    if not visible.any():
        names = ", ".join(fault.name for fault in faults)
        raise ConfigError(f"no fault ({names}) leaves a trace on the residual in {length} samples")
    # A likelihood ratio ignores scale, so rounding error must not pass for a trace.
    signatures = np.where(np.abs(signatures) > 1e-13 * peaks[:, None, None], signatures, 0)[visible]
    unsettled = np.abs(signatures - signatures[:, -1:]).max(axis=2)
    lags = np.flatnonzero((unsettled > _NEGLIGIBLE * peaks[visible, None]).any(axis=0))
    settled_at = lags[-1] + 1 if len(lags) else 0
    kept = [fault for fault, is_visible in zip(faults, visible, strict=True) if is_visible]
    return kept, np.ascontiguousarray(signatures[:, : settled_at + 1])


def dead_times(plant: Plant) -> FloatArray:
    """Faults × outputs: the samples that a fault takes to reach an output. NaN if it never does."""
    found = np.zeros((len(plant.faults), len(plant.outputs)))
    indirect = [n for n, fault in enumerate(plant.faults) if fault.input.any() or fault.state.any()]
    if plant.model is None or isinstance(plant.model, NonlinearModel) or not indirect:
        return found
    try:
        system = plant.system
    except ConfigError:
        return found
    directions = (system.directions(plant.faults[n]) for n in indirect)
    states, at_once = map(np.array, zip(*directions, strict=True))
    lags = np.where(at_once != 0, 0.0, np.nan)
    for lag in range(1, system.n_states + 1):
        if not np.isnan(lags).any():
            break
        rounding = 1e-9 * np.abs(states) @ np.abs(system.C.T)
        lags[np.isnan(lags) & (np.abs(states @ system.C.T) > rounding)] = lag
        states = states @ system.A.T
        states /= np.maximum(np.abs(states).max(axis=1, keepdims=True), 1e-300)
    found[indirect] = lags
    return found


def match(signatures: FloatArray, residuals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Σ ρ′z and Σ ρ′ρ over the cells present, for each fault and each row as its onset."""
    return MatchedFilters(signatures).sums(residuals)


def steady_signatures(
    residual: Residual, faults: Sequence[Fault]
) -> tuple[list[Fault], FloatArray]:
    """The step faults that leave a lasting trace on the residual, and that trace: faults × size."""
    steps = [fault for fault in faults if fault.profile == "step" or fault.is_multiplicative]
    if not steps:
        raise ConfigError("needs a fault with the profile step")
    for length in (64, 1024, _LONGEST_SETTLING):
        steps, signatures = visible_signatures(residual, steps, length)
        if signatures.shape[1] < length:
            break
    steady, peaks = signatures[:, -1], np.abs(signatures).max(axis=(1, 2))
    lasts = np.abs(steady).max(axis=1) > 1e-6 * peaks
    if not lasts.any():
        names = ", ".join(fault.name for fault in steps)
        raise ConfigError(f"no fault ({names}) leaves a lasting trace; only its transient shows")
    return [fault for fault, lasting in zip(steps, lasts, strict=True) if lasting], steady[lasts]


def dispersions(signatures: FloatArray, healthy: FloatArray, window: int) -> FloatArray:
    """For each fault and lag, the healthy variance of Σ ρ′z over that of white noise, Σ ρ′ρ."""
    healthy = healthy[
        np.flatnonzero(~np.isnan(healthy).all(axis=1))[: _MOST_CELLS // len(signatures)]
    ]
    known, present = np.nan_to_num(healthy).T, ~np.isnan(healthy).T
    matches, energies = np.zeros((2, len(signatures), len(healthy)))
    ratios = np.ones((len(signatures), window))
    for lag in range(min(window, len(healthy) // 2)):
        if lag < signatures.shape[1]:
            new_matches, new_energies = (
                signatures[:, lag] @ known,
                signatures[:, lag] ** 2 @ present,
            )
        onsets = len(healthy) - lag
        matches = matches[:, :onsets] + new_matches[:, lag:]
        energies = energies[:, :onsets] + new_energies[:, lag:]
        ratios[:, lag] = np.sum(matches**2, axis=1) / np.maximum(energies.sum(axis=1), 1e-300)
    # A short record that happens to look calmer than white noise is not believed.
    return np.maximum.accumulate(np.maximum(ratios, 1), axis=1)
