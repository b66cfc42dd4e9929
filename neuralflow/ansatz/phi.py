"""A user's Φ as a function of a flat, real θ, with its Jacobian."""

from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.intake.function import Role, UserFunction
from neuralflow.intake.probes import differ, ripple
from neuralflow.stepping.path import Layout

_PHI = Role(
    "phi(theta)",
    "Write it in torch, for a theta with the shape of theta0.",
    lambda values, theta: values,
    graph=True,
    complex=True,
    axis=0,
)


def unpacked(layout: Layout, flat: Tensor) -> Tensor:
    """θ of shape (..., P) as the user has it. A complex entry is two real ones in `flat`."""
    theta = torch.complex(flat[..., ::2], flat[..., 1::2]) if layout["complex"] else flat
    return theta.reshape((*flat.shape[:-1], *layout["shape"]))


class Phi:
    """Treating θ as real lets Φ be any smooth function. A holomorphic one gives the same steps."""

    def __init__(self, function: Any, layout: Layout) -> None:
        self.layout, start = layout, layout["theta"]
        scale = torch.where(start == 0, start.abs().max().clamp(1e-100, 1.0), start.abs())
        self.scale = scale if start.any() else torch.ones_like(start)
        self.user = UserFunction(
            _PHI, function, start, self.scale, inputs=lambda flat: [unpacked(layout, flat)]
        )

    def __call__(self, flat: Tensor) -> Tensor:
        return self.user.at_probe(0.0, flat)

    def signature(self) -> Tensor:
        """Its values near θ₀, which tell it from another function."""
        return self(self.layout["theta"] + self.scale * ripple(self.scale) / 100).detach()

    def fits(self) -> bool:
        """Whether this is the function that its layout was made with."""
        found, stored = self.signature(), self.layout["values"]
        alike = (found.shape, found.dtype) == (stored.shape, stored.dtype)
        return alike and not differ(stored.flatten(), found.flatten(), 1e-6)

    def columns(self, flat: Tensor) -> Tensor:
        """(P + 1, shape of u): the derivative by each parameter, and a spare one.

        Reverse mode twice takes the place of forward mode, whose state all threads share.
        """
        with torch.enable_grad():
            u = self(leaf := flat.detach().requires_grad_())
            dual, eye = (
                torch.zeros_like(u, requires_grad=True),
                flat.new_zeros(len(flat) + 1, len(flat)).fill_diagonal_(1),
            )
            try:
                (pulled,) = torch.autograd.grad(u, leaf, dual, create_graph=True)
                (found,) = torch.autograd.grad(pulled, dual, eye, is_grads_batched=True)
            except RuntimeError as error:
                raise InputError(f"phi(theta) cannot be differentiated: {error}") from error
        return found.resolve_conj().contiguous()
