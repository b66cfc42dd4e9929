"""How a network's real outputs make the user's u: scale · (lift + mask · network(features))."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from neuralflow.intake.probes import real_pairs
from neuralflow.parametrizations.series import Axes
from neuralflow.stepping.path import Layout


@dataclass(frozen=True)
class Form:
    """On the reference box. A periodic axis enters the network as a cosine and a sine.

    If `masked`, the other axes have the mask 1 − z², and the lift interpolates the values at their
    corners, which then hold for ever. Else the lift is a constant.

    The *components* are those of u, with two for a complex one. With a `frequency` the equation is
    of second order in time, and as many follow for u_t / frequency.
    """

    periodic: Sequence[bool]
    corners: Tensor  # (2^masked axes, components)
    scale: float
    scalar: bool
    masked: bool = True
    complex: bool = False
    frequency: float = 0.0

    @classmethod
    def stored(cls, layout: Layout) -> "Form":
        return cls(**{each.name: layout[each.name] for each in fields(cls) if each.name in layout})

    @property
    def inputs(self) -> int:
        return len(self.periodic) + sum(self.periodic)

    @property
    def components(self) -> int:
        return self.corners.shape[1]

    @property
    def own(self) -> int:
        """The components of u itself."""
        return self.components // (2 if self.frequency else 1)

    def __call__(self, z: Tensor, axes: Axes = ()) -> tuple[Tensor, Tensor, Tensor]:
        """The features (n, inputs), mask (1, n) and lift (components, n), or a derivative."""
        cosines, sines, plain = [], [], []
        mask = shares = z.new_ones(1, len(z))
        for axis, wraps in enumerate(self.periodic):
            order, s = axes.count(axis), z[:, axis]
            factor = math.pi**order if wraps else 1.0
            factor *= order == len(axes)  # a feature depends on its own axis alone
            if wraps:
                angle = math.pi * (s + order / 2)
                cosines.append(factor * angle.cos())
                sines.append(factor * angle.sin())
            else:
                plain.append(factor * _quadratic(s, order, 0, 1))
            if self.masked and not wraps:
                ends = torch.stack([_quadratic(s, order, 0.5, side) for side in (-0.5, 0.5)])
                shares = (shares[:, None] * ends).flatten(0, 1)
                mask = mask * _quadratic(s, order, 1, 0, -1)
            elif order:
                mask, shares = 0 * mask, 0 * shares
        return torch.stack([*cosines, *sines, *plain], 1), mask, self.corners.T @ shares

    def rescaled(self, scale: float) -> "Form":
        return replace(self, corners=self.corners * (self.scale / scale), scale=scale)

    def unpacked(self, values: Tensor, rate: bool = False) -> Tensor:
        """u as the user knows it, or u_t, from (components, n)."""
        own = self.own
        part = values[own:] * (self.scale * self.frequency) if rate else values[:own] * self.scale
        part = torch.complex(part[::2], part[1::2]) if self.complex else part
        return part[0] if self.scalar else part.T


def packed(values: Tensor, as_complex: bool) -> Tensor:
    """A user's (n,) or (n, m) as real columns."""
    return real_pairs(values.to(torch.complex128) if as_complex else values).reshape(
        len(values), -1
    )


def _quadratic(s: Tensor, order: int, a: float, b: float, c: float = 0.0) -> Tensor:
    """A derivative of a + bs + cs²."""
    for _ in range(order):
        a, b, c = b, 2 * c, 0.0
    return a + s * (b + c * s)
