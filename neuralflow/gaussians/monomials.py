"""Monomials in d variables, ordered by degree. A polynomial is a vector of coefficients."""

import math
from functools import cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor


def count(dimension: int, degree: int) -> int:
    return math.comb(dimension + degree, degree)


@cache
def degree_of(dimension: int, length: int) -> int:
    return next(n for n in range(length) if count(dimension, n) == length)


@cache
def exponents(dimension: int, degree: int) -> dict[tuple[int, ...], int]:
    """Each monomial's place. Those of degree 2 run through the upper triangle row by row."""
    axes = range(dimension)
    factors = (c for n in range(degree + 1) for c in combinations_with_replacement(axes, n))
    return {tuple(map(chosen.count, axes)): place for place, chosen in enumerate(factors)}


@cache
def products(dimension: int, left: int, right: int, device: torch.device) -> Tensor:
    """The place of the product of each pair of monomials of degrees up to `left` and `right`."""
    places = exponents(dimension, left + right)
    table = [
        [places[tuple(map(sum, zip(a, b)))] for b in exponents(dimension, right)]
        for a in exponents(dimension, left)
    ]
    return torch.tensor(table, device=device)


def values(points: Tensor, degree: int) -> Tensor:
    """(monomials, n) at points of shape (n, d)."""
    # Products, since the derivatives of a power are NaN where its base and exponent are zero.
    axes, one = points.unbind(1), torch.ones_like(points[:, 0])
    rows = [
        math.prod((axis for axis, n in zip(axes, powers) for _ in range(n)), start=one)
        for powers in exponents(len(axes), degree)
    ]
    return torch.stack(rows)


def multiply(dimension: int, many: Tensor, one: Tensor) -> Tensor:
    """Each row of `many` times the polynomial `one`."""
    left, right = degree_of(dimension, many.shape[1]), degree_of(dimension, len(one))
    result = many.new_zeros(len(many), count(dimension, left + right))
    places = products(dimension, left, right, many.device).flatten()
    return result.index_add_(1, places, (many[:, :, None] * one).flatten(1))


def add(first: Tensor, second: Tensor) -> Tensor:
    """The sum of two arrays of polynomials, whose degrees may differ."""
    short, long = sorted((first, second), key=lambda part: part.shape[1])
    return long + torch.nn.functional.pad(short, (0, long.shape[1] - short.shape[1]))


def quadratic(constant: Tensor, linear: Tensor, matrix: Tensor) -> Tensor:
    """The coefficients of constant + linear·y + y·matrix·y, for symmetric matrices (m, d, d)."""
    row, column = torch.triu_indices(*matrix.shape[1:], device=matrix.device)
    return torch.cat([constant[:, None], linear, matrix[:, row, column] * (1 + (row != column))], 1)
