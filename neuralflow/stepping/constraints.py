"""Conserved quantities: the constrained velocity, and the correction after a step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.linalg.least_squares import speed_of
from neuralflow.linalg.systems import ROUNDING
from neuralflow.stepping.problem import Invariants, Linearization, Problem, Velocity

_DEPENDENT_BELOW = 1e-13
NOT_HELD = (
    "the iteration that enforces the conserved quantities did not converge (check that the "
    "equation does conserve them)"
)


class Constraints:
    """The constraints at one point: gradients C, directions M⁻¹C, and the matrix C*M⁻¹C."""

    def __init__(
        self,
        problem: Problem,
        theta: Tensor,
        linear: Linearization,
        inverse: Callable[[Tensor], Tensor],
    ) -> None:
        assert problem.invariants is not None
        self.problem, self.linear = problem, linear
        self.gradients = problem.ranks.sum(_gradients(problem.invariants, theta, linear))
        self.directions = inverse(self.gradients)
        self.coupling = (self.gradients.mH @ self.directions).real
        self.scale = self.coupling.diagonal().sqrt()
        cosines = self.coupling / self.scale / self.scale[:, None]
        if not cosines.isfinite().all() or torch.linalg.eigvalsh(cosines)[0] < _DEPENDENT_BELOW:
            raise Breakdown(
                "the conserved quantities are dependent, or one of them does not depend on the "
                "parameters; remove the redundant one from `conserve`"
            )

    def project(self, free: Velocity) -> Velocity:
        """The best velocity along which the quantities do not change."""
        drift = (self.gradients.mH @ free.v).real
        multipliers = torch.linalg.solve(self.coupling, drift)
        change = self.directions @ multipliers.to(free.v.dtype)
        slope = free.slope - self.problem.tangent(self.linear, change)
        # The change is M-orthogonal to the free minimum, so their squares add.
        delta = math.sqrt(free.delta**2 + max(0.0, float(drift @ multipliers)))
        v = free.v - change
        return Velocity(v, slope, delta, speed_of(v, self.problem.metric))

    def correct(self, theta: Tensor, wanted: Tensor) -> tuple[Tensor, bool]:
        """Move θ along M⁻¹C towards g(θ) = wanted, by the modified Newton iteration.

        Returns the best iterate, and whether it holds the constraints to rounding.
        """
        noise = ROUNDING * (wanted.abs() + self.gradients.abs().T @ theta.abs()) + 1e-300
        best, least = theta, math.inf
        while True:
            miss = invariants_of(self.problem, theta) - wanted
            size = float((miss.abs() / noise).max())
            if size <= 2:
                return theta, True
            if not size < least / 3:
                return best, least <= 30
            best, least = theta, size
            update = torch.linalg.solve(self.coupling, miss)
            theta = theta - self.directions @ update.to(theta.dtype)


def invariants_of(problem: Problem, theta: Tensor) -> Tensor:
    assert problem.invariants is not None
    return problem.ranks.sum(problem.invariants.values(theta).detach())


def _gradients(invariants: Invariants, theta: Tensor, linear: Linearization) -> Tensor:
    if invariants.gradients:
        return invariants.gradients(linear)
    with torch.enable_grad():
        values = invariants.values(theta := theta.detach().requires_grad_())
        if not values.requires_grad:
            return theta.new_zeros(len(theta), len(values))
        return torch.stack([torch.autograd.grad(g, theta, retain_graph=True)[0] for g in values], 1)
