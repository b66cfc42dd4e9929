"""The error in layers that are too thin to hold a test point, such as the edge between two basins.

Across such a layer the flow map all but jumps. A map that puts the layer a little off is wrong
there by the whole jump, and that can be most of its mean square error. The search is our own:

1. Evaluate the map on a grid along some lines that cross the box, parallel to each axis.
2. Take the cells across which it changes far more than is usual on their line.
3. Subdivide each of them. If one part holds much of the change, there is a layer. Locate it by
   subdividing that part again and again.
4. Lay a trapezoidal rule around each layer, graded geometrically towards it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.quadrature import Box, sobol

#: It takes points (n, k) of the box to their images at some times, of shape (times, n, d).
Trajectories = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class LayerTuning:
    """The resolution of the search. Lengths are fractions of a line."""

    line_count: int = 48  # of all axes together
    cell_count: int = 24  # of a line, and of each cell that is subdivided
    steep_factor: float = 3.0  # a steep cell has this many times the median change of its line
    max_steep_cells: int = 32  # of more, an evenly spaced sample is examined
    thin_fraction: float = 0.4  # of a cell's change, which one part must hold if it has a layer
    subdivisions: int = 8
    rule_radius: float = 2.0**-7  # the rule reaches this far on either side
    rule_levels: int = 34  # its points on either side, at distances that halve


@dataclass(frozen=True)
class LayerRule:
    """A quadrature rule around each crossing of a line with a layer."""

    x: Tensor  # (crossings, points, d)
    weights: Tensor  # (crossings, points): the fraction of the box that each point stands for
    axes: Tensor  # (crossings,): the axis of each line

    def mean_squares(self, errors: Tensor) -> Tensor:
        """Return (times, d): what errors (times, crossings · points, d) add to the mean squares.

        The lines of any one axis sample the whole box, but they miss a layer that is parallel to
        them. So each axis gives an estimate, and the largest is taken.
        """
        squares = errors.square().unflatten(1, self.weights.shape)
        by_crossing = (squares * self.weights[..., None]).sum(2)
        by_axis = [by_crossing[:, self.axes == axis].sum(1) for axis in self.axes.unique()]
        return torch.stack(by_axis).amax(0)


class _Lines:
    """Lines across a box, through Sobol points. A position on a line runs from 0 to 1."""

    def __init__(self, box: Box, count: int) -> None:
        dimension = box.dimension
        self.box = box
        self.per_axis = 1 if dimension == 1 else max(1, count // dimension)
        self.axes = torch.arange(dimension, device=box.half.device).repeat_interleave(self.per_axis)
        self._through = sobol(dimension, len(self.axes), seed=3).points.to(box.half)

    def points(self, lines: Tensor, positions: Tensor) -> Tensor:
        """Return (n, m, d): the points at positions of shape (n, m) on the n given lines."""
        box = self.box
        along = torch.eye(box.dimension).to(box.half)[self.axes[lines], None].bool()
        z = torch.where(along, 2 * positions[..., None] - 1, self._through[lines, None])
        return box.from_reference(z)


def find_thin_layers(
    trajectories: Trajectories,
    box: Box,
    min_jump: float,
    max_points: float = math.inf,
    tuning: LayerTuning = LayerTuning(),
) -> LayerRule | None:
    """Return a rule for the layers across which the map jumps by over `min_jump`, if it has any.

    The rule has at most `max_points`, or those of one crossing.
    """
    like = box.half
    cell_count = tuning.cell_count
    all_lines = _Lines(box, tuning.line_count)
    grid = torch.arange(cell_count + 1).to(like) / cell_count

    def changes_across_cells(lines: Tensor, starts: Tensor, length: float) -> Tensor:
        """Divide a piece of each line into cells. Return (lines, cells): the most at any time."""
        x = all_lines.points(lines, starts[:, None] + length * grid)
        images = trajectories(x.flatten(0, 1)).unflatten(1, x.shape[:2])
        return images.diff(dim=2).norm(dim=3).amax(0)

    lines = torch.arange(len(all_lines.axes), device=like.device)
    changes = changes_across_cells(lines, like.new_zeros(len(lines)), 1.0)
    usual = changes.median(1, keepdim=True).values
    steep = (changes > (tuning.steep_factor * usual).clamp(min=min_jump)).nonzero()
    if len(steep) == 0:
        return None
    max_crossings = max(1, max_points / (2 * tuning.rule_levels))
    examined = int(min(len(steep), tuning.max_steep_cells, max_crossings))
    lines, cells = steep[torch.arange(examined) * len(steep) // examined].T
    line_weight = len(steep) / (examined * all_lines.per_axis)

    positions = cells.to(like) / cell_count
    for level in range(1, tuning.subdivisions + 1):
        changes = changes_across_cells(lines, positions, cell_count**-level)
        positions = positions + changes.argmax(1).to(like) * cell_count ** -(level + 1)
        if level == 1:
            thin = changes.amax(1) > tuning.thin_fraction * changes.sum(1)
            if not thin.any():
                return None
            lines = lines[thin]
            positions = positions[thin]

    nodes, weights = _graded_trapezoidal_rule(positions, tuning)
    return LayerRule(all_lines.points(lines, nodes), line_weight * weights, all_lines.axes[lines])


def _graded_trapezoidal_rule(centres: Tensor, tuning: LayerTuning) -> tuple[Tensor, Tensor]:
    """Return nodes in [0, 1] around each centre, and their weights, both (centres, 2 · levels)."""
    distances = tuning.rule_radius * 0.5 ** torch.arange(tuning.rule_levels).to(centres)
    nodes = (centres[:, None] + torch.cat([-distances, distances.flip(0)])).clamp(0, 1)
    spacings = torch.nn.functional.pad(nodes.diff(dim=1), (1, 1))
    return nodes, (spacings[:, 1:] + spacings[:, :-1]) / 2
