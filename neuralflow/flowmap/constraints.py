"""What a flow map's states obey exactly: constants, signs and linear invariants.

The networks meet these only to their own error, so their result y is corrected, point by point.
For the invariants C y = C y₀ the correction is the least one in the norm Σ δyᵢ² / wᵢ:

    δy = W Cᵀ (C W Cᵀ)⁻¹ C (y₀ − y),    W = diag(w).

At first wᵢ = σᵢ², where σᵢ is the size that the component's error is compared with. Then those
that are never negative are cut off at zero. A second correction has wᵢ = σᵢ min(σᵢ, yᵢ) for them,
so that it leaves them there. Where a total is smaller than the errors, that too may pass zero. So a
last one has wᵢ = yᵢ / |cᵢ|, which rescales the parts of a total. `adaptive/constraint_search.py`
finds the constraints.
"""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from neuralflow.flowmap.coordinates import Traceable
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored, required, stored_as

#: No weight is below this fraction of σ², so that C W Cᵀ stays regular.
_MIN_WEIGHT = 1e-18
#: Totals that share a part are rescaled again, once for each, but at most so many times.
_MAX_RESCALINGS = 3


@dataclass(frozen=True)
class ConstraintList:
    """The constraints of d components, as a layout stores them."""

    constant: list[int] = stored_as("constant")  # the components that keep their initial value
    nonnegative: list[int] = stored_as("nonnegative")
    invariants: list[list[float]] = stored_as("invariants")  # the rows of C
    scale: list[float] = stored_as("scale")  # σ; with `atol` it is added to |y|


@dataclass(frozen=True)
class Constraints:
    """Each part is None or empty if it asks for nothing."""

    is_constant: Traceable | None  # (d,)
    is_nonnegative: Traceable | None  # (d,)
    invariants: tuple[Traceable, ...]  # each (d,)
    scale: Traceable  # (d,)
    is_relative: bool  # whether σ is |y| + scale

    @classmethod
    def of(cls, layout: Layout, device: torch.device) -> "Constraints | None":
        """Return those of a segment, or None if it has none."""
        entries = required(layout, "constraints")
        if entries is None:
            return None
        found = from_stored(ConstraintList, entries)
        scale = torch.tensor(found.scale, dtype=torch.float64, device=device)

        def mask(components: list[int]) -> Tensor | None:
            chosen = [component in components for component in range(len(scale))]
            return torch.tensor(chosen, device=device) if components else None

        invariants = tuple(scale.new_tensor(row) for row in found.invariants)
        is_relative = required(required(layout, "outputs"), "floor") is not None
        return cls(mask(found.constant), mask(found.nonnegative), invariants, scale, is_relative)

    def enforce(self, y: Traceable, start: Traceable) -> Traceable:
        """Return the corrected states (..., d), whose initial values are `start`."""
        if self.is_constant is not None:
            y = torch.where(self.is_constant, start, y)
        if not self.invariants:
            return self._cut_off(y, start)
        sigma = y.abs() + self.scale if self.is_relative else self.scale
        y = self._projected(y, start, sigma * sigma)
        if self.is_nonnegative is None:
            return y
        y = self._cut_off(y, start)
        room = torch.where(self.is_nonnegative, torch.minimum(y.abs(), sigma), sigma)
        y = self._projected(y, start, sigma * (room + _MIN_WEIGHT * sigma))
        y = self._cut_off(y, start)
        coefficients = reduce(torch.maximum, [row.abs() for row in self.invariants])
        coefficients = torch.where(coefficients > 0, coefficients, torch.ones_like(coefficients))
        for _ in self.invariants[:_MAX_RESCALINGS]:
            room = torch.where(self.is_nonnegative, y.abs(), sigma)
            y = self._projected(y, start, (room + _MIN_WEIGHT * sigma) / coefficients)
            y = self._cut_off(y, start)
        return y

    def _cut_off(self, y: Traceable, start: Traceable) -> Traceable:
        """A start below zero lies outside the domain, and is then the limit in place of zero."""
        if self.is_nonnegative is None:
            return y
        least = start.clamp(max=0.0)
        return torch.where(torch.logical_and(self.is_nonnegative, y < least), least, y)

    def _projected(self, y: Traceable, start: Traceable, weights: Traceable) -> Traceable:
        """Meet one invariant after another, each made W-orthogonal to those before.

        This is the modified Gram–Schmidt process. Unlike a solve, any exporter can record it.
        """
        earlier: list[tuple[Traceable, Traceable, Traceable]] = []
        for row in self.invariants:
            total = _dot(row, start)
            for other_row, other_total, direction in earlier:
                overlap = _dot(row, direction)
                row = row - overlap * other_row
                total = total - overlap * other_total
            direction = weights * row
            direction = direction / _dot(row, direction)
            y = y + (total - _dot(row, y)) * direction
            earlier.append((row, total, direction))
        return y


def _dot(first: Traceable, second: Traceable) -> Traceable:
    return (first * second).sum(-1, keepdim=True)
