"""Builds the parts of a PDE's discretization for tests, without running a solve."""

import math

import torch

from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.equation import Equation
from neuralflow.pde.options import PDEOptions
from neuralflow.pde.region import Domain
from neuralflow.pde.sampling import sampled
from neuralflow.quadrature import gauss

CIRCLE = [(0, 2 * math.pi)]


def heat(t, x, u, d):
    return d.laplacian()


def sine(x):
    return x[:, 0].sin()


def domain_of(domain):
    return Domain(domain, torch.device("cpu"))


def equation_of(rhs, initial, domain, **options):
    return Equation(PDEOptions(rhs, initial, domain, **options), domain_of(domain), 1e-10)


def collocation_of(equation, order=12):
    form = equation.form
    network = Network(mlp(form.inputs, [3], form.components, "tanh"), form.inputs)
    return Collocation(equation, form, network, gauss(equation.domain.dimension, order))


def samples_of(function):
    """A function on [−1, 1], at the times 0, 0.05, ..., 1."""
    return sampled(function, [k / 20 for k in range(21)], [gauss(1, 4)] * 21)


def series_of(nodes, function):
    """The series of a function from x to (components of the form, n), by autograd."""
    x = nodes.equation.domain.from_reference(nodes.points).requires_grad_()
    channels = []
    for axes in nodes.equation.orders.axes:
        rows = list(function(x))
        for axis in axes:
            rows = [
                torch.autograd.grad(row.sum(), x, create_graph=True)[0][:, axis] for row in rows
            ]
        channels.append(torch.stack(rows))
    return torch.stack(channels).detach()


class ByAutograd:
    """The argument `d` for a scalar u that has been computed from x."""

    def __init__(self, u, x):
        self.u = u
        self.x = x

    def __call__(self, *axes):
        found = torch.view_as_real(self.u + 0j)
        for axis in axes:
            parts = (torch.autograd.grad(p.sum(), self.x, create_graph=True)[0] for p in found.T)
            found = torch.stack([part[:, axis] for part in parts], 1)
        return torch.view_as_complex(found) if self.u.is_complex() else found[:, 0]

    def laplacian(self):
        return sum(self(axis, axis) for axis in range(self.x.shape[1]))
