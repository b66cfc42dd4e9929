"""Boxes, and quadrature rules on the reference box [-1, 1]^d.

A rule's nodes and weights turn the L² norm of the paper's least-squares problem into a finite sum.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from scipy.special import roots_legendre
from torch import Tensor

from neuralflow import checks, limits
from neuralflow.errors import InputError
from neuralflow.options import CheckedOptions, option

#: An axis must be at least this wide, relative to its distance from zero.
_MIN_RELATIVE_WIDTH = 1e-11
_EXAMPLE = "for example [[0.5, 2.5], [0.5, 2.5]]"


class Box:
    """A product of intervals, given as one (low, high) pair for each axis.

    The point z of the reference box corresponds to x = center + half · z.

    Attributes:
        bounds: (d, 2).
        pairs: the bounds as Python numbers, which the transforms of torch.func can read too.
        center: (d,).
        half: (d,), the half widths.
        root_volume: an L² norm over the box is this times the norm over the reference box.
    """

    def __init__(self, domain: object, device: torch.device | None = None) -> None:
        self.bounds = _as_bounds(domain, device)
        self.pairs: list[list[float]] = self.bounds.tolist()
        for axis, (low, high) in enumerate(self.pairs):
            check_axis(str(axis), low, high)
        self.dimension = len(self.bounds)
        self.center = self.bounds.mean(1)
        self.half = (self.bounds[:, 1] - self.bounds[:, 0]) / 2
        self.root_volume = float(self.half.sqrt().prod())

    @property
    def root_measure(self) -> float:
        """An L² norm over the box is this times the root mean square."""
        return self.root_volume * 2.0 ** (self.dimension / 2)

    def to_reference(self, x: Tensor) -> Tensor:
        return (x - self.center) / self.half

    def from_reference(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.center, z, self.half)


def _as_bounds(domain: object, device: torch.device | None) -> Tensor:
    message = f"domain needs a [low, high] pair for each axis, {_EXAMPLE}."
    try:
        bounds = checks.real_tensor("domain", domain, device).detach().clone()
    except InputError:
        raise InputError(message) from None
    if bounds.ndim == 1:
        bounds = bounds[None]
    if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
        raise InputError(message)
    return bounds


def check_axis(axis: str, low: float, high: float) -> None:
    """Raise `InputError` unless the axis of this name is an interval that float64 resolves."""
    if not (math.isfinite(high - low) and low < high):
        raise InputError(
            f"Axis {axis} of the domain, [{low:g}, {high:g}], is empty or not finite. "
            f"Each axis needs low < high, {_EXAMPLE}."
        )
    if high - low < _MIN_RELATIVE_WIDTH * abs(high):
        raise InputError(
            f"Axis {axis} of the domain is too narrow for float64 at its distance from "
            "zero. Shift that variable so that the box lies near zero."
        )


@dataclass(frozen=True)
class Rule:
    points: Tensor  # (nodes, d)
    weights: Tensor  # (nodes,)

    def first(self, count: int) -> "Rule":
        """Return the first nodes of a rule whose nodes are in random order."""
        return Rule(self.points[:count], self.weights[:count])


class Rules(NamedTuple):
    """Three rules with different nodes."""

    train: Rule  # for the least-squares problems
    check: Rule  # to find out whether the training nodes are enough
    test: Rule  # to measure errors


@dataclass(frozen=True)
class RuleSizes:
    """How many nodes the rules get where the user has not said. The numbers are our own choice."""

    rows_per_parameter: int = 8  # a node gives one row for each output
    max_gauss_dimension: int = 3
    max_gauss_order: int = 2000
    min_nodes_per_axis: tuple[int, ...] = (64, 16, 10, 2)  # in dimension 1, 2, 3 and beyond
    min_sobol_nodes: int = 512
    max_gauss_check_nodes: int = 5000  # instead of more, Sobol points are taken
    max_sobol_check_nodes: int = 4096
    gauss_test_rules: tuple[tuple[int, int], ...] = ((14, 101), (14, 3), (18, 1))  # order, cells
    sobol_test_nodes: int = 8192


_SIZES = RuleSizes()
#: Sobol points to train on have the seed 0.
_CHECK_SEED = 1
_TEST_SEED = 2
#: The roots of a high order take long to find. Nothing may write to the arrays.
_roots_legendre = lru_cache(maxsize=64)(roots_legendre)


def gauss(dimension: int, order: int, cells: int = 1) -> Rule:
    """Return the Gauss–Legendre rule with `order` nodes in each of `cells` parts of each axis."""
    limits.check_nodes((order * cells) ** dimension, dimension)
    nodes, weights = map(torch.from_numpy, _roots_legendre(order))
    cell_centers = (2 * torch.arange(cells, dtype=torch.float64, device="cpu") + 1) / cells - 1
    axis_nodes = (cell_centers[:, None] + nodes / cells).flatten()
    axis_weights = (weights / cells).repeat(cells)
    points = torch.cartesian_prod(*[axis_nodes] * dimension).reshape(-1, dimension)
    weight_factors = torch.cartesian_prod(*[axis_weights] * dimension).reshape(-1, dimension)
    return Rule(points, weight_factors.prod(1))


def sobol(dimension: int, count: int, seed: int = 0) -> Rule:
    """Return scrambled Sobol points with equal weights."""
    limits.check_nodes(count, dimension)
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        points = 2 * engine.draw(count, dtype=torch.float64) - 1
    # The engine rounds its first point to the default dtype, on which no result should depend.
    points[0] = points[0].float()
    return Rule(points, points.new_full((count,), 2.0**dimension / count))


def error_rule(dimension: int, avoided_order: int = 0, sizes: RuleSizes = _SIZES) -> Rule:
    """Return a rule with many nodes, to measure errors with.

    If it is a Gauss rule, its order is not `avoided_order`, so that it has nodes of its own.
    """
    if dimension > sizes.max_gauss_dimension:
        return sobol(dimension, sizes.sobol_test_nodes, _TEST_SEED)
    order, cells = sizes.gauss_test_rules[dimension - 1]
    if order == avoided_order:
        order += 2  # the next order is the checking rule's
    return gauss(dimension, order, cells)


@dataclass(frozen=True)
class Quadrature(CheckedOptions):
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
        if self.order and self.order > _SIZES.max_gauss_order:
            raise InputError(
                f"quadrature.order is limited to {_SIZES.max_gauss_order}. "
                "Raise quadrature.cells instead."
            )
        if self.sobol and self.order:
            raise InputError("Give quadrature.order or quadrature.sobol, not both.")

    def rules(self, dimension: int, parameters: int, outputs: int) -> Rules:
        """Three sets of points: to train on, to check the nodes with, and to measure errors."""
        wanted_nodes = _SIZES.rows_per_parameter * parameters / outputs
        if self._takes_sobol_points(dimension):
            return _sobol_rules(dimension, self.sobol, wanted_nodes)
        return _gauss_rules(dimension, self.order, self.cells, wanted_nodes)

    def unused_in(self, dimension: int) -> dict[str, str]:
        """Return the dotted names of the options that have no effect on a domain, and why."""
        if not self._takes_sobol_points(dimension):
            return {}
        return {"quadrature.cells": "with Sobol points; give quadrature.order for Gauss nodes"}

    def _takes_sobol_points(self, dimension: int) -> bool:
        too_many_axes = self.order is None and dimension > _SIZES.max_gauss_dimension
        return self.sobol is not None or too_many_axes


def _sobol_rules(
    dimension: int, count: int | None, wanted_nodes: float, sizes: RuleSizes = _SIZES
) -> Rules:
    if count is None:  # Sobol points are most even in powers of two
        count = 2 ** math.ceil(math.log2(max(wanted_nodes, sizes.min_sobol_nodes)))
    check_count = min(max(count, sizes.min_sobol_nodes), sizes.max_sobol_check_nodes)
    check = sobol(dimension, check_count, _CHECK_SEED)
    return Rules(sobol(dimension, count), check, error_rule(dimension, sizes=sizes))


def _gauss_rules(
    dimension: int, order: int | None, cells: int, wanted_nodes: float, sizes: RuleSizes = _SIZES
) -> Rules:
    min_per_axis = sizes.min_nodes_per_axis[min(dimension, len(sizes.min_nodes_per_axis)) - 1]
    if order is None:
        per_axis = max(min_per_axis, math.ceil(wanted_nodes ** (1 / dimension)))
        order = min(sizes.max_gauss_order, math.ceil(per_axis / cells))
    train = gauss(dimension, order, cells)
    # The next order's nodes lie between the training nodes, where a fit is least constrained.
    check_order = max(order + 1, math.ceil(min_per_axis / cells))
    if (check_order * cells) ** dimension <= sizes.max_gauss_check_nodes:
        check = gauss(dimension, check_order, cells)
    else:
        check = sobol(dimension, sizes.max_sobol_check_nodes, _CHECK_SEED)
    return Rules(train, check, error_rule(dimension, order, sizes))
