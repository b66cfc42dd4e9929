"""The boundary conditions a u + b ∂u/∂n = g of a PDE as weighted equations B U = G(t) at nodes.

This is a penalty method. A node that stands for the area A of the reference box has the weight

    penalty · √(A / (a² + (b/ℓ)²)),

where ℓ is the user's length of a unit step across the reference box's boundary. So the weighted
residuals have the same size for all kinds of conditions and in all units. Each component has its
own a and b, and so its own weight, which is 0 if it has no condition.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.linalg.ranks import Ranks
from neuralflow.pde.boundary import BoundaryCondition
from neuralflow.pde.form import Form
from neuralflow.pde.region import Domain
from neuralflow.pde.surface import Surface, surface_of


@dataclass(frozen=True)
class BoundaryPenalty:
    """The weight of the boundary's equations, and how many there are. The values are heuristic."""

    weight: float = 10.0  # anything from 0.1 to 10,000 works
    min_lines: int = 16
    lines_per_grid_line: float = 1.5  # a grid of N nodes has N^(1 − 1/d) lines along each axis
    min_interior_per_boundary_node: int = 2

    def lines(self, interior_count: int, dimension: int) -> int:
        """Return the number of lines along each axis whose two ends become boundary nodes."""
        wanted = self.lines_per_grid_line * interior_count ** (1 - 1 / dimension)
        affordable = interior_count / (2 * dimension * self.min_interior_per_boundary_node)
        return max(self.min_lines, round(min(wanted, affordable)))

    def weights(self, a: float, b: float, surface: Surface, domain: Domain) -> Tensor:
        """Return the weights (n,) of one component's equations at the points of a surface."""
        if not a and not b:
            return torch.zeros_like(surface.areas)
        lengths = 1 / (surface.normals / domain.half).norm(dim=1)
        return self.weight * (surface.areas / (a**2 + (b / lengths) ** 2)).sqrt()


_DEFAULT_PENALTY = BoundaryPenalty()


class _Patch(NamedTuple):
    """The n nodes of one condition."""

    condition: BoundaryCondition
    z: Tensor  # (n, d), in the reference box
    x: Tensor  # (n, d), in the user's units
    coefficients: Tensor  # (components of u, 1 + d, n), the weighted factors of u and its gradient
    data_weights: Tensor  # (components of u, n), the factors of g


class BoundaryNodes:
    """This rank's share of the boundary nodes, which may be empty.

    `interior_count` counts the interior nodes of all ranks. Another `seed` gives other nodes.
    """

    def __init__(
        self,
        conditions: list[BoundaryCondition],
        domain: Domain,
        form: Form,
        interior_count: int,
        ranks: Ranks,
        seed: int,
        penalty: BoundaryPenalty = _DEFAULT_PENALTY,
    ) -> None:
        self._form = form
        self._needs_gradient = any(condition.needs_gradient for condition in conditions)
        self._patches: list[_Patch] = []
        surface = surface_of(domain, penalty.lines(interior_count, domain.dimension), seed)
        for condition in conditions:
            part = surface.on_sides(condition.sides)
            part = part[ranks.own_slice(len(part))]
            if not len(part):
                continue
            pairs = condition.real_pairs(form)
            weights = torch.stack([penalty.weights(a, b, part, domain) for a, b in pairs])
            a, b = weights.new_tensor(pairs).T[..., None, None]
            factors = torch.cat([a.expand(-1, 1, len(part)), b * part.normals.T], 1)
            coefficients = weights[:, None] * factors
            x = domain.at(part.points)
            self._patches.append(
                _Patch(condition, part.points, x, coefficients, weights / form.u_units)
            )
        self.points = torch.cat([surface.points[:0], *(patch.z for patch in self._patches)])

    def operator(self, rows: int, interior_count: int) -> Tensor:
        """Return B, (rows, channels, components, nodes), with zeros at the interior nodes before.

        The first rows hold the condition for the components of u. In an equation of second order
        in time, the last rows hold its derivative by t, which is the same condition for u_t.
        """
        form = self._form
        coefficients = torch.cat([patch.coefficients for patch in self._patches], -1)
        if not self._needs_gradient:
            coefficients = coefficients[:, :1]
        node_count = interior_count + len(self.points)
        operator = coefficients.new_zeros(rows, coefficients.shape[1], form.components, node_count)
        for k in range(form.u_components):
            operator[k, :, k, interior_count:] = coefficients[k]
            if form.frequency:
                from_end = k - form.u_components
                operator[from_end, :, from_end, interior_count:] = coefficients[k]
        return operator

    def weighted_data(self, t: float) -> Tensor:
        """Return the weighted g in units of the form's scale, (components of u, boundary nodes)."""
        parts = [
            patch.condition.values(t, patch.x, self._form) * patch.data_weights
            for patch in self._patches
        ]
        return torch.cat(parts, 1)
