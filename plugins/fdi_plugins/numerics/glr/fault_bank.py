"""Weighing every fault against a stretch of residuals, given the faults already known."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fdi.contracts import Fault, FloatArray, Residual
from fdi_plugins.numerics.glr.fault_evidence import Evidence, mean_evidence, noise_evidence
from fdi_plugins.numerics.glr.signatures import match, visible_signatures
from fdi_plugins.numerics.identification.whitening import whiten

_SAME_SHAPE = 1 - 1e-6


class Onset(NamedTuple):
    """The bank's fault `number`, which began `age` samples before the last row."""

    number: int
    age: int


class FaultBank:
    """`taps` whiten the residual. Its sums vary `dispersion` times as much as white noise's."""

    def __init__(
        self,
        residual: Residual,
        faults: Sequence[Fault],
        length: int,
        taps: FloatArray | None = None,
        dispersion: float = 1.0,
    ) -> None:
        assert residual.signatures is not None
        self._respond, self._length, self._taps = residual.signatures, length, taps
        self.dispersion, self._spread = dispersion, float(np.sqrt(dispersion))

        def white_signatures(
            faults: Sequence[Fault], length: int, present: object = None
        ) -> FloatArray:
            return whiten(taps, self._respond(faults, length)) / self._spread

        self._exact = lru_cache(maxsize=8)(self._follow)  # one look asks for the same many times
        shifts_first = sorted(faults, key=lambda fault: fault.profile == "noise")
        described = replace(residual, signatures=white_signatures)
        self.faults, self.signatures = visible_signatures(described, shifts_first, length)
        self.n_shifts = sum(fault.profile != "noise" for fault in self.faults)
        noticeable = 2 / np.linalg.norm(self.signatures, axis=2).max(axis=1)
        stated = np.array([abs(fault.size or 0) for fault in self.faults])
        self._usual_sizes = np.where(stated > 0, stated, noticeable)[: self.n_shifts]

    def prepare(self, residuals: FloatArray) -> FloatArray:
        """The residuals on the signatures' scale. The filter's first rows lack their past."""
        white = whiten(self._taps, residuals) / self._spread
        if self._taps is not None:
            white[: min(len(self._taps) - 1, len(white) // 3)] = np.nan
        return white

    def weigh(
        self, residuals: FloatArray, known: Sequence[Onset], *, noises: bool = True
    ) -> Evidence:
        """Each fault's evidence, with the sizes of the `known` ones left free."""
        left, basis = self.remove(residuals, known)
        shifts, ages = self.signatures[: self.n_shifts], np.arange(len(left) - 1.0, -1, -1)
        parts = []
        if self.n_shifts:
            matches, energies = match(shifts, left)
            for direction in basis:
                energies -= match(shifts, direction)[0] ** 2
            parts.append(mean_evidence(matches, energies, self._usual_sizes, ages))
            age = int(parts[0].age[parts[0].log_odds.argmax()])
            if np.isnan(residuals[len(left) - 1 - age :]).any():
                parts[0] = self._weigh_across_gaps(residuals, left, basis, age)
        if noises and self.n_shifts < len(self.faults):
            responses = self.signatures[self.n_shifts :] * self._spread
            matches = match(responses, left * self._spread)[0]
            noise = noise_evidence(matches, responses)
            parts.append(noise._replace(log_odds=noise.log_odds / self.dispersion))
        return Evidence(*map(np.concatenate, zip(*parts, strict=True)))

    def remove(
        self, residuals: FloatArray, known: Sequence[Onset]
    ) -> tuple[FloatArray, FloatArray]:
        """What the `known` faults cannot explain, and an orthonormal basis of what they can."""
        white = self.prepare(residuals)
        if not known:
            return white, np.empty((0, *white.shape))
        # The neighbouring onsets too, so that a date one sample off leaves nothing behind.
        traces = [
            self._traces(residuals, [number], age + slip, is_exact=not slip)[0]
            for number, age in known
            for slip in (-1, 0, 1)
            if age + slip >= 0
        ]
        columns = np.where(np.isnan(white), 0.0, traces).reshape(len(traces), -1)
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        _, strengths, directions = np.linalg.svd(columns, full_matrices=False)
        directions = directions[strengths > 1e-7]
        explained = (directions @ np.nan_to_num(white).ravel()) @ directions
        return white - explained.reshape(white.shape), directions.reshape(-1, *white.shape)

    def twins(self) -> list[list[int]]:
        """For each fault, those whose signature differs only in size, or starts a sample apart."""
        shapes = self.signatures[
            :, np.minimum(np.arange(self._length), self.signatures.shape[1] - 1)
        ]
        is_late = np.abs(shapes[:, 0]).max(axis=1) == 0
        shapes = np.where(is_late[:, None, None], shapes[:, 1:], shapes[:, :-1]).reshape(
            len(shapes), -1
        )
        shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
        is_noise = np.arange(len(shapes)) >= self.n_shifts
        alike = (np.abs(shapes @ shapes.T) > _SAME_SHAPE) & (is_noise == is_noise[:, None])
        return [np.flatnonzero(row).tolist() for row in alike | np.eye(len(shapes), dtype=bool)]

    def _weigh_across_gaps(
        self, residuals: FloatArray, left: FloatArray, basis: FloatArray, age: int
    ) -> Evidence:
        """Gaps change a filter's response, which is too costly to follow from every onset."""
        traces = self._traces(residuals, list(range(self.n_shifts)), age)
        traces = np.where(np.isnan(left), 0.0, traces).reshape(self.n_shifts, -1)
        overlaps = traces @ basis.reshape(len(basis), traces.shape[1]).T
        energies = np.sum(traces**2, axis=1) - np.sum(overlaps**2, axis=1)
        matches = traces @ np.nan_to_num(left).ravel()
        ages = np.array([float(age)])
        evidence = mean_evidence(matches[:, None], energies[:, None], self._usual_sizes, ages)
        return evidence._replace(log_odds=evidence.log_odds - np.log(len(left)))

    def _follow(self, numbers: tuple[int, ...], cells: bytes) -> FloatArray:
        present = np.frombuffer(cells, dtype=bool).reshape(-1, self.signatures.shape[2])
        exact = self._respond([self.faults[number] for number in numbers], len(present), present)
        return whiten(self._taps, exact * present) / self._spread

    def _traces(
        self, residuals: FloatArray, numbers: list[int], age: int, *, is_exact: bool = True
    ) -> FloatArray:
        """What these faults, at size 1, add to the prepared residuals."""
        rows, missing = len(residuals), np.isnan(residuals)
        lags = np.arange(rows) + min(age, 2 * self._length) - (rows - 1)
        is_ramp = any(self.faults[number].profile == "ramp" for number in numbers)
        if (is_exact and missing[lags >= 0].any()) or (is_ramp and lags[-1] >= self._length):
            # Before the first row, the gaps are taken to have been like those since.
            present = ~missing[(np.arange(lags[-1] + 1) - lags[0]) % rows]
            traces = self._exact(tuple(numbers), present.tobytes())
        else:
            traces = self.signatures[numbers]
        return traces[:, np.clip(lags, 0, traces.shape[1] - 1)] * (lags >= 0)[:, None]
