"""Space derivatives of u, computed when the right-hand side asks for them."""

import torch
from torch import Tensor

from neuralflow.errors import InputError


class Derivatives:
    """`d(0)` is ∂u/∂x₀, `d(0, 1)` is ∂²u/∂x₀∂x₁, and so on. Each has the shape of u."""

    def __init__(self, u: Tensor, z: Tensor, half: Tensor) -> None:
        self._u, self._z, self._half = u, z, half
        self._gradients: dict[tuple[int, ...], Tensor] = {}

    def __call__(self, *axes: int) -> Tensor:
        if not all(isinstance(axis, int) and 0 <= axis < len(self._half) for axis in axes):
            raise InputError(f"d{axes} names an axis outside 0 to {len(self._half) - 1}")
        if not axes:
            return self._u.clone()
        *lower, last = sorted(axes)
        key = tuple(lower)
        if key not in self._gradients:
            self._gradients[key] = self._gradient(self(*lower))
        return self._gradients[key][..., last].clone()  # the caller may write into it

    def laplacian(self) -> Tensor:
        return torch.stack([self(axis, axis) for axis in range(len(self._half))]).sum(0)

    def _gradient(self, values: Tensor) -> Tensor:
        # Each value depends on its own point alone, so one pass serves all nodes.
        columns = values.reshape(len(values), -1).T
        parts = [torch.autograd.grad(c.sum(), self._z, create_graph=True)[0] for c in columns]
        return (torch.stack(parts, 1) / self._half).reshape(*values.shape, -1)
