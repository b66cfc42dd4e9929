"""Values and Jacobians of a stack of linear layers and smooth activations.

Nodes lie on the last axis, so every operation runs over long contiguous rows, and each column of
the Jacobian is written once, straight into the buffer that the solver reads.
"""

import torch
from torch import Tensor, nn

_SMOOTH = (nn.Sigmoid, nn.Tanh, nn.SiLU, nn.GELU, nn.Softplus, nn.Mish, nn.LogSigmoid)

#: A linear layer: its offset in θ, its outputs, its inputs, and the length of its bias.
_Place = tuple[int, int, int, int]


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
        offset = 0
        for layer in layers:
            if isinstance(layer, nn.Linear):
                rows, columns = layer.weight.shape
                bias = 0 if layer.bias is None else rows
                self.plan.append((offset, rows, columns, bias))
                offset += rows * columns + bias
            else:
                self.plan.append(layer)

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """(outputs, nodes) for x of shape (nodes, inputs). Differentiable."""
        return self._states(theta, x)[0][-1]

    def jacobian(self, theta: Tensor, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and a (P + 1, outputs, nodes) block that starts with scale · ∂u/∂θ."""
        states, weights = self._states(theta, x)
        outputs, nodes = states[-1].shape
        block = theta.new_empty(len(theta) + 1, outputs, nodes)
        # back[i, o, n] is the derivative of output o at node n by entry i of the current state.
        back = torch.diag_embed(scale.expand(outputs, nodes).T, dim1=0, dim2=1)
        for index in reversed(range(len(self.plan))):
            layer, before = self.plan[index], states[index]
            if isinstance(layer, nn.Module):
                back = back * _slope(layer, before, states[index + 1]).unsqueeze(1)
                continue
            offset, rows, columns, bias = layer
            end = offset + rows * columns
            target = block[offset:end].view(rows, columns, outputs, nodes)
            torch.mul(back.unsqueeze(1), before.unsqueeze(1), out=target)
            if bias:
                block[end : end + bias] = back
            if offset == 0:
                break
            back = (weights.pop().T @ back.reshape(rows, -1)).view(columns, outputs, nodes)
        return states[-1], block

    def tangent(self, theta: Tensor, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivative along v."""
        states, weights = self._states(theta, x)
        change = torch.zeros_like(states[0])
        for layer, before, after in zip(self.plan, states, states[1:]):
            if isinstance(layer, nn.Module):
                change = change * _slope(layer, before, after)
            else:
                change = torch.addmm(_affine(v, layer, before)[0], weights.pop(0), change)
        return states[-1], change

    def _states(self, theta: Tensor, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        states, weights = [x.T], []
        for layer in self.plan:
            if isinstance(layer, nn.Module):
                inplace = getattr(layer, "inplace", False)
                states.append(layer.forward(states[-1].clone() if inplace else states[-1]))
            else:
                state, weight = _affine(theta, layer, states[-1])
                states.append(state)
                weights.append(weight)
        return states, weights


def _affine(theta: Tensor, place: _Place, state: Tensor) -> tuple[Tensor, Tensor]:
    """A linear layer's output, and its weight matrix."""
    offset, rows, columns, bias = place
    end = offset + rows * columns
    weight = theta[offset:end].view(rows, columns)
    if bias:
        return torch.addmm(theta[end : end + bias].unsqueeze(1), weight, state), weight
    return weight @ state, weight


def _slope(activation: nn.Module, before: Tensor, after: Tensor) -> Tensor:
    if isinstance(activation, nn.Sigmoid):
        return torch.addcmul(after, after, after, value=-1)
    if isinstance(activation, nn.Tanh):
        return 1 - after * after
    with torch.enable_grad():
        before = before.detach().requires_grad_()
        return torch.autograd.grad(activation(before.clone()).sum(), before)[0]
