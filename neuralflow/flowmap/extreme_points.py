"""The extreme points of a box, and the test whether a flow map is wild at any of them.

A root mean square over the box gives no weight to a corner or a face, and next to none to the lower
decades of an axis from 0 to 1e3. Yet users call a map there, and a fit is least determined
there. So these points are checked one by one. The rules and their constants are our own.

The points are those of the box, and so are logarithms on a logarithmic axis.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.quadrature import Box, sobol


@dataclass(frozen=True)
class ExtremeTuning:
    """How many points are checked, and what counts as wild."""

    max_corners: int = 128  # of more, a sample is taken
    face_points: int = 128  # on all faces together, but at least one on each
    min_decades: float = 2.0  # an axis of one sign that spans so many is checked in each
    points_per_decade: int = 8
    max_decade_points: int = 256  # of one axis
    decades_to_zero: int = 9  # so many are checked of an axis that ends at zero, or contains it
    points_near_zero: int = 72  # of all such axes together, but at least one in each decade
    #: Single points are often 10 times further off than the root mean square, but not 100.
    wild_factor: float = 100.0
    #: Whatever the tolerance, a point may not be off by more than this fraction of its size.
    max_point_error: float = 0.5
    #: Where solutions from the boundary fail, its points move inward by this fraction.
    inset: float = 1e-3


_TUNING = ExtremeTuning()


class WorstPoint(NamedTuple):
    """Where a map is furthest off."""

    relative_error: float
    point: int
    t: float
    component: int
    value: float
    true_value: float


def extreme_points(box: Box, seed: int, tuning: ExtremeTuning = _TUNING) -> Tensor:
    """Return states (n, d): corners, points on the faces, and points in each decade of an axis.

    The points of a decade have their other coordinates at random. Half of them take those from the
    decades of the other wide axes, since a product of two small numbers is smaller than either.
    """
    low, high = box.bounds.T
    d = box.dimension

    def fractions(count: int, part: int) -> Tensor:
        return (sobol(d, count, seed * (d + 2) + part).points.to(low) + 1) / 2

    def uniform(fractions: Tensor) -> Tensor:
        return torch.lerp(low, high, fractions)  # which is exact at both ends

    if 2**d <= tuning.max_corners:
        corners = torch.cartesian_prod(*[low.new_tensor([0.0, 1.0])] * d).reshape(-1, d)
    else:
        corners = fractions(tuning.max_corners, 0).round()
        corners[0] = 0.0
        corners[1] = 1.0
    parts = [uniform(corners)]

    if d > 1:
        faces = fractions(max(tuning.face_points, 2 * d), 1)
        index = torch.arange(len(faces), device=low.device)
        faces[index, index // 2 % d] = (index % 2).to(low)
        parts.append(uniform(faces))

    decades = _decades(box)
    is_wide = wide_axes(box, tuning)
    for axis in is_wide.nonzero().flatten().tolist():
        count = min(tuning.points_per_decade * math.ceil(decades[axis]), tuning.max_decade_points)
        shares = fractions(count, 2 + axis)
        geometric = low.sign() * torch.lerp(low.abs().log(), high.abs().log(), shares).exp()
        is_geometric = is_wide.repeat(count, 1)
        is_geometric[::2] = False
        is_geometric[:, axis] = True
        parts.append(torch.where(is_geometric, geometric, uniform(shares)))
    return torch.cat(parts)


def points_near_zero(box: Box, moves: Tensor, seed: int, tuning: ExtremeTuning = _TUNING) -> Tensor:
    """Return states (n, d) in the decades towards zero, of axes that end there or contain it.

    A dose from 0 to 1e6 spans many decades too. An axis that contains zero gets such points only if
    its component does not move, as `moves` (d,) tells. Otherwise zero is often the edge between two
    basins, which no map resolves to any depth.
    """
    low, high = box.bounds.T
    ends_at_zero = (low == 0) | (high == 0)
    axes = (ends_at_zero | ((low < 0) & (high > 0) & ~moves)).nonzero().flatten().tolist()
    per_axis = max(tuning.decades_to_zero, tuning.points_near_zero // max(1, len(axes)))
    exponents = torch.linspace(
        -1, -tuning.decades_to_zero, per_axis, device="cpu", dtype=low.dtype
    ).to(low)
    parts = [low.new_zeros(0, box.dimension)]
    for axis in axes:
        x = box.from_reference(sobol(box.dimension, per_axis, seed + axis).points.to(low))
        ends = box.bounds[axis][box.bounds[axis] != 0]
        x[:, axis] = ends[torch.arange(per_axis, device=low.device) % len(ends)] * 10**exponents
        parts.append(x)
    return torch.cat(parts)


def inset(box: Box, x: Tensor, tuning: ExtremeTuning = _TUNING) -> Tensor:
    """Move those of the states x (n, d) that lie on the boundary a little inward.

    The distance is a fraction of the axis' width, or of the bound itself if the axis spans many
    decades, so that the lowest of them stays.
    """
    is_wide = wide_axes(box, tuning)
    lengths = torch.where(is_wide[:, None], box.bounds.abs(), 2 * box.half[:, None])
    low, high = (box.bounds + tuning.inset * lengths * lengths.new_tensor([1.0, -1.0])).T
    return x.clamp(low, high)


def wide_axes(box: Box, tuning: ExtremeTuning = _TUNING) -> Tensor:
    """Return (d,): which axes have one sign, and span many decades."""
    return _decades(box) >= tuning.min_decades


def _decades(box: Box) -> Tensor:
    """Return (d,): the decades that each axis spans, or 0 if it contains zero."""
    low, high = box.bounds.T
    return torch.where((low > 0) | (high < 0), (high / low).log10().abs(), 0.0)


def max_point_error(rtol: float, tuning: ExtremeTuning = _TUNING) -> float:
    """Return the relative error at a single point above which a map is wild."""
    return min(tuning.wild_factor * rtol, tuning.max_point_error)


def worst_point(times: list[float], images: Tensor, truth: Tensor, sizes: Tensor) -> WorstPoint:
    """Return the largest of the errors |images − truth| / sizes, which are (times, n, d)."""
    errors = ((images - truth).abs() / sizes).nan_to_num(math.inf, math.inf)
    time, point, component = map(int, np.unravel_index(int(errors.argmax()), errors.shape))
    return WorstPoint(
        relative_error=float(errors[time, point, component]),
        point=point,
        t=times[time],
        component=component,
        value=float(images[time, point, component]),
        true_value=float(truth[time, point, component]),
    )
