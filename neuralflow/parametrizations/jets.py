"""A network's Taylor series in space, and their derivatives by the weights.

A plain stack passes the series through its layers. Any other module goes through autograd.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from neuralflow.intake.modes import Interception, norms_written_out
from neuralflow.linalg.arrays import cheapest, tensor_of
from neuralflow.parametrizations.layered import Layered, Place
from neuralflow.parametrizations.series import Axes, Orders, Series, gradient


class Jet(Protocol):
    @property
    def values(self) -> Tensor:
        """(channels, outputs, nodes)"""

    def tangent(self, v: Tensor, channels: int | None = None) -> Tensor:
        """The derivative of the values along v, or that of their leading channels."""

    def rows(self, weights: Tensor, out: Tensor) -> None:
        """Write ∂/∂θ of Σ weights · values at each node into `out`, (P, nodes).

        `weights` may leave out trailing channels.
        """


class Pointwise(Protocol):
    def values(self, theta: Tensor, x: Tensor) -> Tensor: ...

    def at_one(self, theta: Tensor, point: Tensor) -> Tensor: ...


class ThroughLayers:
    @np.errstate(all="ignore")
    def __init__(self, stack: Layered, theta: Tensor, inputs: Tensor, orders: Orders) -> None:
        self.plan, self.orders = stack.plan, orders
        self.theta, state = cheapest(theta.detach(), inputs)
        #: The input of each linear layer, and the slope of each activation.
        self.tape: list[Series] = []
        for layer in self.plan:
            if isinstance(layer, Place):
                kept, state = state, layer.applied(self.theta, state)
            else:
                state, kept = orders.compose(layer, state)
            self.tape.append(kept)
        self.values = tensor_of(state)

    @np.errstate(all="ignore")
    def tangent(self, v: Tensor, channels: int | None = None) -> Tensor:
        direction, change = cheapest(v)[0], None
        for layer, kept in zip(self.plan, self.tape):
            if isinstance(layer, Place):
                earlier, change = change, layer.applied(direction, kept[:channels])
                if earlier is not None:
                    change += layer.weight(self.theta) @ earlier
            elif change is not None:
                change = self.orders.product(kept, change)
        return tensor_of(change)

    @np.errstate(all="ignore")
    def rows(self, weights: Tensor, out: Tensor) -> None:
        block = cheapest(weights, out)[1]
        for layer, back, kept in self.backward(weights):
            target = layer.weight(block)
            if isinstance(block, Tensor):
                target.copy_(torch.einsum("cin,cjn->ijn", back, kept[: len(back)]))
            else:
                np.einsum("cin,cjn->ijn", back, kept[: len(back)], out=target)
            if layer.bias:
                layer.biases(block)[:] = back[0]

    def backward(self, weights: Tensor) -> Iterator[tuple[Place, Series, Series]]:
        """Each linear layer from the last: its place, its outputs' weights, and its inputs."""
        back = cheapest(weights)[0]
        for layer, kept in zip(self.plan[::-1], self.tape[::-1]):
            if not isinstance(layer, Place):
                back = self.orders.pull_back(kept, back)
                continue
            yield layer, back, kept
            if layer.offset == 0:
                break
            back = layer.weight(self.theta).T @ back


class ByAutograd:
    def __init__(self, network: Pointwise, theta: Tensor, inputs: Tensor, orders: Orders) -> None:
        self.network, self.inputs, self.orders = network, inputs, orders
        self.theta = theta.detach().clone().requires_grad_()

    @cached_property
    def _graph(self) -> Tensor:
        return self._series(self.theta, len(self.inputs))

    @property
    def values(self) -> Tensor:
        return self._graph.detach()

    def tangent(self, v: Tensor, channels: int | None = None) -> Tensor:
        weights, pulled = self._pulled
        return torch.autograd.grad(pulled, weights, v, retain_graph=True)[0][:channels]

    def rows(self, weights: Tensor, out: Tensor) -> None:
        # With a copy of θ for each node, one backward pass gives every node's row.
        copies = self.theta.detach().expand(weights.shape[-1], -1).clone().requires_grad_()
        out.copy_(torch.autograd.grad(self._series(copies, len(weights)), copies, weights)[0].T)

    @cached_property
    @torch.enable_grad()
    def _pulled(self) -> tuple[Tensor, Tensor]:
        """The transposed derivative is linear in its weights. Its own transpose is the tangent."""
        weights = torch.zeros_like(self.values, requires_grad=True)
        return weights, torch.autograd.grad(self._graph, self.theta, weights, create_graph=True)[0]

    @torch.enable_grad()
    def _series(self, theta: Tensor, channels: int) -> Tensor:
        """Differentiates the network along the polynomial that the inputs' series stands for."""
        kept, network = self.orders.axes[:channels], self.network
        axes = 1 + max((axis for each in kept for axis in each), default=0)
        shift = self.inputs.new_zeros(self.inputs.shape[-1], axes).requires_grad_()
        terms = (
            part * math.prod(shift[:, a] for a in each) for part, each in zip(self.inputs, kept)
        )
        x = torch.stack(list(terms)).sum(0).T
        with Interception(norms_written_out) if channels > 1 else nullcontext():
            raw = vmap(network.at_one)(theta, x).T if theta.ndim == 2 else network.values(theta, x)
        found = Differentiated(raw, shift)
        return torch.stack([found(each) / n for each, n in zip(kept, self.orders.factorials)])


class Differentiated:
    """Any derivative of values (components, n) by their points (n, d), through autograd."""

    def __init__(self, values: Tensor, points: Tensor) -> None:
        self.values, self.points = values, points
        self._gradients: dict[Axes, Tensor] = {}

    @torch.enable_grad()
    def __call__(self, axes: Axes) -> Tensor:
        if not axes:
            return self.values
        if (lower := axes[:-1]) not in self._gradients:
            self._gradients[lower] = torch.stack(
                [gradient(row, self.points) for row in self(lower)]
            )
        return self._gradients[lower][..., axes[-1]]
