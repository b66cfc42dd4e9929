"""Conserved quantities: the constrained velocity, and the correction after a step."""

import math

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.stepping.least_squares import LeastSquares
from neuralflow.stepping.problem import Linearization, Problem, Velocity
from neuralflow.stepping.systems import ROUNDING

_ITERATIONS = 25
_DEPENDENT_BELOW = 1e-13


class Constraints:
    """The constraints at one point: gradients C, directions M⁻¹C, and the matrix C*M⁻¹C."""

    def __init__(
        self,
        problem: Problem,
        theta: Tensor,
        linear: Linearization,
        solver: LeastSquares,
        eps: float,
    ) -> None:
        self.problem, self.linear = problem, linear
        self.gradients = problem.ranks.sum(problem.invariant_gradients(theta, linear))
        self.directions = solver.inverse(eps, self.gradients)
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
        plain = float(torch.linalg.vector_norm(v)) if self.problem.metric is None else free.speed
        return Velocity(v, slope, delta, plain)

    def correct(self, t: float, theta: Tensor, wanted: Tensor) -> Tensor:
        """Move θ along M⁻¹C until g(θ) = wanted, by the modified Newton iteration."""
        problem, slope = self.problem, self.coupling
        sensitivity = self.gradients.abs().T @ theta.abs()
        noise = ROUNDING * (wanted.abs() + sensitivity) + 1e-300
        last = math.inf
        for _ in range(_ITERATIONS):
            miss = invariants_of(problem, theta) - wanted
            size = float((miss.abs() / noise).max())
            if size <= 2 or (size > last / 2 and size <= 200):
                return theta
            if not math.isfinite(size):
                break
            if size > last / 10:
                # The frozen matrix contracts slowly when hδ is not small beside ε: renew it.
                gradients = problem.invariant_gradients(theta, problem.linearize(t, theta))
                slope = (problem.ranks.sum(gradients).mH @ self.directions).real
            update, singular = torch.linalg.solve_ex(slope, miss)
            if singular:
                break
            theta, last = theta - self.directions @ update.to(theta.dtype), size
        raise Breakdown(
            "the iteration that enforces the conserved quantities did not converge; it needs a "
            "smaller h or a larger eps, and quantities that the equation does conserve"
        )


def invariants_of(problem: Problem, theta: Tensor) -> Tensor:
    values = problem.invariants(theta)
    assert values is not None
    return problem.ranks.sum(values.detach())
