"""Takes in a user's right-hand side and densities, and finds the scale of the solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralflow.intake.course import reach
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.intake.probes import ripple
from neuralflow.pde.boundary import Boundary
from neuralflow.pde.derivatives import Derivatives
from neuralflow.quadrature import Box, sobol

#: Enough to meet a source that is narrow in space.
_PROBES = 512

_RHS = Role(
    "rhs(t, x, u, d)",
    "Write it in torch, point by point; the first coordinate is x[:, 0].",
    lambda values, x, u, d: shape_of(u.shape, values, "the shape of u"),
    pointwise=True,
    graph=True,
)
_DENSITY = replace(
    _RHS,
    name="A function in `conserve`",
    form="Each must be a density(x, u, d) in torch that returns shape (n,).",
    shaped=lambda values, x, u, d: shape_of([len(x)], values, "that of x[:, 0]"),
)


class Trial:
    """Made-up states near the initial function `first`, on which a user's functions are tried.

    A row of the probe holds a point of the reference box, and then u there.
    """

    def __init__(
        self, first: Callable[[Tensor], Tensor], box: Box, boundary: Boundary, scalar: bool
    ) -> None:
        self.box, self.boundary, self.scalar = box, boundary, scalar
        self.z = z = sobol(box.dimension, _PROBES, 5).points.to(box.half.device)
        self.probe = torch.cat([z, first(z).T / boundary.scale], 1)

    def rhs(self, function: Any, interval: tuple[float, float], args: Any) -> UserFunction:
        return UserFunction(_RHS, function, self.probe, 1.0, interval, args, self._disturbed)

    def density(self, function: Any) -> Callable[..., Tensor]:
        return partial(UserFunction(_DENSITY, function, self.probe, inputs=self._disturbed), 0.0)

    def drive(self, rhs: UserFunction) -> float:
        """How far the equation's forcing alone takes u."""
        rest = self._state(self.z, None, 0.0)

        def rate(t: float, shift: Tensor | None) -> Tensor:
            size = 0.0 if shift is None else float(shift.abs().max()) / self.boundary.scale
            return rhs(t, *(self._state(self.z, None, size) if size else rest))

        return reach(rate, rhs.course)

    def _disturbed(self, probe: Tensor) -> tuple[Tensor, Tensor, Derivatives]:
        return self._state(probe[:, : self.box.dimension], probe[:, self.box.dimension :].T, 0.1)

    def _state(
        self, points: Tensor, base: Tensor | None, size: float
    ) -> tuple[Tensor, Tensor, Derivatives]:
        """`base`, or else the boundary's lift, plus a smooth positive bump of about this size."""
        with torch.enable_grad():
            z = points.detach().requires_grad_()
            inputs, mask, lift = self.boundary(z)
            bump = 1 + (ripple(lift.new_empty(len(lift), inputs.shape[1])) @ inputs.T / 3).sin() / 2
            u = self.boundary.scale * ((lift if base is None else base) + size * mask * bump)
            u = u[0] if self.scalar else u.T
        return self.box.from_reference(points), u, Derivatives(u, z, self.box.half)
