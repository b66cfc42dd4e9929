"""The parametrization u(y) = Σₘ cₘ gₘ(y), with gₘ = exp(−½ y·Aₘy − κₘ·y). It is holomorphic."""

from functools import cache, cached_property

import torch
from torch import Tensor

from neuralflow.gaussians import monomials
from neuralflow.linalg.arrays import Array, cheapest, polar, tensor_of


@cache
def _signs(dimension: int, frozen: bool, device: torch.device) -> Tensor:
    """The factor with which each parameter's monomial stands in the exponent."""
    powers = monomials.exponents(dimension, 1 if frozen else 2)
    return torch.tensor([-0.5 if 2 in p else -1.0 for p in powers], device=device).double()


class Packets:
    """A row of `table` holds c, κ and, unless the widths are frozen at A = I, A's upper triangle.

    The parameters so line up with the monomials 1, yᵢ, yᵢyⱼ that their derivatives bring down.
    """

    def __init__(self, theta: Tensor, dimension: int, frozen: bool) -> None:
        self.dimension, self.frozen = dimension, frozen
        self.table = theta.reshape(-1, monomials.count(dimension, 1 if frozen else 2))
        self.signs = _signs(dimension, frozen, theta.device)

    @property
    def c(self) -> Tensor:
        return self.table[:, 0]

    @property
    def kappa(self) -> Tensor:
        return self.table[:, 1 : 1 + self.dimension]

    @staticmethod
    def pack(c: Tensor, kappa: Tensor, widths: Tensor | None) -> Tensor:
        parts = [c[:, None], kappa]
        if widths is not None:
            row, column = torch.triu_indices(*widths.shape[1:], device=c.device)
            parts.append(widths[:, row, column])
        return torch.cat(parts, 1).flatten()

    @cached_property
    def widths(self) -> Tensor:
        """A, with shape (M, d, d)."""
        d, device = self.dimension, self.c.device
        if self.frozen:
            return torch.eye(d, dtype=self.c.dtype, device=device).expand(len(self.c), d, d)
        return self.table[:, monomials.products(d, 1, 1, device)[1:, 1:]]

    @cached_property
    def factors(self) -> Tensor:
        """(M, K): the derivative of u by parameter (m, k) is this times monomial k times gₘ."""
        c, signs = cheapest(self.table[:, :1], self.signs)
        factors = c * signs
        factors[:, 0] = 1
        return tensor_of(factors)

    @property
    def centers(self) -> Tensor:
        return -torch.linalg.solve(self.widths.real, self.kappa.real)

    def gaussians(self, powers: Tensor) -> Tensor:
        """(M, n): each gₘ at points whose monomials up to degree 2 are `powers`."""
        table, signs, powers = cheapest(self.table, self.signs, powers)
        exponent, kept = table[:, 1:] * signs[1:], powers[1 : len(signs)]
        real, phase = (_combined(part, kept) for part in (exponent.real, exponent.imag))
        return tensor_of(polar(real - (kept * kept).sum(0) / 2 if self.frozen else real, phase))

    def kinetic(self, factors: Tensor) -> Tensor:
        """The polynomials pₘ with −Σᵢ factorsᵢ ∂ᵢ² gₘ = pₘ gₘ."""
        kappa, weighted = self.kappa, self.widths * factors
        constant = weighted.diagonal(0, 1, 2).sum(1) - (factors * kappa * kappa).sum(1)
        linear = -2 * (weighted * kappa[:, None]).sum(2)
        return monomials.quadratic(constant, linear, -weighted @ self.widths)

    def velocity_for(self, polynomials: Tensor) -> Tensor:
        """The v with Φ'(θ) v = Σ cₘ pₘ gₘ, for quadratic pₘ and variable widths."""
        table = polynomials / self.signs
        table[:, 0] = self.c * polynomials[:, 0]
        return table.flatten()

    def free_flow(self, factors: Tensor, t: float) -> Tensor:
        """θ after the exact flow of the kinetic term alone."""
        spread = 2j * t * self.widths * factors
        spread.diagonal(0, 1, 2).add_(1)
        widths, kappa = (
            torch.linalg.solve(spread, self.widths),
            torch.linalg.solve(spread, self.kappa),
        )
        phase = (1j * t * (self.kappa * factors * kappa).sum(1)).exp()
        # No eigenvalue crosses the negative axis as t grows, although the determinant may.
        return self.pack(
            self.c * phase / torch.linalg.eigvals(spread).sqrt().prod(1), kappa, widths
        )


def _combined(coefficients: Array, rows: Array) -> Array:
    """Their product. NumPy's is slow for one row, and for coefficients that lie apart."""
    return coefficients * rows if len(rows) == 1 else (coefficients + 0) @ rows
