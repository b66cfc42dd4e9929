"""The base of problems u' = f(t, u) whose Φ is a network and whose norm is a quadrature.

A subclass gives f at the nodes. This class weights u, f and Φ'(θ) with the roots of the quadrature
weights, so that the stepper's Euclidean norms are L² norms.
"""

import math
from abc import abstractmethod

from torch import Tensor

from neuralflow.linalg.kernels import squared_norm
from neuralflow.parametrizations.sample import Adjust, Sample
from neuralflow.stepping.diagnosis import not_finite
from neuralflow.stepping.problem import Linearization, Problem


class NodeProblem(Problem):
    def __init__(self, nodes: Sample) -> None:
        self.nodes = nodes
        self.ranks = nodes.ranks

    @abstractmethod
    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        """Return f(t, u) at the sample's points, unweighted, with the shape (outputs, nodes)."""

    def linearize(self, t: float, theta: Tensor, adjust: Adjust | None = None) -> Linearization:
        with self.ranks.failing_together():
            values, system_for = self.nodes.linearize(theta, adjust)
            b = self._weighted_rhs(t, theta, values)
        return Linearization(values * self.nodes.sqrt_weights, b, system_for(b))

    def evaluate(self, t: float, theta: Tensor) -> tuple[Tensor, Tensor]:
        with self.ranks.failing_together():
            values = self.nodes.values(theta)
            return values * self.nodes.sqrt_weights, self._weighted_rhs(t, theta, values)

    def norm(self, element: Tensor) -> float:
        return self.nodes.norm(element)

    def parameters(self, theta: Tensor) -> Tensor:
        return self.nodes.network.all_parameters(theta)

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the old segment's Φ(θ) at these nodes. The errors stay as they are."""
        assert isinstance(old, NodeProblem)
        old_function = Sample(old.nodes.network, self.nodes.rule, self.ranks, old.nodes.ansatz)
        return old_function.values(theta) * self.nodes.sqrt_weights, errors

    def _weighted_rhs(self, t: float, theta: Tensor, values: Tensor) -> Tensor:
        b = (self.rhs(t, theta, values, self.nodes) * self.nodes.sqrt_weights).contiguous()
        if not math.isfinite(squared_norm(b)):
            raise not_finite("the right-hand side", t, values, b)
        return b
