"""L² on a uniform grid, in one or two dimensions. It gives rows, and takes any potential."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from neuralflow import limits
from neuralflow.gaussians import monomials
from neuralflow.gaussians.packets import Packets
from neuralflow.linalg.arrays import cheapest, tensor_of
from neuralflow.linalg.kernels import product
from neuralflow.linalg.systems import ROUNDING, Rows


@dataclass(frozen=True)
class Grid:
    """The midpoints of `size` equal cells on each axis. `bounds` has shape (d, 2)."""

    bounds: Tensor
    size: int

    @property
    def spacing(self) -> Tensor:
        return (self.bounds[:, 1] - self.bounds[:, 0]) / self.size

    def points(self) -> Tensor:
        d = len(self.bounds)
        limits.check_nodes(self.size**d, d)
        middles = torch.arange(self.size, device=self.bounds.device) + self.bounds.new_tensor(0.5)
        axes = self.bounds[:, :1] + self.spacing[:, None] * middles.double()
        return torch.cartesian_prod(*axes).reshape(-1, d)

    def enlarged(self, wider: float, finer: float) -> "Grid":
        middle = self.bounds.mean(1, keepdim=True)
        size = 8 * round(self.size * wider * finer / 8)
        return Grid(middle + wider * (self.bounds - middle), max(size, self.size + 8))


class GridSpace:
    """Elements are values times the root of the cell volume."""

    precision = 100 * ROUNDING  # exponents reach about 100, and their rounding is amplified

    def __init__(self, grid: Grid, potential: Callable[[Tensor], Tensor]) -> None:
        self.grid, self.root = grid, float(grid.spacing.prod().sqrt())
        points = grid.points()
        self.powers, self.potential = monomials.values(points, 2), potential(points)
        self.weighted_powers = (self.root * self.powers).to(torch.complex128)
        self._terms: tuple[Tensor, Tensor] | None = None

    def at(self, packets: Packets) -> "GridFrame":
        return (FrozenFrame if packets.frozen else GridFrame)(self, packets)

    def frozen_terms(self, kinetic: Tensor) -> Tensor:
        """The factors of ψ, of each Σ c κᵢ g, and of Σ c (kinetic · κ²) g in Hψ, as rows."""
        if self._terms is None or self._terms[0] is not kinetic:
            y = self.powers[1 : 1 + len(kinetic)]
            own = self.potential + kinetic @ (1 - y * y)
            rows = torch.cat([own[None], -2 * kinetic[:, None] * y, -self.powers[:1]])
            self._terms = kinetic, (self.root * rows).to(torch.complex128)
        return self._terms[1]

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.vdot(first, second)


class GridFrame:
    """The space at one set of packets. A's column (m, k) is factors[m, k] · monomial k · gₘ."""

    def __init__(self, space: GridSpace, packets: Packets) -> None:
        self.space, self.packets = space, packets
        self.gaussians = packets.gaussians(space.powers)

    @np.errstate(all="ignore")
    def element(self, polynomials: Tensor, times_potential: Tensor | None = None) -> Tensor:
        """Σₘ (pₘ + V qₘ) gₘ for polynomials p and q of degree up to 2."""
        own, gaussians, powers = cheapest(polynomials, self.gaussians, self.space.weighted_powers)
        values = tensor_of((own.T @ gaussians * powers[: own.shape[1]]).sum(0))
        if times_potential is None:
            return values
        return values + self.space.potential * self.element(times_potential)

    @cached_property
    def wave(self) -> Tensor:
        """u itself."""
        return product(self.packets.c, self.gaussians) * self.space.root

    def hamiltonian(self, kinetic: Tensor) -> Tensor:
        """Hu."""
        polynomials = self.packets.c[:, None] * self.packets.kinetic(kinetic)
        return self.element(polynomials) + self.space.potential * self.wave

    def adjoint(self, factors: Tensor, element: Tensor) -> Tensor:
        """A* times the element."""
        powers = self.space.weighted_powers[: factors.shape[1]]
        return (factors * (self.gaussians @ (powers * element.conj()).T)).conj_physical().flatten()

    def right_side(self, factors: Tensor, element: Tensor) -> Tensor:
        """The element as a further right-hand side for this frame's system."""
        return element

    def system(self, factors: Tensor, element: Tensor) -> Rows:
        block = element.new_empty(factors.numel() + 1, len(element))
        columns = block[:-1].view(*factors.shape, -1)
        torch.mul(self.gaussians[:, None], factors[:, :, None], out=columns)
        columns *= self.space.weighted_powers[: factors.shape[1]]
        block[-1] = element
        return Rows(block, element)


class FrozenFrame(GridFrame):
    """With A = I, ∂ᵢ²g = ((yᵢ + κᵢ)² − 1) g. So one product over the grid gives u and Hu."""

    @np.errstate(all="ignore")
    def hamiltonian(self, kinetic: Tensor) -> Tensor:
        table, gaussians, terms, factors = cheapest(
            self.packets.table, self.gaussians, self.space.frozen_terms(kinetic), kinetic
        )
        c, kappa, join = table[:, :1], table[:, 1:], np if isinstance(table, np.ndarray) else torch
        rows = join.hstack([c, c * kappa, c * (factors * kappa * kappa).sum(1)[:, None]])
        parts = rows.T @ gaussians
        self.wave = tensor_of(parts[0] * self.space.root)
        return tensor_of((parts * terms).sum(0))
