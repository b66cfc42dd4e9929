"""A PDE as a problem for the stepper."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from neuralflow.intake.function import UserFunction
from neuralflow.parametrizations.node_problem import NodeProblem
from neuralflow.parametrizations.sample import Adjust, Sample
from neuralflow.pde.boundary import Boundary
from neuralflow.pde.derivatives import Derivatives
from neuralflow.quadrature import Box

RightHandSide = Callable[..., Any]
Density = Callable[[Tensor, Tensor, Derivatives], Tensor]

_CHUNK = 2**14


class PDEProblem(NodeProblem):
    """`first` is the initial function on the reference box, with values (components, n)."""

    def __init__(
        self,
        function: UserFunction,
        first: Callable[[Tensor], Tensor],
        box: Box,
        boundary: Boundary,
        samples: tuple[Sample, Sample],
        scalar: bool,
        lipschitz: float | None,
        conserve: Sequence[Density],
    ) -> None:
        super().__init__(*samples)
        self.function, self.first, self.box, self.boundary = function, first, box, boundary
        self.scalar, self.lipschitz, self.conserve = scalar, lipschitz, conserve
        self.unit = box.root_volume * boundary.scale
        self.course, self.noise = function.course, function.noise

    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        return torch.cat([self.rate(t, theta, z).detach() for z in sample.points.split(_CHUNK)], 1)

    def initial(self, sample: Sample) -> Tensor:
        return self.first(sample.points) / self.boundary.scale

    def growth(self, t: float, value: Tensor, direction: float) -> float | None:
        return self.lipschitz

    def sizes(self, element: Tensor) -> Tensor:
        # Errors travel in space, so the whole box is one cell.
        return element.new_tensor([self.norm(element)])

    def shifted(self, t: float, theta: Tensor, shift: float) -> Adjust:
        def adjust(columns: Tensor, nodes: slice) -> None:
            # With a copy of θ for each node, one backward pass gives every node's row.
            z = self.nodes.points[nodes]
            with torch.enable_grad():
                copies = theta.expand(len(z), -1).clone().requires_grad_()
                for output, rate in enumerate(self.rate(t, copies, z)):
                    if rate.requires_grad:
                        (rows,) = torch.autograd.grad(
                            rate.sum(), copies, retain_graph=True, materialize_grads=True
                        )
                        columns[:, output] -= shift * self.nodes.root[0, nodes] * rows.T

        return adjust

    def invariants(self, theta: Tensor) -> Tensor | None:
        if not self.conserve:
            return None
        with torch.enable_grad():
            arguments = self.arguments(theta, self.nodes.points)
            return torch.stack([self.nodes.weights @ each(*arguments) for each in self.conserve])

    def arguments(self, theta: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Derivatives]:
        """x, u and its derivatives in the user's units. θ is (P,), or (n, P) with one for each."""
        z, network = points.detach().requires_grad_(), self.nodes.network
        inputs, mask, lift = self.boundary(z)
        raw = (
            network.values(theta, inputs)
            if theta.ndim == 1
            else vmap(network.at_one)(theta, inputs).T
        )
        u = self.boundary.scale * (lift + mask * raw)
        u = u[0] if self.scalar else u.T
        return self.box.from_reference(points), u, Derivatives(u, z, self.box.half)

    def rate(self, t: float, theta: Tensor, points: Tensor) -> Tensor:
        """The scaled right-hand side, (components, n), with its autograd graph."""
        with torch.enable_grad():
            x, u, derivatives = self.arguments(theta, points)
            rate = self.function(t, x, u, derivatives)
            return rate.reshape(len(x), -1).T / self.boundary.scale
