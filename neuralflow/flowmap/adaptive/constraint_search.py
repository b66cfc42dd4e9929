"""Finds, in the true states, what a flow map is to obey exactly. The rules are our own.

They are read from the pilot solve, and verified on all its trajectories at all its steps. What
happens only between those trajectories escapes that, and shows in the measured errors.

- A component is *constant* if none of them changes it.
- It is *never negative* if none takes it below zero by more than the solver may err there.
  That is noted only if it comes near enough to zero for the map's error to matter.
- A *linear invariant* is a vector c with c·(y − y₀) = 0 in their states: a right singular vector of
  the displacements whose singular value is rounding.

`flowmap/constraints.py` enforces them.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from neuralflow.errors import UserError
from neuralflow.flowmap.constraints import ConstraintList
from neuralflow.flowmap.family import Family
from neuralflow.linalg.arrays import to_numpy


@dataclass(frozen=True)
class SearchTuning:
    """The thresholds. A *scale* is what a component's error is compared with."""

    sample_size: int = 64  # the trajectories in which invariants are looked for
    harmless_fraction: float = 0.01  # of rtol · scale; a constraint may move a true state so far
    solver_error: float = 1e-3  # of the solver's unit; by so much a rough solve may pass zero
    barrier_states: int = 8  # at which the field is then asked whether zero can be passed
    near_zero_factor: float = 1000  # times rtol · scale, but at most the scale

    max_singular_value: float = 1e-9  # relative to the largest
    state_rounding: float = 1e-13
    #: Coefficients become fractions with small denominators, if the invariant then holds as well.
    max_denominator: int = 24
    max_rounding: float = 1e-6
    rounded_residual_factor: float = 10


