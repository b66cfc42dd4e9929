"""Dense output: θ between the ends of a step, as a polynomial of degree four.

At the fraction s of a step, θ(s) = (1 − s) θₙ + s θₙ₊₁ + s(1 − s)(c₀ + c₁s + c₂s²). The rows c₀, c₁
and c₂ are the step's *dense coefficients*, of shape (3, P). In this form the polynomial meets both
ends whatever they are. See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I,
Section II.6.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

#: The inner nodes of the five-point Lobatto rule on [0, 1]. With the ends they fix a quartic.
INNER_NODES = (0.5 - (3 / 28) ** 0.5, 0.5, 0.5 + (3 / 28) ** 0.5)


#: A quartic has so many coefficients.
TERMS = 5


def _basis(nodes: Sequence[float]) -> list[list[float]]:
    return [[s * (1 - s) * s**k for k in range(3)] for s in nodes]


_FROM_INNER_VALUES = np.linalg.inv(_basis(INNER_NODES))


def interpolate(first: Tensor, last: Tensor, coefficients: Tensor, s: float | Tensor) -> Tensor:
    """Return θ at the fraction s of a step from `first` to `last`."""
    quadratic = coefficients[0] + s * (coefficients[1] + s * coefficients[2])
    return first + s * (last - first + (1 - s) * quadratic)


def monomial_coefficients(first: Tensor, last: Tensor, coefficients: Tensor) -> Tensor:
    """Return (..., 5, P), the coefficients of 1, s, …, s⁴, for dense coefficients (..., 3, P)."""
    c0, c1, c2 = coefficients.unbind(-2)
    return torch.stack([first, last - first + c0, c1 - c0, c2 - c1, -c2], -2)


def derivative(first: Tensor, last: Tensor, coefficients: Tensor, s: float) -> Tensor:
    """Return dθ/ds at the fraction s of the step, which is h times the velocity."""
    # The derivatives of s(1 − s), s²(1 − s) and s³(1 − s).
    basis_slopes = first.new_tensor([1 - 2 * s, s * (2 - 3 * s), s * s * (3 - 4 * s)])
    return last - first + basis_slopes @ coefficients


def hermite_coefficients(
    change: Tensor, first_slope: Tensor, last_slope: Tensor, half_change: Tensor | None = None
) -> Tensor:
    """Return the dense coefficients of Hermite interpolation.

    Args:
        change: θₙ₊₁ − θₙ.
        first_slope, last_slope: h v at the two ends. They fix a cubic.
        half_change: θ(½) − θₙ, if it is known. It raises the degree to four.
    """
    left = first_slope - change
    right = change - last_slope
    if half_change is None:
        quartic = torch.zeros_like(change)
    else:
        quartic = 16 * half_change - 8 * change - 2 * (left + right)
    return torch.stack([left, right - left + quartic, -quartic])


def lobatto_coefficients(
    first: Tensor, inner: Sequence[Tensor], last: Tensor, nodes: tuple[float, ...] = INNER_NODES
) -> Tensor:
    """Return the dense coefficients of the quartic through the values at the Lobatto nodes.

    Rounding may have moved these to other `nodes`, which may meet each other or an end.
    """
    from_values = _FROM_INNER_VALUES if nodes == INNER_NODES else np.linalg.pinv(_basis(nodes))
    off_chord = [value - torch.lerp(first, last, s) for s, value in zip(nodes, inner)]
    return first.new_tensor(from_values) @ torch.stack(off_chord)
