"""Values and Jacobians of a stack of linear layers and smooth activations.

Nodes lie on the last axis, so every operation runs over long contiguous rows, and each column of
the Jacobian is written once, straight into the buffer that the solver reads.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from neuralflow.linalg.arrays import Array, cheapest, tensor_of
from neuralflow.linalg.kernels import scratch

_SMOOTH = (nn.Sigmoid, nn.Tanh, nn.SiLU, nn.GELU, nn.Softplus, nn.Mish, nn.LogSigmoid)


class Place(NamedTuple):
    """Where a linear layer's parameters lie on the first axis of θ, or of a Jacobian."""

    offset: int
    rows: int
    columns: int
    bias: int  # its length

    def weight(self, theta: Array) -> Array:
        offset, rows, columns, _ = self
        return theta[offset : offset + rows * columns].reshape(rows, columns, *theta.shape[1:])

    def biases(self, theta: Array) -> Array:
        return theta[self.offset + self.rows * self.columns :][: self.bias]

    def applied(self, theta: Array, state: Array) -> Array:
        """To values (inputs, nodes), or to a series of them, whose first channel takes the bias."""
        output = self.weight(theta) @ state
        if self.bias:
            values = output if output.ndim == 2 else output[0]
            values += self.biases(theta)[:, None]
        return output


def flatten(module: nn.Module) -> list[nn.Module] | None:
    """The module's layers, if it is such a stack with distinct, trainable parameters."""
    layers = _leaves(module)
    linears = [layer for layer in layers if type(layer) is nn.Linear]
    own = [parameter for layer in linears for parameter in layer.parameters()]
    fits = (
        all(type(layer) in (nn.Linear, *_SMOOTH) for layer in layers)
        and list(map(id, own)) == list(map(id, module.parameters()))
        and all(parameter.requires_grad for parameter in own)
        and not any(
            part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
            for part in module.modules()
        )
    )
    return layers if fits and linears else None


def _leaves(module: nn.Module) -> list[nn.Module]:
    if type(module) is nn.Sequential:
        return [leaf for child in module for leaf in _leaves(child)]
    return [] if type(module) is nn.Identity else [module]


class Layered:
    def __init__(self, layers: list[nn.Module]) -> None:
        self.plan: list[nn.Module | Place] = []
        #: Whether its slopes are closed forms, through which derivatives pass.
        self.plain = all(type(layer) in (nn.Linear, nn.Sigmoid, nn.Tanh) for layer in layers)
        offset = 0
        for layer in layers:
            if isinstance(layer, nn.Linear):
                rows, columns = layer.weight.shape
                bias = 0 if layer.bias is None else rows
                self.plan.append(Place(offset, rows, columns, bias))
                offset += rows * columns + bias
                self.eye = torch.eye(rows, dtype=torch.float64, device=layer.weight.device)[
                    ..., None
                ]
            else:
                # The inputs of the layers are needed again, so none may be overwritten.
                self.plan.append(type(layer)() if getattr(layer, "inplace", False) else layer)

    @np.errstate(all="ignore")
    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """(outputs, nodes) for x of shape (nodes, inputs). Differentiable."""
        return tensor_of(self._states(*cheapest(theta, x))[-1])

    @np.errstate(all="ignore")
    def jacobian(self, theta: Tensor, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and a (P + 1, outputs, nodes) block that starts with scale · ∂u/∂θ."""
        result = scratch((theta.shape[0] + 1, self.eye.shape[0], x.shape[0]), theta)
        flat, points, scale, eye, block = cheapest(theta, x, scale, self.eye, result)
        multiply = torch.mul if isinstance(block, Tensor) else np.multiply
        states = self._states(flat, points)
        # back[i, o, n] is the derivative of output o at node n by entry i of the current state.
        back = eye * (scale + 0 * states[-1][:1])
        for index in reversed(range(len(self.plan))):
            layer, before = self.plan[index], states[index]
            if not isinstance(layer, Place):
                back *= _slope(layer, before, states[index + 1])[:, None]
                continue
            multiply(back[:, None], before[:, None], out=(target := layer.weight(block)))
            if layer.bias:
                layer.biases(block)[:] = back
            if layer.offset == 0:
                break
            back = (layer.weight(flat).T @ back.reshape(layer.rows, -1)).reshape(target.shape[1:])
        return tensor_of(states[-1]), result

    @np.errstate(all="ignore")
    def tangent(self, theta: Tensor, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivative along v."""
        flat, direction, points = cheapest(theta, v, x)
        states = self._states(flat, points)
        change = 0 * states[0]
        for layer, before, after in zip(self.plan, states, states[1:]):
            if isinstance(layer, Place):
                change = layer.weight(flat) @ change + layer.applied(direction, before)
            else:
                change *= _slope(layer, before, after)
        return tensor_of(states[-1]), tensor_of(change)

    def _states(self, theta: Array, x: Array) -> list[Array]:
        states = [x.T]
        for layer in self.plan:
            z = states[-1]
            states.append(
                layer.applied(theta, z) if isinstance(layer, Place) else activated(layer, z)
            )
        return states


def activated(activation: nn.Module, z: Array) -> Array:
    if isinstance(z, Tensor):
        return activation.forward(z)
    if type(activation) is nn.Tanh:  # torch's is three times slower
        return np.tanh(z)
    return activation.forward(torch.from_numpy(z)).numpy()


def _slope(activation: nn.Module, before: Array, after: Array) -> Array:
    if type(activation) is nn.Sigmoid:
        return after - after * after
    if type(activation) is nn.Tanh:
        return 1 - after * after
    with torch.enable_grad():
        leaf = tensor_of(before).detach().requires_grad_()
        slope = torch.autograd.grad(activation(leaf).sum(), leaf)[0]
    return slope if isinstance(after, Tensor) else slope.numpy()
