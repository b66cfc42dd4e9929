"""What a flow map's states obey exactly: constants, signs and linear invariants.

The networks meet these only to their own error, so their result y is corrected, point by point.
For the invariants C y = C y₀ the correction is the least one in the norm Σ δyᵢ² / wᵢ:

    δy = W Cᵀ (C W Cᵀ)⁻¹ C (y₀ − y),    W = diag(w).

At first wᵢ = σᵢ², where σᵢ is the size that the component's error is compared with. Mostly that is
all. Otherwise the components that are never negative are cut off at zero. A second correction has
wᵢ = σᵢ min(σᵢ, yᵢ) for them, so that it leaves them there. Where a total is smaller than the
errors, that too may pass zero. So a last one has wᵢ = yᵢ / |cᵢ|, which rescales the parts of a
total.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from neuralflow.flowmap.description.operations import NUMPY, Array, Operations

#: No weight is below this fraction of σ², so that C W Cᵀ stays regular.
MIN_WEIGHT = 1e-18
#: Totals that share a part are rescaled again, once for each, but at most so many times.
MAX_RESCALINGS = 3


@dataclass(frozen=True)
class Constraints:
    """Each part is None or empty if it asks for nothing."""

    is_constant: Array | None  # (d,)
    is_nonnegative: Array | None  # (d,)
    invariants: tuple[Array, ...]  # the rows of C, each (d,)
    scale: Array  # (d,)
    is_relative: bool  # whether σ is |y| + scale, and not the scale alone
    ops: Operations = NUMPY
    #: (d, d), or None. If σ is fixed, the first correction is y₀ − y times this matrix.
    first_correction: Array | None = None

    def with_first_correction(self) -> "Constraints":
        """Return the same constraints, with that matrix if there is one. They must be in NumPy."""
        if self.is_relative or not self.invariants:
            return self
        unit_vectors = np.eye(len(self.scale))
        matrix = self._projected(0 * unit_vectors, unit_vectors, self.scale**2)
        return replace(self, first_correction=matrix)

    @property
    def largest_coefficients(self) -> Array:
        """(d,): each component's largest |cᵢ|, or 1 if it is in no invariant."""
        largest = reduce(self.ops.maximum, [self.ops.abs(row) for row in self.invariants])
        return self.ops.where(largest > 0, largest, largest + 1)

    def enforce(self, y: Array, start: Array) -> Array:
        """Return the corrected states (..., d), whose initial values are `start`."""
        ops = self.ops
        if self.is_constant is not None:
            y = ops.where(self.is_constant, start, y)
        sigma = ops.abs(y) + self.scale if self.is_relative and self.invariants else self.scale
        if self.first_correction is not None:
            y = y + (start - y) @ self.first_correction
        elif self.invariants:
            y = self._projected(y, start, sigma * sigma)
        if not self._may_be_negative(y):
            return y
        y = self._cut_off(y, start)
        if not self.invariants:
            return y
        room = ops.where(self.is_nonnegative, ops.minimum(ops.abs(y), sigma), sigma)
        y = self._projected(y, start, sigma * (room + MIN_WEIGHT * sigma))
        coefficients = self.largest_coefficients
        for _ in self.invariants[:MAX_RESCALINGS]:
            if not self._may_be_negative(y):
                return y
            y = self._cut_off(y, start)
            room = ops.where(self.is_nonnegative, ops.abs(y), sigma)
            y = self._projected(y, start, (room + MIN_WEIGHT * sigma) / coefficients)
        return self._cut_off(y, start)

    def _may_be_negative(self, y: Array) -> bool:
        """Whether a component that never is could be. If none is, later corrections are zero."""
        if self.is_nonnegative is None:
            return False
        return not self.ops.is_surely_none(self.is_nonnegative & (y < 0))

    def _cut_off(self, y: Array, start: Array) -> Array:
        """A start below zero lies outside the domain, and is then the limit in place of zero."""
        least = start.clip(max=0.0)
        return self.ops.where(self.is_nonnegative & (y < least), least, y)

    def _projected(self, y: Array, start: Array, weights: Array) -> Array:
        """Meet one invariant after another, each made W-orthogonal to those before.

        This is the modified Gram–Schmidt process. Unlike a solve, any exporter can record it.
        """
        dot = self.ops.dot
        earlier: list[tuple[Array, Array]] = []
        for row in self.invariants:
            for other_row, direction in earlier:
                row = row - dot(row, direction) * other_row
            direction = weights * row
            direction = direction / dot(row, direction)
            y = y - dot(row, y - start) * direction
            earlier.append((row, direction))
        return y
