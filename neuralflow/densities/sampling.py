"""Weighted points for the standard normal distribution in d dimensions.

They serve as a run's first nodes, and as quadrature points for its checks and pictures.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.densities.whitening import Whitening
from neuralflow.quadrature import sobol


class WeightedPoints(NamedTuple):
    """A quadrature rule for a probability distribution."""

    points: Tensor  # (d, n)
    weights: Tensor  # (n,), with the sum one


@dataclass(frozen=True)
class Widening:
    """How much wider than the normal distribution the points are spread."""

    max_factor: float = 1.5
    #: The effective sample size 1 / Σ pₖ², for weights p, stays above this share of the points.
    min_effective_share: float = 0.5
    #: Sobol points keep this distance from the faces of the cube, which map to infinity.
    cube_margin: float = 1e-9


WIDENING = Widening()


def normal_points(
    d: int, count: int, seed: int, like: Tensor, widening: Widening = WIDENING
) -> WeightedPoints:
    """Return points whose weighted mean is exactly zero, and their covariance the identity.

    This is importance sampling from N(0, s²I) with s > 1, since the tails would otherwise have no
    points. The effective share of the points is ((2s² − 1) / s⁴)^(d/2), and s is as large as its
    limit allows. The points are scrambled Sobol points and their mirror images, so an odd `count`
    is rounded down. They have the dtype and device of `like`.
    """
    share = widening.min_effective_share ** (2 / d)  # (2s² − 1) / s⁴
    factor = min(widening.max_factor, ((1 + (1 - share) ** 0.5) / share) ** 0.5)  # s
    cube = sobol(d, count // 2, seed % 2**63).points.to(like).T
    half = 2**0.5 * cube.clamp(-1 + widening.cube_margin, 1 - widening.cube_margin).erfinv()
    normal = torch.cat([half, -half], 1)
    # These are the weights of the points s · normal. The whitening supplies the factor s.
    weights = ((1 - factor**2) / 2 * normal.square().sum(0)).softmax(0)
    return WeightedPoints(Whitening.of(normal, weights).whiten(normal), weights)


def mirrored_count(count: int) -> int:
    """Return the number of points that `normal_points` gives for this `count`."""
    return 2 * (count // 2)


def log_normal(y: Tensor) -> Tensor:
    """Return the log-density of the standard normal distribution at the points y (d, n)."""
    return -(y.square().sum(0) + len(y) * math.log(2 * math.pi)) / 2
