"""Potentials: polynomials, which have analytic integrals, and any function of x."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.gaussians import monomials
from neuralflow.intake.points import of_points
from neuralflow.intake.probes import ripple

HENON_HEILES = 0.111803


class Polynomial:
    """Σ coefficient · x^powers, from a mapping powers → coefficient or a list of such pairs.

    `Polynomial({2: 0.5})` is x²/2, and `Polynomial({(2, 1): 3.0})` is 3 x₀² x₁.
    """

    def __init__(self, terms: Any) -> None:
        self._terms: list[tuple[tuple[int, ...], float]] = []
        try:
            for powers, factor in terms.items() if isinstance(terms, Mapping) else terms:
                powers = (powers,) if isinstance(powers, int) else powers
                powers = tuple(checks.whole("A power", power, 0) for power in powers)
                self._terms.append((powers, checks.finite("A coefficient", factor)))
            (self._dimension,) = {len(powers) for powers, _ in self._terms}
        except (TypeError, ValueError) as error:
            raise InputError(
                "A Polynomial needs at least one term, and a power for each axis in every term, "
                f"such as {{(2, 0): 0.5, (0, 2): 0.5}} ({error})."
            ) from None

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self._dimension:
            raise InputError(f"it has {self._dimension} variables, not {x.shape[-1]}")
        terms = [factor * (x ** x.new_tensor(powers)).prod(-1) for powers, factor in self._terms]
        return torch.stack(terms).sum(0)


def morse(x: Tensor, depth: float = 20.0, steepness: float = 0.16) -> Tensor:
    return depth * (1 - torch.exp(-steepness * x)).square().sum(-1)


def eckart(x: Tensor, height: float = 2.0, width: float = 1.0) -> Tensor:
    return height / torch.cosh(x[:, 0] / width) ** 2


def coupled_oscillators(dimension: int = 6, coupling: float = 0.2) -> Polynomial:
    """½ Σ xᵢ² + ½ coupling Σ (xᵢ₊₁ − xᵢ)² on an open chain."""
    return _chain(dimension, {(0, 0): coupling / 2, (1, 1): coupling / 2, (0, 1): -coupling})


def henon_heiles(dimension: int = 6, coupling: float = HENON_HEILES) -> Polynomial:
    """½ Σ xᵢ² + coupling Σ (xᵢ² xᵢ₊₁ − xᵢ₊₁³/3) on an open chain."""
    return _chain(dimension, {(0, 0, 1): coupling, (1, 1, 1): -coupling / 3})


def _chain(dimension: int, link: dict[tuple[int, ...], float]) -> Polynomial:
    """Oscillators, and for each two neighbours the monomials with these of them as factors."""
    terms: list[tuple[tuple[int, ...], float]] = [((i, i), 0.5) for i in range(dimension)]
    for i in range(dimension - 1):
        terms += [(tuple(i + k for k in axes), factor) for axes, factor in link.items()]
    return Polynomial([(tuple(map(axes.count, range(dimension))), each) for axes, each in terms])


class Potential:
    """A user's V in the packets' coordinates, y = (x − origin) / scale."""

    def __init__(self, function: Any, origin: Tensor, scale: Tensor, args: Any = ()) -> None:
        self.origin, self.scale = origin, scale
        probe = origin + 2 * scale * ripple(origin.new_empty(16, len(origin)))
        self.function = of_points("The potential", function, probe, args)
        self(probe * 0)
        self.coefficients = self._expand(function) if isinstance(function, Polynomial) else None

    def __call__(self, y: Tensor) -> Tensor:
        values = self.function(0.0, self.origin + self.scale * y)
        if values.numel() != len(y):
            raise InputError("The potential must return one number for each point.")
        return values.reshape(-1)

    def local_quadratics(self, centers: Tensor) -> Tensor:
        """V's quadratic part around each centre, by differences that are exact for quadratics.

        The method is consistent with any quadratic, since it treats the remainder in full.
        """
        d, step = centers.shape[1], 0.05
        moves = step * torch.eye(d, dtype=centers.dtype, device=centers.device)

        def at(offsets: Tensor) -> Tensor:
            points = centers[:, None] + offsets.reshape(-1, d)
            return self(points.reshape(-1, d)).view(len(centers), *offsets.shape[:-1])

        plus, minus = moves[:, None] + moves, moves[:, None] - moves
        half_hessian = (at(plus) + at(-plus) - at(minus) - at(-minus)) / (8 * step**2)
        gradient = (at(moves) - at(-moves)) / (2 * step)
        bent = (half_hessian @ centers[:, :, None])[:, :, 0]
        constant = self(centers) + ((bent - gradient) * centers).sum(1)
        return monomials.quadratic(constant, gradient - 2 * bent, half_hessian)

    def _expand(self, polynomial: Polynomial) -> Tensor:
        degree = max(2, *(sum(powers) for powers, _ in polynomial._terms))
        places = monomials.exponents(len(self.origin), degree)
        coefficients = [0.0] * len(places)
        for powers, factor in polynomial._terms:
            for kept in product(*(range(power + 1) for power in powers)):
                axes = zip(powers, kept, self.origin.tolist(), self.scale.tolist())
                share = math.prod(math.comb(n, k) * o ** (n - k) * s**k for n, k, o, s in axes)
                coefficients[places[kept]] += factor * share
        return self.origin.new_tensor(coefficients)
