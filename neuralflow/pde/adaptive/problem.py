"""A PDE whose state is a network plus a correction in its tangent space: Y = Φ(θ) + Φ'(θ) w.

Φ(θ) is the network with the weights θ, and Φ'(θ) its Jacobian by θ. A time step holds θ fixed and
moves w, on which Y depends linearly. The time stepper sees one vector `theta` = (θ, w), whose first
half is called `weights` here.

At the nodes the equation reads M Y' = F(t, Y) inside the domain, and B Y = G(t) on its boundary.
A *series* holds a function's values and space derivatives at the nodes, in the shape (derivatives,
components, nodes). M, F, B and G give *rows*, whose squares add up to a squared L² norm.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.linalg.equilibrated_ridge import EquilibratedRidge
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.expansion import Expansion
from neuralflow.pde.operators import add_operators, apply_operator
from neuralflow.pde.problem import CollocatedProblem
from neuralflow.stepping.problem import Linearization
from neuralflow.stepping.settings import Settings

#: A column shorter than this is damped as if it were so long, so that w stays of moderate size.
MIN_COLUMN_LENGTH = 1e-3
_STALL_CAUSE = (
    "The steps are too short for this interval. Use a larger tolerance or a shorter interval. If "
    "the solution has a shock, a kink or a jump, it needs some viscosity or smoother data. Else "
    "check that the equation is well posed with these boundary conditions."
)
_MISSED_TOLERANCE_REMEDY = (
    "Self-sizing got no further: use a larger tolerance (rounding limits it to about 1e-9), a "
    "shorter interval or smoother data, and check that the boundary conditions suit the equation."
)


@dataclass(frozen=True)
class TangentState(Linearization):
    """The state at one time. `value` is M Y, and there is no system: each step builds its own."""

    series: Tensor  # Y at the nodes


class TangentProblem(CollocatedProblem[TangentState]):
    """Evaluates Y and the equation, for one network and one mesh.

    Args:
        sets: the training nodes, the check nodes and the test nodes.
        lipschitz: the one-sided Lipschitz constant for the error bound, if there is one.
        network_grows: whether the network may grow, which decides the advice in messages.
        cells: the mesh that the nodes lie in, (cells, 2, d); or None if the user has fixed them.
    """

    def __init__(
        self,
        sets: list[Collocation],
        lipschitz: float | None,
        network_grows: bool,
        cells: Tensor | None,
    ) -> None:
        super().__init__(sets, lipschitz)
        self.cells = cells
        self.hints = replace(self.hints, stall_cause=_STALL_CAUSE)
        if network_grows:
            self.hints = replace(self.hints, small_model_remedy=_MISSED_TOLERANCE_REMEDY)
        self._last_expansions: dict[Collocation, Expansion] = {}

    def weights_in(self, theta: Tensor) -> Tensor:
        return theta[: len(theta) // 2]

    def expansion(self, nodes: Collocation, weights: Tensor) -> Expansion:
        """Return Φ(θ) and Φ'(θ) at the nodes. A step asks for them often, so they are cached."""
        cached = self._last_expansions.get(nodes)
        if cached is not None and torch.equal(cached.theta, weights):
            return cached
        expansion = nodes.expand(weights)
        if nodes in (self.nodes, self.check, self.test):
            self._last_expansions[nodes] = expansion
        return expansion

    def series(self, nodes: Collocation, theta: Tensor, channels: int | None = None) -> Tensor:
        """Return Y at the nodes: with all its derivatives, or with the first `channels` of them."""
        weights, w = theta.chunk(2)
        expansion = nodes.expand(weights, channels) if channels else self.expansion(nodes, weights)
        return expansion.values + expansion.tangent(w)

    def linearize(self, t: float, theta: Tensor) -> TangentState:
        """Return M Y, F(t, Y) + G(t) and Y at the training nodes.

        G is included so that a resumed run, which compares this right-hand side with the stored
        one, also recognizes its boundary data.
        """
        nodes = self.nodes
        with self.ranks.failing_together():
            series = self.series(nodes, theta)
            rate = nodes.rate(t, series)
            rhs = rate + (0 if nodes.boundary_operator is None else nodes.boundary_data(t))
            return TangentState(apply_operator(nodes.mass, series), rhs, None, series)

    @property
    def conservation_nodes(self) -> Collocation:
        """The nodes of conserved integrals: the finest, so that they hold when the mesh changes."""
        return self.test


class RidgeOptions(NamedTuple):
    """How a step's least-squares problems are regularized and solved: see `EquilibratedRidge`."""

    eps: float
    min_column_length: float | None  # with None all columns are damped alike, as in the paper
    solver: str

    @staticmethod
    def of(settings: Settings, eps: float) -> "RidgeOptions":
        """An ε that the user has given keeps the paper's meaning."""
        min_column_length = MIN_COLUMN_LENGTH if settings.eps == "auto" else None
        return RidgeOptions(eps, min_column_length, settings.solver)


class TangentSpace:
    """The functions Φ(θ) + Φ'(θ) w for fixed weights θ, with the stages' matrix factored.

    That matrix is A = L Φ'(θ), for the operator L = M + B − shift · F'(t, Y), where `shift` is the
    γh of a Rosenbrock step. The rows of M and F are zero on the boundary and those of B inside, so
    the boundary rows are algebraic equations.

    Attributes:
        carry: the w that brings Φ(θ) + Φ'(θ) w nearest to the state Y, in the norm ‖L ·‖.
        origin: the series of that function, from which the step starts.
    """

    def __init__(
        self,
        problem: TangentProblem,
        weights: Tensor,
        t: float,
        state: Tensor,
        shift: float,
        ridge: RidgeOptions,
    ) -> None:
        nodes = problem.nodes
        self.nodes = nodes
        self.shift = shift
        self.autonomous = not problem.time_features.varies
        self.expansion = problem.expansion(nodes, weights)
        with nodes.ranks.failing_together():
            jacobian = nodes.rate_jacobian(t, state)
            self.operator = add_operators(nodes.mass_and_boundary, -shift * jacobian)
        misfit = apply_operator(self.operator, state - self.expansion.values)
        self.solver = EquilibratedRidge(self.expansion.rows(self.operator, misfit), *ridge)
        self.carry = self.solve(misfit)
        self.origin = self.expansion.values + self.tangent(self.carry)

    def scaled_rhs(self, t: float, state: Tensor) -> Tensor:
        """Return shift · F(t, Y) inside the domain, and G(t) − B Y on its boundary."""
        with self.nodes.ranks.failing_together():
            return self.shift * self.nodes.rate(t, state) + self.nodes.boundary_residual(t, state)

    def mass(self, change: Tensor) -> Tensor:
        """Return the rows M U of a series U."""
        return apply_operator(self.nodes.mass, change)

    def tangent(self, w: Tensor) -> Tensor:
        """Return the series of Φ'(θ) w."""
        return self.expansion.tangent(w)

    def solve(self, b: Tensor) -> Tensor:
        """Return the regularized least-squares solution of A w ≈ b."""
        return self.solver.solve(b)

    def residual(self, b: Tensor) -> Tensor:
        """Return b − A w for that solution: the part of b that no tangent can make up for."""
        return b - apply_operator(self.operator, self.tangent(self.solve(b)))
