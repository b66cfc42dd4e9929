"""Values and Jacobians of a stack of linear layers and smooth activations.

Nodes lie on the last axis, so every operation runs over long contiguous rows, and each column of
the Jacobian is written once, straight into the buffer that the solver reads. The code runs on
tensors and on NumPy arrays alike: at these sizes the cost is in the calls, and NumPy's are cheaper.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from neuralflow.linalg.kernels import scratch

_SMOOTH = (nn.Sigmoid, nn.Tanh, nn.SiLU, nn.GELU, nn.Softplus, nn.Mish, nn.LogSigmoid)

#: A linear layer: its offset in θ, its outputs, its inputs, and the length of its bias.
_Place = tuple[int, int, int, int]
_Array = Any  # a tensor or a NumPy array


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
        self.plan: list[nn.Module | _Place] = []
        #: Whether its slopes are closed forms, through which derivatives pass.
        self.plain = all(type(layer) in (nn.Linear, nn.Sigmoid, nn.Tanh) for layer in layers)
        offset = 0
        for layer in layers:
            if isinstance(layer, nn.Linear):
                rows, columns = layer.weight.shape
                bias = 0 if layer.bias is None else rows
                self.plan.append((offset, rows, columns, bias))
                offset += rows * columns + bias
                self.eye = torch.eye(rows, dtype=torch.float64, device=layer.weight.device)[
                    ..., None
                ]
            else:
                # The inputs of the layers are needed again, so none may be overwritten.
                self.plan.append(type(layer)() if getattr(layer, "inplace", False) else layer)

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """(outputs, nodes) for x of shape (nodes, inputs). Differentiable."""
        with np.errstate(all="ignore"):
            return tensor_of(self._states(*cheapest(theta, x))[0][-1])

    def jacobian(self, theta: Tensor, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and a (P + 1, outputs, nodes) block that starts with scale · ∂u/∂θ."""
        result = scratch((len(theta) + 1, len(self.eye), len(x)), theta)
        flat, points, scale, eye, block = cheapest(theta, x, scale, self.eye, result)
        multiply = torch.mul if isinstance(block, Tensor) else np.multiply
        with np.errstate(all="ignore"):
            states, weights = self._states(flat, points)
            # back[i, o, n] is the derivative of output o at node n by entry i of the current state.
            back = eye * (scale + 0 * states[-1][:1])
            for index in reversed(range(len(self.plan))):
                layer, before = self.plan[index], states[index]
                if not isinstance(layer, tuple):
                    back *= _slope(layer, before, states[index + 1])[:, None]
                    continue
                offset, rows, columns, bias = layer
                end = offset + rows * columns
                target = block[offset:end].reshape(rows, columns, *block.shape[1:])
                multiply(back[:, None], before[:, None], out=target)
                if bias:
                    block[end : end + bias] = back
                if offset == 0:
                    break
                back = (weights.pop().T @ back.reshape(rows, -1)).reshape(target.shape[1:])
        return tensor_of(states[-1]), result

    def tangent(self, theta: Tensor, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivative along v."""
        flat, direction, points = cheapest(theta, v, x)
        with np.errstate(all="ignore"):
            states, weights = self._states(flat, points)
            change = 0 * states[0]
            for layer, before, after in zip(self.plan, states, states[1:]):
                if isinstance(layer, tuple):
                    change = weights.pop(0) @ change + _affine(direction, layer, before)[0]
                else:
                    change *= _slope(layer, before, after)
        return tensor_of(states[-1]), tensor_of(change)

    def _states(self, theta: _Array, x: _Array) -> tuple[list[_Array], list[_Array]]:
        states, weights = [x.T], []
        for layer in self.plan:
            if isinstance(layer, tuple):
                state, weight = _affine(theta, layer, states[-1])
                weights.append(weight)
            else:
                state = _like(layer.forward(tensor_of(states[-1])), theta)
            states.append(state)
        return states, weights


def cheapest(*tensors: Tensor) -> list[_Array]:
    """As NumPy arrays, unless the device, autograd or a tracer needs tensors."""
    plain = all(type(t) is Tensor and t.is_cpu and not t.requires_grad for t in tensors)
    watched = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    if plain and not (watched or torch.jit.is_tracing() or torch.compiler.is_compiling()):
        return [tensor.numpy() for tensor in tensors]
    return list(tensors)


def tensor_of(array: _Array) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(array)


def _like(tensor: Tensor, other: _Array) -> _Array:
    return tensor if isinstance(other, Tensor) else tensor.numpy()


def _affine(theta: _Array, place: _Place, state: _Array) -> tuple[_Array, _Array]:
    """A linear layer's output, and its weight matrix."""
    offset, rows, columns, bias = place
    end = offset + rows * columns
    weight = theta[offset:end].reshape(rows, columns)
    output = weight @ state
    if bias:
        output += theta[end : end + bias, None]
    return output, weight


def _slope(activation: nn.Module, before: _Array, after: _Array) -> _Array:
    if type(activation) is nn.Sigmoid:
        return after - after * after
    if type(activation) is nn.Tanh:
        return 1 - after * after
    with torch.enable_grad():
        leaf = tensor_of(before).detach().requires_grad_()
        return _like(torch.autograd.grad(activation(leaf).sum(), leaf)[0], after)
