"""Gradient flows u' = −∇V(u) as problems for the stepper."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.parametrizations.node_problem import NodeProblem
from neuralflow.parametrizations.sample import Sample
from neuralflow.stepping.stages import Point

Energy = Callable[[Tensor, Tensor, Tensor], Tensor]


class GradientFlow(NodeProblem):
    @abstractmethod
    def energy(self, element: Tensor) -> float:
        """V of a weighted element."""

    def gradient_norm(self, point: Point) -> float:
        return self.norm(point.linear.rhs)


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
        self.function = energy
        self._try_out(nodes.values(nodes.network.theta0).detach())

    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            (derivative,) = torch.autograd.grad(self._call(values), values)
        # Autograd gives the gradient of the sum; in L² each entry is divided by its weight.
        return -derivative / sample.weights

    def energy(self, element: Tensor) -> float:
        return float(self._call(element / self.nodes.root))

    def _call(self, values: Tensor) -> Tensor:
        return self.function(values.T, self.nodes.points, self.nodes.weights)

    def _try_out(self, values: Tensor) -> None:
        form = (
            "Write it in torch as energy(u, x, weights), returning one number such as "
            "(weights * density).sum(); u has shape (nodes, outputs) and weights (nodes,)."
        )
        try:
            slope = -self.rhs(0.0, values, values, self.nodes) * self.nodes.weights
        except Exception as error:
            raise InputError(f"The energy cannot be differentiated ({error}). {form}") from error
        nudge = 1e-6 * (1 + values.abs()) * (1 + torch.cos(3 * self.nodes.points.sum(1)) / 2)
        ahead, behind = float(self._call(values + nudge)), float(self._call(values - nudge))
        gap = abs((ahead - behind) / 2 - float((slope * nudge).sum()))
        if not gap <= 1e-3 * float((slope * nudge).abs().sum()) + 1e-13 * abs(ahead):
            raise InputError(f"The energy is not finite, or its gradient is cut off. {form}")
