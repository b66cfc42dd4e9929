"""A PDE as a problem for the stepper."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.func import vmap

from neuralflow.intake.course import DWARFS
from neuralflow.parametrizations.node_problem import WatchedProblem
from neuralflow.parametrizations.sample import Adjust, Sample
from neuralflow.pde.boundary import Boundary
from neuralflow.pde.equation import Equation, State
from neuralflow.stepping.problem import Hints, Invariants

_CHUNK = 2**14


class PDEProblem(WatchedProblem):
    """Errors travel in space, so the whole box is one cell."""

    def __init__(
        self, equation: Equation, boundary: Boundary, samples: Sequence[Sample], rate: float | None
    ) -> None:
        super().__init__(samples, rate)
        self.equation, self.boundary = equation, boundary
        self.unit = equation.box.root_volume * boundary.scale
        self.course, self.noise = equation.rhs.course, equation.rhs.noise
        self.invariants = Invariants(self._integrals) if equation.conserve else None
        #: The norm of a function that is half the scale throughout.
        self.usual = 2 ** (equation.box.dimension / 2 - 1)
        self.hints = Hints(least_size=self.usual * (equation.size < boundary.scale / DWARFS))

    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        return torch.cat([self.rate(t, theta, z).detach() for z in sample.points.split(_CHUNK)], 1)

    def initial(self, sample: Sample) -> Tensor:
        return self.equation.first(sample.points) / self.boundary.scale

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

    def _integrals(self, theta: Tensor) -> Tensor:
        with torch.enable_grad():
            state, weights = self.state(theta, self.nodes.points), self.nodes.weights
            return torch.stack([weights @ each(0.0, *state) for each in self.equation.conserve])

    def state(self, theta: Tensor, points: Tensor) -> State:
        """θ is (P,), or (n, P) with one for each point."""
        network = self.nodes.network

        def raw(inputs: Tensor) -> Tensor:
            many = theta.ndim == 2
            return vmap(network.at_one)(theta, inputs).T if many else network.values(theta, inputs)

        return self.equation.state(self.boundary, points, raw)

    def rate(self, t: float, theta: Tensor, points: Tensor) -> Tensor:
        """The scaled right-hand side, (components, n), with its autograd graph."""
        with torch.enable_grad():
            rate = self.equation.rhs(t, *self.state(theta, points))
            return rate.reshape(len(points), -1).T / self.boundary.scale
