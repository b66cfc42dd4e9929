"""Takes in a user's right-hand side and densities, and finds the scale of the solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralflow.intake.course import reach
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.intake.points import of_points
from neuralflow.intake.probes import ripple
from neuralflow.pde.boundary import Boundary
from neuralflow.pde.derivatives import Derivatives
from neuralflow.quadrature import Box, sobol

#: Enough to meet a source that is narrow in space.
_PROBES = 512

State = tuple[Tensor, Tensor, Derivatives]

_RHS = Role(
    "rhs(t, x, u, d)",
    "Write it in torch, point by point; the first coordinate is x[:, 0].",
    lambda values, x, u, d: shape_of(u.shape, values, "the shape of u"),
    mixing=1e-9,
    graph=True,
)
_DENSITY = replace(
    _RHS,
    name="A function in `conserve`",
    form="Each must be a density(x, u, d) in torch that returns shape (n,).",
    shaped=lambda values, x, u, d: shape_of([len(x)], values, "that of x[:, 0]"),
)


class Equation:
    """A user's functions, tried on made-up states near the initial function.

    A row of their probe holds a point of the reference box, and then u there.
    """

    def __init__(self, options: Any, box: Box) -> None:
        self.box, self.z = box, sobol(box.dimension, _PROBES, 5).points.to(box.half.device)
        self.initial = of_points("initial(x)", options.initial, box.from_reference(self.z))
        self.scalar = self.initial.at_probe(0.0).ndim == 1
        self.boundary = Boundary.of(options.boundary, self.first, box.half)
        values, interval = self.first(self.z), (options.t_start, options.t_end)
        self.components, self.size = len(values), float(values.abs().max())
        probe, near = torch.cat([self.z, values.T / self.boundary.scale], 1), self._disturbed
        self.rhs = UserFunction(_RHS, options.rhs, probe, 1.0, interval, options.args, near)
        self.conserve = [UserFunction(_DENSITY, g, probe, inputs=near) for g in options.conserve]

    def first(self, z: Tensor) -> Tensor:
        """The initial function on the reference box, (components, n)."""
        x = self.box.from_reference(z).clamp(*self.box.bounds.T)  # not a rounding error outside
        return self.initial(0.0, x).reshape(len(z), -1).T

    def state(
        self, boundary: Boundary, points: Tensor, raw: Callable[[Tensor], Tensor], base: Any = None
    ) -> State:
        """x, u and its derivatives in the user's units, for u = (base or lift) + mask · raw."""
        with torch.enable_grad():
            z = points.detach().requires_grad_()
            inputs, mask, lift = boundary(z)
            u = boundary.scale * ((lift if base is None else base) + mask * raw(inputs))
            u = u[0] if self.scalar else u.T
        return self.box.from_reference(points), u, Derivatives(u, z, self.box.half)

    def drive(self) -> float:
        """How far the equation's forcing alone takes u."""
        rest = self.state(self.boundary, self.z, partial(self._bump, 0.0))

        def rate(t: float, shift: Tensor | None) -> Tensor:
            if shift is None:
                return self.rhs(t, *rest)
            bump = partial(self._bump, float(shift.abs().max()) / self.boundary.scale)
            return self.rhs(t, *self.state(self.boundary, self.z, bump))

        return reach(rate, self.rhs.course)

    def _disturbed(self, probe: Tensor) -> State:
        points, base = probe[:, : self.box.dimension], probe[:, self.box.dimension :].T
        return self.state(self.boundary, points, partial(self._bump, 0.1), base)

    def _bump(self, size: float, inputs: Tensor) -> Tensor:
        """Smooth and positive."""
        slopes = ripple(inputs.new_empty(self.components, inputs.shape[1])) / 3
        return size * (1 + (slopes @ inputs.T).sin() / 2)
