"""Boundary conditions that hold by construction: u = lift(z) + mask(z) · network(features(z))."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.quadrature import sobol
from neuralflow.stepping.path import Layout


@dataclass(frozen=True)
class Boundary:
    """On the reference box, and for u divided by `scale`.

    A periodic axis enters the network as a cosine and a sine. On a Dirichlet axis the mask is
    1 − z², and the lift interpolates the values at the corners, which do not change in time.
    """

    periodic: Sequence[bool]
    corners: Tensor  # (2^Dirichlet axes, components)
    scale: float

    @property
    def inputs(self) -> int:
        return len(self.periodic) + sum(self.periodic)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The features (n, inputs), the mask (1, n) and the lift (components, n)."""
        angles = math.pi * z[:, [i for i, periodic in enumerate(self.periodic) if periodic]]
        walled = z[:, [i for i, periodic in enumerate(self.periodic) if not periodic]]
        shares = z.new_ones(1, len(z))
        for axis in walled.T:
            shares = (shares[:, None] * torch.stack([1 - axis, 1 + axis]) / 2).flatten(0, 1)
        mask = math.prod((1 - axis * axis for axis in walled.T), start=z.new_ones(len(z)))
        return (
            torch.cat([angles.cos(), angles.sin(), walled], 1),
            mask[None],
            self.corners.T @ shares,
        )

    @classmethod
    def stored(cls, layout: Layout) -> "Boundary":
        return cls(layout["periodic"], layout["corners"], layout["scale"])

    def rescaled(self, scale: float) -> "Boundary":
        return Boundary(self.periodic, self.corners * (self.scale / scale), scale)

    @classmethod
    def of(
        cls, kinds: str | Sequence[str], initial: Callable[[Tensor], Tensor], like: Tensor
    ) -> "Boundary":
        """From the initial function on the reference box, which maps (n, d) to (components, n)."""
        d = len(like)
        kinds = [kinds] * d if isinstance(kinds, str) else list(kinds)
        if len(kinds) != d:
            raise InputError(f"boundary needs one word, or one for each of the {d} axes.")
        periodic = [
            checks.one_of("boundary", k, ("periodic", "dirichlet")) == "periodic" for k in kinds
        ]
        z = sobol(d, 2048, 6).points.to(like.device)
        values = initial(z)
        ends = [like.new_tensor([0.0] if wraps else [-1.0, 1.0]) for wraps in periodic]
        corners = initial(torch.cartesian_prod(*ends).reshape(-1, d)).T
        if all(periodic):
            corners = values.mean(1)[None]
        scale = float((values - cls(periodic, corners, 1.0)(z)[2]).abs().max())
        scale = scale if scale > 1e-12 * values.abs().max() else float(values.abs().max()) or 1.0
        boundary = cls(periodic, corners / scale, scale)
        for axis, wraps in enumerate(periodic):
            faces = [z[:64].index_fill(1, z.new_tensor(axis).long(), side) for side in (-1, 1)]
            found = [initial(face) / scale for face in faces]
            wanted = found[::-1] if wraps else [boundary(face)[2] for face in faces]
            if max((a - b).abs().max() for a, b in zip(found, wanted)) > 1e-3:
                raise InputError(
                    f"The initial function is not periodic along axis {axis}. Change it, widen "
                    "the domain, or use boundary=dirichlet."
                    if wraps
                    else f"On the Dirichlet faces of axis {axis} the initial function must be "
                    "zero, constant or multilinear. Subtract a function with its boundary values, "
                    "and solve for the difference."
                )
        return boundary
