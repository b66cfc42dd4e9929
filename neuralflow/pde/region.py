"""A PDE's domain: a box, or the part of one where a function is negative."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.intake.points import of_points
from neuralflow.quadrature import Box, Rule, gauss, sobol

#: A line is searched for the boundary at so many points, and a crossing then halved so often.
_LOOKS, _HALVINGS = 256, 46
_NORMAL_STEP = 1e-6
#: The cells of the coarse map by which a stored result knows its region.
_PIXELS = 4096
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Region:
    """The part of `box` where `level(x)` is negative, for x of shape (n, d)."""

    level: Callable[..., Any]
    box: Any


@dataclass(frozen=True)
class Surface:
    """Points of the boundary in the reference box, with their areas there."""

    points: Tensor
    areas: Tensor
    normals: Tensor  # outward, in the user's coordinates
    sides: Tensor  # 2 · axis, plus 1 for the high side; 2 · dimension on a curved part

    def part(self, chosen: Tensor | slice) -> "Surface":
        return Surface(*(each[chosen] for each in vars(self).values()))


class Domain(Box):
    def __init__(self, given: Any, device: torch.device) -> None:
        self.curved = isinstance(given, Region)
        super().__init__(given.box if self.curved else given, device)
        self.share = 1.0
        if not self.curved:
            return
        z = sobol(self.dimension, 4096, 7).points.to(device)
        self._level = of_points("level(x)", given.level, self.from_reference(z[:512]))
        if self._level.at_probe(0.0).shape not in ((512,), (512, 1)):
            raise InputError("level(x) must give one number for each point, negative inside.")
        self.share = float(self.inside(z).double().mean())
        if self.share < _LEAST_SHARE:
            raise InputError(
                f"The Region fills {self.share:.1%} of its box. level(x) must be a smooth number "
                f"that is negative inside, and the box so tight that it fills {_LEAST_SHARE:.0%}."
            )

    def at(self, z: Tensor) -> Tensor:
        """Reference points in the user's units, and not a rounding error outside the box."""
        return self.from_reference(z).clamp(*self.bounds.T)

    def inside(self, z: Tensor) -> Tensor:
        return self._values(z) < 0 if self.curved else z.new_ones(len(z), dtype=torch.bool)

    def within(self, rule: Rule) -> Rule:
        """The part of a rule that lies in the domain."""
        points, weights = rule.points.to(self.half), rule.weights.to(self.half)
        kept = self.inside(points)
        return Rule(points[kept], weights[kept]) if self.curved else Rule(points, weights)

    def surface(self, lines: int, seed: int = 0) -> Surface:
        """Where about so many lines along each axis enter and leave the domain."""
        d, across = self.dimension, Rule(self.half.new_zeros(1, 0), self.half.new_ones(1))
        if d > 1:
            order = math.ceil(lines ** (1 / (d - 1))) + seed
            across = gauss(d - 1, order) if d <= 3 else sobol(d - 1, lines, seed)
        found, flat, weights = [], across.points.to(self.half), across.weights.to(self.half)
        for axis in range(d):
            feet = torch.cat([flat[:, :axis], 0 * weights[:, None], flat[:, axis:]], 1)
            along = torch.eye(d, dtype=feet.dtype, device=feet.device)[axis]
            for high, sign in enumerate((-1, 1)):
                sides = torch.full_like(weights, 2 * axis + high).long()
                face = Surface(feet + sign * along, weights, sign * along + 0 * feet, sides)
                found.append(face.part(self.inside(face.points)))
            found += self._crossings(feet, along, weights) if self.curved else []
        return Surface(*map(torch.cat, zip(*(vars(each).values() for each in found))))

    def pixels(self) -> Tensor:
        """A coarse grid over the box: 1 in the cells that the domain meets, and next to them."""
        d, side = self.dimension, max(1, int(_PIXELS ** (1 / self.dimension) + 1e-9))
        z = self.within(sobol(d, 16 * _PIXELS, 8)).points
        grid = z.new_zeros([side] * d, dtype=torch.uint8)
        grid[pixel_of(z, side)] = 1
        for axis in range(d):
            low, high = grid.narrow(axis, 0, side - 1), grid.narrow(axis, 1, side - 1)
            both = low | high
            low |= both
            high |= both
        return grid

    def _values(self, z: Tensor) -> Tensor:
        return self._level(0.0, self.at(z)).reshape(-1)

    def _crossings(self, feet: Tensor, along: Tensor, weights: Tensor) -> list[Surface]:
        looks = torch.linspace(-1, 1, _LOOKS, dtype=feet.dtype, device=feet.device)
        z = feet[:, None] + looks[:, None] * along
        inside = self.inside(z.flatten(0, 1)).view(len(feet), _LOOKS)
        line, place = (inside[:, 1:] != inside[:, :-1]).nonzero().T
        if not len(line):
            return []
        leaves = inside[line, place].long()
        inner, outer = z[line, place + 1 - leaves], z[line, place + leaves]
        for _ in range(_HALVINGS):
            kept = self.inside(middle := (inner + outer) / 2)[:, None]
            inner, outer = middle.where(kept, inner), outer.where(kept, middle)
        slopes = []
        for step in _NORMAL_STEP * torch.eye(self.dimension, dtype=z.dtype, device=z.device):
            ahead, behind = (inner + step).clamp(-1, 1), (inner - step).clamp(-1, 1)
            slopes.append((self._values(ahead) - self._values(behind)) / (ahead - behind).sum(1))
        slope = torch.stack(slopes, 1)
        # The lines of all axes together meet a piece of area A as often as one of A Σ|nᵢ| head-on.
        areas = weights[line] * slope.norm(dim=1) / slope.abs().sum(1)
        normals = slope / self.half / (slope / self.half).norm(dim=1, keepdim=True)
        if not normals.isfinite().all():
            raise InputError("level(x) is flat on the boundary, so that has no normal. Mend it.")
        return [Surface(inner, areas, normals, torch.full_like(line, 2 * self.dimension))]


def pixel_of(z: Tensor, side: int) -> tuple[Tensor, ...]:
    return ((z + 1) * (side / 2)).long().clamp(0, side - 1).unbind(-1)
