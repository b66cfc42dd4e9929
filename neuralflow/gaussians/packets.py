"""The parametrization u(y) = Σₘ cₘ gₘ(y), with gₘ = exp(−½ y·Aₘy − κₘ·y). It is holomorphic."""

from functools import cache, cached_property

import torch
from torch import Tensor

from neuralflow.gaussians import monomials


@cache
def _signs(dimension: int, device: torch.device) -> Tensor:
    """The factor with which each parameter's monomial stands in the exponent."""
    powers = monomials.exponents(dimension, 2)
    return torch.tensor([-0.5 if 2 in p else -1.0 for p in powers], device=device).double()


@cache
def _frozen_squares(factors: tuple[float, ...], device: torch.device) -> Tensor:
    """The coefficients of −Σ factorsᵢ yᵢ², among the monomials of degree 2."""
    squares = [p for p in monomials.exponents(len(factors), 2) if sum(p) == 2]
    values = [-factors[p.index(2)] if 2 in p else 0.0 for p in squares]
    return torch.tensor(values, dtype=torch.complex128, device=device)


class Packets:
    """A row of `table` holds c, κ and, unless the widths are frozen at A = I, A's upper triangle.

    The parameters so line up with the monomials 1, yᵢ, yᵢyⱼ that their derivatives bring down.
    """

    def __init__(self, theta: Tensor, dimension: int, frozen: bool) -> None:
        self.dimension, self.frozen = dimension, frozen
        self.table = theta.reshape(-1, monomials.count(dimension, 1 if frozen else 2))
        self.c, self.kappa = self.table[:, 0], self.table[:, 1 : 1 + dimension]
        self.signs = _signs(dimension, theta.device)[: self.table.shape[1]]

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
        factors = self.c[:, None] * self.signs
        factors[:, 0] = 1
        return factors

    @property
    def centers(self) -> Tensor:
        return -torch.linalg.solve(self.widths.real, self.kappa.real)

    def gaussians(self, powers: Tensor) -> Tensor:
        """(M, n): each gₘ at points whose monomials up to degree 2 are `powers`."""
        if self.frozen:
            linear = -powers[1 : 1 + self.dimension]
            bell = (linear * linear).sum(0) / -2
            real, phase = torch.addmm(bell, self.kappa.real, linear), self.kappa.imag @ linear
        else:
            exponent = self.table[:, 1:] * self.signs[1:]
            real, phase = exponent.real @ powers[1:], exponent.imag @ powers[1:]
        # Real arithmetic is vectorized, where the complex exponential is not. The floor keeps
        # products of far tails from becoming subnormal numbers, which are slow.
        size = real.clamp_min(-150).exp()
        return torch.complex(size * phase.cos(), size * phase.sin())

    def kinetic(self, factors: Tensor) -> Tensor:
        """The polynomials pₘ with −Σᵢ factorsᵢ ∂ᵢ² gₘ = pₘ gₘ."""
        kappa = self.kappa
        if self.frozen:
            pulled, squares = (
                -factors * kappa,
                _frozen_squares(tuple(factors.tolist()), kappa.device),
            )
            constant = (pulled * kappa + factors).sum(1, keepdim=True)
            return torch.cat([constant, 2 * pulled, squares.expand(len(kappa), -1)], 1)
        weighted = self.widths * factors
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
