"""Boxes, and nodes with weights on the reference box [-1, 1]^d."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from scipy.special import roots_legendre
from torch import Tensor

from neuralflow import checks, limits
from neuralflow.errors import InputError
from neuralflow.options import Declared, option


class Box:
    """A product of intervals, given as one (low, high) pair for each axis."""

    def __init__(self, domain: Any, device: torch.device | None = None) -> None:
        example = "for example [[0.5, 2.5], [0.5, 2.5]]"
        try:
            bounds = checks.real_tensor("domain", domain, device).detach().clone()
        except InputError:
            bounds = torch.empty(0)
        self.bounds = bounds = bounds[None] if bounds.ndim == 1 else bounds
        if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
            raise InputError(f"domain needs a [low, high] pair for each axis, {example}.")
        #: The bounds as numbers, which the transforms of torch.func can read too.
        self.pairs: list[list[float]] = bounds.tolist()
        for axis, (low, high) in enumerate(self.pairs):
            if not (math.isfinite(high - low) and low < high):
                raise InputError(
                    f"Axis {axis} of the domain, [{low:g}, {high:g}], is empty or not finite. "
                    f"Each axis needs low < high, {example}."
                )
            if high - low < 1e-11 * abs(high):
                raise InputError(
                    f"Axis {axis} of the domain is too narrow for float64 at its distance from "
                    "zero. Shift that variable so that the box lies near zero."
                )
        self.dimension = len(bounds)
        self.center, self.half = bounds.mean(1), (bounds[:, 1] - bounds[:, 0]) / 2
        #: An L² norm over the box is this times the norm over the reference box.
        self.root_volume = float(self.half.sqrt().prod())

    @property
    def root_measure(self) -> float:
        """An L² norm over the box is this times the root mean square."""
        return self.root_volume * 2.0 ** (self.dimension / 2)

    def to_reference(self, x: Tensor) -> Tensor:
        return (x - self.center) / self.half

    def from_reference(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.center, z, self.half)


@dataclass(frozen=True)
class Rule:
    points: Tensor  # (nodes, d)
    weights: Tensor  # (nodes,)


def gauss(dimension: int, order: int, cells: int = 1) -> Rule:
    """Gauss–Legendre with `order` nodes in each of `cells` equal parts of each axis."""
    limits.check_nodes((order * cells) ** dimension, dimension)
    nodes, weights = map(torch.from_numpy, roots_legendre(order))
    middles = (2 * torch.arange(cells, dtype=torch.float64, device="cpu") + 1) / cells - 1
    axis = (middles[:, None] + nodes / cells).flatten()
    products = torch.cartesian_prod(*[(weights / cells).repeat(cells)] * dimension)
    points = torch.cartesian_prod(*[axis] * dimension).reshape(-1, dimension)
    return Rule(points, products.reshape(-1, dimension).prod(1))


def sobol(dimension: int, count: int, seed: int = 0) -> Rule:
    """Scrambled Sobol points with equal weights."""
    limits.check_nodes(count, dimension)
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        points = 2 * engine.draw(count, dtype=torch.float64) - 1
    points[0] = points[0].float()  # the engine rounds it to the default dtype, whichever that is
    return Rule(points, points.new_full((count,), 2.0**dimension / count))


@dataclass(frozen=True)
class Quadrature(Declared):
    """Gauss nodes (`order` in each of `cells` parts of an axis), or `sobol` points.

    With neither `order` nor `sobol`, the size follows from the number of parameters: a Gauss
    rule up to dimension 3, and Sobol points beyond.
    """

    prefix = "quadrature."
    order: int | None = option(None, "Gauss nodes in each cell, on each axis", checks.whole)
    cells: int = option(1, "cells on each axis", checks.whole)
    sobol: int | None = option(
        None,
        "Sobol points instead; with neither, 8 rows for each parameter, and Sobol above d = 3",
        partial(checks.whole, least=2),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.order or 0) > 2000:
            raise InputError("quadrature.order is limited to 2000. Raise quadrature.cells instead.")
        if self.sobol and self.order:
            raise InputError("Give quadrature.order or quadrature.sobol, not both.")

    def rules(self, dimension: int, parameters: int, outputs: int) -> tuple[Rule, Rule, Rule]:
        """Three sets of points: to train on, to check the nodes with, and to measure errors."""
        wanted = 8 * parameters / outputs
        if self.sobol is not None or (self.order is None and dimension > 3):
            count = self.sobol or 2 ** math.ceil(math.log2(max(wanted, 512)))
            check = sobol(dimension, min(max(count, 512), 4096), 1)
            return sobol(dimension, count), check, dense(dimension)
        least = {1: 64, 2: 16, 3: 10}.get(dimension, 2)
        per_axis = max(least, math.ceil(wanted ** (1 / dimension)))
        order = self.order or min(2000, math.ceil(per_axis / self.cells))
        train = gauss(dimension, order, self.cells)
        # The next order's nodes lie between the training nodes, where a fit is least pinned down.
        finer = max(order + 1, math.ceil(least / self.cells))
        small = (finer * self.cells) ** dimension <= 5000
        check = gauss(dimension, finer, self.cells) if small else sobol(dimension, 4096, 1)
        return train, check, dense(dimension, order)


def dense(dimension: int, avoided_order: int = 0) -> Rule:
    """Many points, to measure errors with."""
    if dimension > 3:
        return sobol(dimension, 8192, 2)
    order, cells = {1: (14, 101), 2: (14, 3), 3: (18, 1)}[dimension]
    return gauss(dimension, order + 2 * (order == avoided_order), cells)
