"""Gradient flows u' = −∇V(u) as problems for the stepper."""

import math
from abc import abstractmethod
from collections.abc import Callable
from copy import copy

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.node_problem import NodeProblem
from neuralflow.parametrizations.sample import Sample
from neuralflow.stepping.stages import Point

Energy = Callable[..., Tensor]

_ENERGY = Role(
    "The energy",
    "Write it in torch as energy(u, x, weights), returning one number such as "
    "(weights * density).sum(); u has shape (nodes, outputs) and weights (nodes,).",
    lambda values, *_: shape_of((), values.squeeze(), "that of one number"),
    graph=True,
)


class GradientFlow(NodeProblem):
    @abstractmethod
    def energy(self, element: Tensor) -> float:
        """V of a weighted element."""

    def on(self, network: Network) -> "GradientFlow":
        """This problem for another subset of the same model."""
        other = copy(self)
        other.nodes = self.nodes.on(network)
        return other

    def gradient_norm(self, point: Point) -> float:
        return self.norm(point.linear.rhs)

    def backward(self, theta: Tensor, factor: float = 1.0) -> float:
        """A closure for torch.optim: V times `factor`, with its gradient left in `theta.grad`."""
        nodes = self.nodes
        with torch.enable_grad():
            values = nodes.values(theta)
            slope = -factor * nodes.weights * self.rhs(0.0, theta, values.detach(), nodes)
            theta.grad = nodes.ranks.sum(torch.autograd.grad(values, theta, slope)[0])
        if not math.isfinite(energy := self.energy(values.detach() * nodes.root)):
            raise Breakdown("the energy is not finite")
        return factor * energy


class Misfit(GradientFlow):
    """V(u) = ½‖u − g‖², for target values g of shape (outputs, nodes)."""

    def __init__(self, nodes: Sample, target: Tensor) -> None:
        super().__init__(nodes)
        self.target = target

    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        return self.target - values

    def energy(self, element: Tensor) -> float:
        return self.norm(element - self.target * self.nodes.root) ** 2 / 2

    def gradient_norm(self, point: Point) -> float:
        return (2 * self.energy(point.linear.value)) ** 0.5


class ConstantPull(Misfit):
    """u' = g − u₀, whose solution arrives at g at t = 1."""

    def __init__(self, nodes: Sample, target: Tensor, theta0: Tensor) -> None:
        super().__init__(nodes, target)
        self.pull = target - nodes.values(theta0)

    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        return self.pull


class UserEnergy(GradientFlow):
    """V = energy(u, x, weights), with u of shape (nodes, outputs)."""

    def __init__(self, nodes: Sample, energy: Energy) -> None:
        super().__init__(nodes)
        u, fixed = nodes.values(nodes.network.theta0).detach().T, (nodes.points, nodes.weights)
        scale = u.abs() + (float(u.abs().mean()) or 1.0)
        taken = UserFunction(_ENERGY, energy, u, scale, inputs=lambda u: (u, *fixed))
        self.function = taken.differentiable()

    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            (derivative,) = torch.autograd.grad(self._call(values), values)
        # Autograd gives the gradient of the sum; in L² each entry is divided by its weight.
        return -derivative / sample.weights

    def energy(self, element: Tensor) -> float:
        return float(self._call(element / self.nodes.root))

    def _call(self, values: Tensor) -> Tensor:
        return self.function(0.0, values.T, self.nodes.points, self.nodes.weights)