class ConstraintSearch:
    """Show it the true rows at many times with `observe`, and then ask for what it has `found`."""

    def __init__(
        self, family: Family, inputs: Tensor, tuning: SearchTuning = SearchTuning()
    ) -> None:
        self.family = family
        self.tuning = tuning
        #: The initial states, as far as the map knows them.
        self.start = family.coordinates.start(inputs)
        self.lowest = torch.full_like(self.start[0], torch.inf)
        self.has_moved = torch.zeros_like(self.lowest, dtype=torch.bool)
        # The last points are the extreme ones, so the sample reaches them too.
        self._sampled = slice(-1, None, -max(1, len(inputs) // tuning.sample_size))
        self._times: list[float] = []
        self._samples: list[np.ndarray] = []

    def observe(self, t: float, rows: Tensor) -> None:
        self._note_extremes(self.family.states_of(rows))
        self._times.append(t)
        self._samples.append(to_numpy(rows)[self._sampled].copy())

    def found(self, scale: Tensor, rtol: float, further: Iterable[Tensor]) -> ConstraintList | None:
        """Return the constraints, or None if the networks need no correction.

        Args:
            scale: (d,), the least at any time. With `atol` the floor takes its place.
            further: the rows at other times. They are asked for only if there is a candidate.
        """
        floor = self.family.floor
        scale = scale if floor is None else floor
        invariants = self._invariants(to_numpy(scale), rtol)
        if floor is None and not (invariants or self._nonnegative(scale, rtol)):
            return None
        start = to_numpy(self.start)
        harmless = self.tuning.harmless_fraction * rtol
        for rows in further:
            self._note_extremes(self.family.states_of(rows))
            states = to_numpy(self.family.states_of(rows))
            sigma = self._sigma(states, to_numpy(scale))
            invariants = [c for c in invariants if _residual(c, states - start, sigma) <= harmless]

        # Without `atol` a link adds an exact zero to a constant.
        constant = [] if floor is None else _indices(~self.has_moved)
        nonnegative = self._nonnegative(scale, rtol)
        if not (constant or nonnegative or invariants):
            return None
        coefficients = [row.tolist() for row in invariants]
        return ConstraintList(constant, nonnegative, coefficients, scale.tolist())

    def _note_extremes(self, states: Tensor) -> None:
        self.lowest = self.lowest.minimum(states.amin(0))
        if not self.has_moved.all():
            self.has_moved |= (states != self.start).any(0)

    def _sigma(self, states: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return scale[None] if self.family.floor is None else scale + np.abs(states)

    def _nonnegative(self, scale: Tensor, rtol: float) -> list[int]:
        tuning = self.tuning
        family = self.family
        candidates = self.has_moved.clone()
        if family.floor is None:
            candidates &= self.lowest < min(1.0, tuning.near_zero_factor * rtol) * scale
        harmless = self.lowest >= -tuning.harmless_fraction * rtol * scale
        unit = family.states_of(family.unit) if family.floor is None else family.floor
        in_doubt = self.lowest >= -tuning.solver_error * unit
        return [
            component
            for component in _indices(candidates)
            if harmless[component] or (in_doubt[component] and self._zero_is_barrier(component))
        ]

    def _zero_is_barrier(self, component: int) -> bool:
        """Return whether the component starts at zero or above, and the field keeps it there."""
        if self._samples[0][:, component].min() < 0:
            return False
        direction = 1.0 if self._times[-1] > self._times[0] else -1.0
        with suppress(UserError):  # a field that is undefined at zero does not lead through it
            for t, sample in zip(self._times, self._samples):
                lowest = np.argsort(sample[:, component])[: self.tuning.barrier_states]
                rows = self.start.new_tensor(sample[lowest])
                # Others that the solver has taken below zero would seem to pull this one along.
                states = self.family.states_of(rows)
                slightly = -self.tuning.solver_error * self.family.states_of(self.family.unit)
                states[(states < 0) & (self.lowest >= slightly)] = 0.0
                states[:, component] = 0.0
                if (direction * self.family.field(t, rows)[:, component] < 0).any():
                    return False
        return True

    def _invariants(self, scale: np.ndarray, rtol: float) -> list[np.ndarray]:
        tuning = self.tuning
        d = self.family.state_count
        states = np.concatenate(self._samples)[:, :d]
        starts = np.tile(to_numpy(self.start)[self._sampled], (len(self._samples), 1))
        displacements = states - starts
        changes = np.abs(displacements).max(0)
        rounding = tuning.state_rounding * np.abs(states).max(0)
        moving = np.flatnonzero(changes > rounding)
        if len(moving) < 2:
            return []
        # A column is scaled so that its rounding stays below the threshold.
        sizes = np.maximum(changes, rounding / tuning.max_singular_value)[moving]
        scaled = displacements[:, moving] / sizes
        rows = np.zeros((0, d))
        basis = _null_space(scaled, tuning.max_singular_value)
        if len(basis):
            rows = np.zeros((len(basis), d))
            rows[:, moving] = _reduced(basis, tuning.max_singular_value) / sizes

        sigma = self._sigma(states, scale)
        invariants = []
        for row in rows:
            exact = row / np.abs(row[row != 0]).min()
            rounded = np.array([_simple_fraction(entry, tuning) for entry in exact])
            allowed = tuning.rounded_residual_factor * _residual(exact, displacements, sigma)
            is_as_good = _residual(rounded, displacements, sigma) <= allowed + tuning.state_rounding
            chosen = rounded if is_as_good else exact
            if _residual(chosen, displacements, sigma) <= tuning.harmless_fraction * rtol:
                invariants.append(chosen)
        return invariants


def _residual(row: np.ndarray, displacements: np.ndarray, sigma: np.ndarray) -> float:
    """Return about how far, in the scales σ, this invariant would move any of the true states."""
    return float((np.abs(displacements @ row) / np.linalg.norm(row * sigma, axis=1)).max())


def _indices(mask: Tensor) -> list[int]:
    return mask.nonzero().flatten().tolist()


def _null_space(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """Return the right singular vectors whose relative singular values are below the threshold."""
    if len(matrix) < 2 * matrix.shape[1]:
        return matrix[:0]  # so few states would have a null space by chance
    _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
    return vectors[values < threshold * values[0]]


def _reduced(basis: np.ndarray, negligible: float) -> np.ndarray:
    """Return the reduced row echelon form, which parts the invariants of separate pools."""
    pivots = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)]
    reduced = np.linalg.solve(basis[:, pivots], basis)
    return np.where(np.abs(reduced) > negligible, reduced, 0.0)


def _simple_fraction(value: float, tuning: SearchTuning) -> float:
    fraction = float(Fraction(value).limit_denominator(tuning.max_denominator))
    return fraction if abs(fraction - value) <= tuning.max_rounding * abs(value) else value
