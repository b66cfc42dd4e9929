"""Which Gaussians are dropped between two steps, and how the others make up for them.

The two tests are our own heuristics. A Gaussian that has *faded* costs work and carries nothing.
One that *escapes* falls down a potential so steep that it would leave in finite time, and force
ever shorter steps on the way. `basis.py` has the notation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.errors import Breakdown, InputError
from neuralflow.gaussians.adaptive.basis import GaussianBasis
from neuralflow.gaussians.adaptive.pairs import Pairs
from neuralflow.gaussians.potentials import Potential


@dataclass(frozen=True)
class PruningRule:
    #: A Gaussian has faded if it is more than so many steps old, and |z| is below this share of hδ.
    min_age: int = 10
    faded_share: float = 0.2
    #: One counts as escaping only beyond so many widths of the initial packet from its start.
    min_escape_distance: float = 5.0
    #: V is sampled ahead of it, at these multiples of that distance.
    lookahead: tuple[float, ...] = (0.0, *(2.0**k for k in range(-4, 6)))
    #: The last fall of V must be so many times the one before. For a parabola it is 4 at most.
    min_fall_ratio: float = 5.0
    #: So many widths out, any barrier around the packet lies behind.
    far_distance: float = 100.0
    #: The fit of the remaining coefficients is regularized with so many times ε.
    refit_eps_factor: float = 10.0


_RULE = PruningRule()


class Pruned(NamedTuple):
    theta: Tensor
    dropped_norm: float  # the distance of the new ψ from the old


def faded(
    basis: GaussianBasis,
    added_at_step: Tensor,
    steps: int,
    h: float,
    delta: float,
    rule: PruningRule = _RULE,
) -> Tensor:
    """Return which Gaussians are old after `steps` steps, and negligible beside the error hδ."""
    is_old = added_at_step < steps - rule.min_age
    return is_old & (basis.z.abs() < rule.faded_share * h * delta)


def escaping(
    basis: GaussianBasis, velocity: Tensor, potential: Potential, rule: PruningRule = _RULE
) -> Tensor:
    """Return which Gaussians move outward, with V falling ahead of them faster than any parabola.

    `velocity` has shape (d, M). Only its directions matter.
    """
    escapes = torch.zeros_like(basis.a[0], dtype=torch.bool)
    distances = basis.q.norm(dim=0)
    outbound = (distances > rule.min_escape_distance) & ((velocity * basis.q).sum(0) > 0)
    if not outbound.any():
        return escapes

    rays = torch.nn.functional.normalize(velocity, dim=0) * distances
    escapes[outbound] = _falls_steeply(potential, basis.q.T[outbound], rays.T[outbound], rule)
    return escapes


def allows_escape(potential: Potential, rule: PruningRule = _RULE) -> bool:
    """Return whether, far out on some axis, V falls faster than any parabola."""
    axes = torch.diag(torch.full_like(potential.origin, rule.far_distance))
    starts = torch.cat([axes, -axes])
    return bool(_falls_steeply(potential, starts, starts, rule).any())


def _falls_steeply(potential: Potential, starts: Tensor, rays: Tensor, rule: PruningRule) -> Tensor:
    """Return whether V falls all along each ray, and faster than any parabola. Both are (n, d)."""
    multiples = starts.new_tensor(rule.lookahead)[:, None, None]
    points = starts + multiples * rays
    try:
        values = potential(points.flatten(0, 1)).view(len(multiples), -1)
    except (Breakdown, InputError):  # V need not be defined so far out
        return torch.zeros_like(starts[:, 0], dtype=torch.bool)
    falls = -values.diff(dim=0)
    return (falls > 0).all(0) & (falls[-1] > rule.min_fall_ratio * falls[-2])


def prune(basis: GaussianBasis, dropped: Tensor, eps: float, rule: PruningRule = _RULE) -> Pruned:
    """Remove the Gaussians that are marked, and project them on the span of the others.

    The dropped coefficients change by Δz = −z. The others change so as to minimize
    ‖Σ Δz g‖² + λ² ‖Δz‖², with λ a multiple of ε, by the normal equations.
    """
    kept = ~dropped
    overlap = Pairs(basis, basis).overlap
    kept_rows = overlap[kept]
    identity = torch.eye(len(kept_rows), device=overlap.device).double()
    normal = kept_rows[:, kept] + (rule.refit_eps_factor * eps) ** 2 * identity
    change = (-basis.z).masked_fill(kept, 0)
    change[kept] = torch.linalg.solve(normal, -kept_rows @ change)

    table = basis.table[kept]
    table[:, :2] += torch.view_as_real((change / basis.phase)[kept])  # Re c and Im c
    return Pruned(table.flatten(), abs(torch.vdot(change, overlap @ change).item()) ** 0.5)
