"""The faults that a diagnosis weighs, and what each does to a residual that has been made white."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fdi.contracts import BoolArray, ConfigError, Fault, FloatArray, IntArray, Plant, Residual
from fdi_plugins.numerics.glr.matched_filters import MatchedFilters, settled_lengths
from fdi_plugins.numerics.glr.signatures import dead_times, visible_signatures
from fdi_plugins.numerics.identification.whitening import whiten
from fdi_plugins.numerics.memo import Memo

_SAME_SHAPE = 1 - 1e-6
# The most numbers that the responses to every impulse may take, where they are a help or a need.
_MOST_CELLS, _MOST_CELLS_NEEDED = 4_000_000, 40_000_000
_UNLISTED_PRIOR = 0.1
_BEFORE = 40
_MEMO_BYTES = 2_000_000


class FaultBank:
    """`taps` whiten the residual. Its sums vary `dispersion` times as much as white noise's.

    The first `n_listed` faults may be named. The rest are the biases that the config left out and,
    for an exact model, the stuck sensors. They are weighed lest they pass for one that is listed.
    """

    def __init__(
        self,
        residual: Residual,
        plant: Plant,
        length: int,
        taps: FloatArray | None = None,
        dispersion: float | None = None,
    ) -> None:
        is_exact, dispersion = dispersion is None, dispersion or 1.0
        dead_time = int(np.nanmax(dead_times(plant), initial=0))
        self.before = _BEFORE + dead_time
        """How many onsets before the first row stand for a fault that began earlier."""
        self.residual, self.length, self.taps = residual, length + dead_time, taps
        self.dispersion, self.spread = dispersion, float(np.sqrt(dispersion))
        listed, unlisted = _candidates(plant)
        cells = len(listed + unlisted) * (length + self.before) ** 2 * residual.size
        most = _MOST_CELLS_NEEDED if residual.varies else _MOST_CELLS
        self.can_follow = residual.responses is not None and cells <= most
        self.must_follow = self.can_follow and residual.varies
        if residual.scale != "standard" or not (residual.signatures or self.must_follow):
            raise ConfigError("needs the faults' signatures, which this residual does not know")
        if is_exact and cells <= _MOST_CELLS:
            stuck = {fault.signal for fault in listed if fault.profile == "stuck"}
            sensors = (fault for fault in plant.sensor_biases() if fault.signal not in stuck)
            unlisted += [replace(fault, name="", profile="stuck") for fault in sensors]
        self.faults, self.n_listed = listed + unlisted, len(listed)
        if not self.must_follow:
            self._keep_visible(listed, unlisted)
        self.shifts = np.flatnonzero([fault.has_known_course for fault in self.faults])
        self.noises = np.flatnonzero([fault.profile == "noise" for fault in self.faults])
        self.others = np.setdiff1d(np.arange(len(self.faults)), [*self.shifts, *self.noises])
        vectors = np.array([np.concatenate([f.input, f.state, f.output]) for f in self.faults])
        _, first, self.place_of = np.unique(vectors, axis=0, return_index=True, return_inverse=True)
        self.places = [self.faults[number] for number in first]
        """One fault for each place, since those in one place share their impulse responses."""
        self.lists_others = bool(np.any(self.others < self.n_listed))
        self.needs_values = self.can_follow or len(self.others) > 0
        n_unlisted = len(self.faults) - self.n_listed
        priors = [1 / self.n_listed, _UNLISTED_PRIOR / max(n_unlisted, 1)]
        self.log_priors = np.log(np.repeat(priors, [self.n_listed, n_unlisted]))
        self.steps = [n for n, fault in enumerate(self.faults) if fault.profile == "step"]
        self.ramps = {n for n, fault in enumerate(self.faults) if fault.profile == "ramp"}
        self.stated_sizes = np.array(
            [abs(f.size or 0) * (not f.is_multiplicative) for f in self.faults]
        )
        self.memo = Memo(_MEMO_BYTES)
        """For what depends on where the gaps are, but not on the residuals."""

    def prepare(self, residuals: FloatArray) -> FloatArray:
        """The residuals on the signatures' scale. The filter's first rows lack their past."""
        white = whiten(self.taps, residuals) / self.spread
        if self.taps is not None:
            white[: min(len(self.taps) - 1, len(white) // 3)] = np.nan
        return white

    def across_gaps(self, numbers: Sequence[int], present: BoolArray) -> FloatArray:
        """These shifts' signatures where only the cells `present` are seen."""

        def follow() -> FloatArray:
            assert self.residual.signatures is not None
            faults = [self.faults[number] for number in numbers]
            exact = self.residual.signatures(faults, len(present), present)
            return whiten(self.taps, np.multiply(exact, present / self.spread, order="C"))

        return self.memo.get(
            ("across gaps", *numbers, len(present), np.packbits(present).tobytes()), follow
        )

    @cached_property
    def shift_filters(self) -> MatchedFilters:
        return MatchedFilters(self.signatures[self.shifts])

    @cached_property
    def noise_filters(self) -> MatchedFilters:
        return MatchedFilters(self.signatures[self.noises])

    @cached_property
    def lengths(self) -> IntArray:
        """How many lags of each signature differ."""
        return settled_lengths(self.signatures)

    @cached_property
    def peaks(self) -> FloatArray:
        """The norm of each signature's largest row."""
        return np.asarray(np.linalg.norm(self.signatures, axis=2).max(axis=1))

    @cached_property
    def energies(self) -> FloatArray:
        """Each signature's sum of squares."""
        return np.asarray(np.sum(self.signatures**2, axis=(1, 2)))

    @cached_property
    def twins(self) -> BoolArray:
        """The faults whose signatures differ only in size, or start a sample apart."""
        lags = np.minimum(np.arange(self.length), self.signatures.shape[1] - 1)
        shapes = self.signatures[:, lags]
        is_late = np.abs(shapes[:, 0]).max(axis=1) == 0
        return self.alike(np.where(is_late[:, None, None], shapes[:, 1:], shapes[:, :-1]))

    def alike(self, traces: FloatArray) -> BoolArray:
        """Which faults are of one sort, and leave the same of these traces but for its size."""
        shapes = traces.reshape(len(traces), -1)
        shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
        sorts = np.array(
            [
                ""
                if f.has_known_course
                else f"{f.profile} {f.period} {f.signal * f.is_multiplicative}"
                for f in self.faults
            ]
        )
        same = (np.abs(shapes @ shapes.T) > _SAME_SHAPE) & (sorts == sorts[:, None])
        return np.asarray(same | np.eye(len(shapes), dtype=bool))

    def _keep_visible(self, listed: list[Fault], unlisted: list[Fault]) -> None:
        """A fault with no known course gets the signature of an impulse in its place."""

        def white(faults: Sequence[Fault], length: int, present: object = None) -> FloatArray:
            assert self.residual.signatures is not None
            signatures = self.residual.signatures(list(map(_with_a_course, faults)), length)
            return whiten(self.taps, signatures) / self.spread

        described = replace(self.residual, signatures=white)
        listed = visible_signatures(described, listed, self.length)[0] if unlisted else listed
        self.faults, self.signatures = visible_signatures(described, listed + unlisted, self.length)
        self.n_listed = sum(fault in listed for fault in self.faults)
        kept = np.asarray(~self.twins[: self.n_listed].any(axis=0))
        kept[: self.n_listed] = True
        self.faults = [fault for fault, is_kept in zip(self.faults, kept, strict=True) if is_kept]
        self.signatures, self.twins = self.signatures[kept], self.twins[kept][:, kept]


def _candidates(plant: Plant) -> tuple[list[Fault], list[Fault]]:
    listed = sorted(plant.faults, key=lambda fault: not fault.has_known_course)
    if not plant.faults_are_listed:
        sensors = [fault for fault in listed if fault.name in plant.outputs]
        return listed + [replace(fault, profile="noise") for fault in sensors], []
    split, no_state = len(plant.inputs), np.zeros_like(listed[0].state)
    biases = [
        Fault("", unit[:split], no_state, unit[split:]) for unit in np.eye(len(plant.signals))
    ]
    taken = {fault.signal for fault in listed if _is_a_bias(fault)}
    return listed, [bias for bias in biases if bias.signal not in taken]


def _is_a_bias(fault: Fault) -> bool:
    places = np.count_nonzero(fault.input) + np.count_nonzero(fault.output)
    return fault.profile == "step" and places == 1 and not fault.state.any()


def _with_a_course(fault: Fault) -> Fault:
    return fault if fault.has_known_course else replace(fault, profile="impulse", period=None)
