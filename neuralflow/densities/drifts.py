"""Particles on a line, one on each axis, that are each pulled towards their mean position."""

import math

from torch import Tensor


def moving_trap(t: float, x: Tensor, cubic: bool = False, coupling: float = 0.25) -> Tensor:
    """A linear or a cubic force towards a centre that swings with the period 2."""
    gap = 1.25 * (math.sin(math.pi * t) + 1.5) - x
    return (gap * gap * gap if cubic else gap) + _pull(x, coupling)


def double_well(t: float, x: Tensor, coupling: float = 0.25) -> Tensor:
    """The potential x⁴/4 − x²/2."""
    return x - x * x * x + _pull(x, coupling)


def _pull(x: Tensor, coupling: float) -> Tensor:
    return coupling * (x.mean(-1, keepdim=True) - x)
