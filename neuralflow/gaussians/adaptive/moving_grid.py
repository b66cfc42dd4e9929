"""Hψ for any potential, by the midpoint rule on a uniform grid that follows the Gaussians.

The Gaussians are products over the axes. So a sum of them on the grid, or a projection on them, is
one product of matrices. The grid depends on θ and `min_frequency` alone, so that a resumed run
finds the same one. `basis.py` has the notation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.gaussians.adaptive.basis import ROOT_2, GaussianBasis
from neuralflow.gaussians.adaptive.pairs import Pairs
from neuralflow.gaussians.potentials import Potential
from neuralflow.linalg.kernels import squared_norm
from neuralflow.stepping.diagnosis import Undefined


@dataclass(frozen=True)
class GridRule:
    """How the grid is chosen for a set of Gaussians."""

    #: It covers so many widths of each, in space and in frequency: to exp(−21) of its height.
    widths_covered: float = 6.5
    #: Spacings are π times powers of this ratio, and the ends are multiples of so many cells. So
    #: the grid seldom changes, and V's values on it can be kept.
    spacing_ratio: float = 2**0.25
    cells_per_block: int = 8
    max_points: int = 2**21


_GRID_RULE = GridRule()


class Extent(NamedTuple):
    """The region of phase space that a set of Gaussians covers, by axis."""

    low: list[float]
    high: list[float]
    max_frequency: list[float]


def extent(basis: GaussianBasis, rule: GridRule = _GRID_RULE) -> Extent:
    radius = rule.widths_covered * basis.a.rsqrt()
    frequency = basis.p.abs() + radius * basis.widths.abs()
    ends = torch.stack([radius - basis.q, radius + basis.q, frequency])
    negated_low, high, max_frequency = ends.amax(2).tolist()
    return Extent([-each for each in negated_low], high, max_frequency)


class _Cells(NamedTuple):
    """One axis of a grid: the points (k + ½) · spacing, for start ≤ k < stop."""

    spacing: float
    start: int
    stop: int


class _SampledGrid(NamedTuple):
    cells: list[_Cells]
    coordinates: list[Tensor]  # by axis
    potential: Tensor  # V's values, with the grid's shape


class GridHamiltonian:
    """A `Hamiltonian` for any V.

    Its grids resolve the Gaussians, and in any case the frequencies up to `min_frequency`, which V
    may need. `resolution.py` chooses that.
    """

    def __init__(
        self,
        potential: Potential,
        kinetic: Tensor,
        min_frequency: float,
        rule: GridRule = _GRID_RULE,
    ) -> None:
        self.potential = potential
        self.kinetic = kinetic
        self.min_frequency = min_frequency
        self.rule = rule
        self.noise = potential.function.noise
        self._grid: _SampledGrid | None = None

    def apply(self, pairs: Pairs, energy_shift: float) -> "GridAction":
        basis = pairs.right
        cells = [self._cells(*on_axis) for on_axis in zip(*extent(basis, self.rule))]
        if self._grid is None or self._grid.cells != cells:
            self._grid = self._sample(cells, basis.a)
        return GridAction(self, basis, self._grid, energy_shift)

    def _cells(self, low: float, high: float, frequency: float) -> _Cells:
        """Cover [low, high] with cells whose Nyquist frequency π / spacing is high enough."""
        ratio = self.rule.spacing_ratio
        block = self.rule.cells_per_block
        if not (high - low) * frequency < math.pi * self.rule.max_points:
            raise Breakdown("a Gaussian has become too thin or too broad for any grid")
        level = math.ceil(math.log(max(frequency, self.min_frequency), ratio))
        spacing = math.pi * ratio**-level
        start = block * math.floor(low / spacing / block)
        stop = block * math.ceil(high / spacing / block)
        return _Cells(spacing, start, stop)

    def _sample(self, cells: list[_Cells], like: Tensor) -> _SampledGrid:
        shape = [axis.stop - axis.start for axis in cells]
        size = math.prod(shape)
        if size > self.rule.max_points:
            raise Breakdown(f"the wave has spread over {size:,} grid points, which is too many")
        coordinates = [
            spacing * (torch.arange(start, stop, device=like.device).to(like) + 0.5)
            for spacing, start, stop in cells
        ]
        values = self.potential(torch.cartesian_prod(*coordinates).reshape(size, -1))
        return _SampledGrid(cells, coordinates, values.view(shape))


class GridAction:
    """A `HamiltonianAction` that also has the function's `values` on the grid."""

    def __init__(
        self,
        hamiltonian: GridHamiltonian,
        basis: GaussianBasis,
        grid: _SampledGrid,
        energy_shift: float,
    ) -> None:
        self.hamiltonian = hamiltonian
        self.basis = basis
        self.energy_shift = energy_shift
        self.spacings = [axis.spacing for axis in grid.cells]
        self._coordinates = grid.coordinates
        self._cell_volume = math.prod(self.spacings)

        # For each axis, with shape (3, M, n): the factors g, h₁g and h₂g, and those times conj(g).
        self._factors = []
        densities = []
        for axis, y in enumerate(grid.coordinates):
            g, offset = basis.on_axis(axis, y)
            xi = offset * basis.hermite_scale[axis, :, None]
            hermite = torch.stack([torch.ones_like(xi), xi, (xi * xi - 1) / ROOT_2])
            self._factors.append(hermite * g)
            densities.append(hermite * (g.real.square() + g.imag.square()))

        # The kinetic term is exact: a combination of g, and of h₁g and h₂g on each axis.
        by_axis = basis.kinetic_coefficients(hamiltonian.kinetic)
        kinetic = torch.cat([by_axis[0].sum(0, keepdim=True), by_axis[1:].flatten(0, 1)])
        potential = grid.potential - energy_shift
        self.values = self._combine(kinetic * basis.z) + potential * self._combine(basis.z[None])

        degree = basis.hermite_degree
        self.projection = self._integrate(self.values.conj(), self._factors, degree).conj_physical()
        self.projection[1:] *= basis.z.conj()
        potential_part = self._integrate(potential, densities, degree)
        self.self_projection = potential_part + kinetic[: len(potential_part)]
        self.squared_norm = self._cell_volume * squared_norm(self.values)
        if not math.isfinite(self.squared_norm):
            if grid.potential.isfinite().all():
                raise Breakdown("the wave's energy has overflowed")
            raise Undefined("the potential is NaN or infinite within reach of the wave")

    def products_with(self, cross: Pairs) -> Tensor:
        others = cross.left
        factors = [others.on_axis(axis, y)[0][None] for axis, y in enumerate(self._coordinates)]
        return self._integrate(self.values.conj(), factors, degree=0)[0].conj()

    def residual_norm(self, tangent: Tensor) -> float:
        """Return ‖tangent + i(H − energy_shift)ψ‖, free of the Gram matrix's cancellation."""
        slope = self._combine(torch.cat([tangent[:1], tangent[1:] * self.basis.z]))
        return self._norm(slope + 1j * self.values)

    def norm_above(self, frequencies: list[float]) -> float:
        """Return the norm of the Fourier modes that exceed one of these frequencies, by axis."""
        modes = torch.fft.fftn(self.values, norm="ortho")
        within = torch.ones_like(modes, dtype=torch.bool)
        for axis, (size, spacing, limit) in enumerate(zip(modes.shape, self.spacings, frequencies)):
            k = torch.fft.fftfreq(size, spacing / (2 * math.pi), device=modes.device)
            later_axes = [1] * (modes.ndim - 1 - axis)
            within &= (k.abs() <= limit).view(-1, *later_axes)
        return self._norm(modes.masked_fill_(within, 0))

    def _norm(self, values: Tensor) -> float:
        return (self._cell_volume * squared_norm(values)) ** 0.5

    def _combine(self, coefficients: Tensor) -> Tensor:
        """Return a linear combination of the functions g, h₁g and h₂g on the grid.

        The 1, 1 + d or 1 + 2d rows of `coefficients` are ordered as a tangent's.
        """
        d = len(self._coordinates)
        if d == 1:
            factors = self._factors[0][: len(coefficients)]
            return coefficients.contiguous().flatten() @ factors.flatten(0, 1)
        terms = []
        for axis in range(d if len(coefficients) > 1 else 1):
            # One product of matrices adds this axis's Hermite terms. Those of g go with the first.
            of_g = coefficients[:1] if axis == 0 else torch.zeros_like(coefficients[:1])
            by_degree = torch.cat([of_g, coefficients[1 + axis :: d]])
            by_axis = [each[0] for each in self._factors]
            by_axis[axis] = (by_degree[:, :, None] * self._factors[axis][: len(by_degree)]).sum(0)
            terms.append(_row_kronecker(by_axis[:-1]).T @ by_axis[-1])
        return sum(terms[1:], terms[0]).view([len(y) for y in self._coordinates])

    def _integrate(self, values: Tensor, factors: list[Tensor], degree: int) -> Tensor:
        """Integrate values on the grid against products of factors. Nothing is conjugated.

        `factors[axis][k]`, of shape (M, n), has Hermite degree k. The result has the rows of a
        tangent: all factors of degree 0, and then degree 1 to `degree` on one axis at a time.
        """
        by_axis = []
        for axis in range(len(factors) if degree else 1):
            on_axis = factors[axis][: 1 + degree]
            others = [each[0] for other, each in enumerate(factors) if other != axis]
            if others:
                marginal = _row_kronecker(others) @ values.movedim(axis, -1).flatten(0, -2)
                by_axis.append((on_axis * marginal).sum(2))
            else:
                by_axis.append(on_axis @ values)
        by_degree = torch.stack(by_axis, 1) * self._cell_volume
        return torch.cat([by_degree[0, :1], by_degree[1:].flatten(0, 1)])


def _row_kronecker(factors: Sequence[Tensor]) -> Tensor:
    """Return the row-wise Kronecker product of matrices (M, nᵢ), with shape (M, n₀ n₁ …)."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None]).flatten(1)
    return product
