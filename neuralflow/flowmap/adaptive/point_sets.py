"""The three sets of initial states of an adaptive flow map, and how many of them it can afford.

The map is a chain of small networks, its *links*, which are fitted to the training points. The sets
are kept apart, so that no fit and no choice sees the points on which errors are reported.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.extreme_points import extreme_points, inset
from neuralflow.quadrature import Box, Rule, Rules, error_rule, sobol


@dataclass(frozen=True)
class PointCounts:
    """The limits on the sizes of the sets."""

    max_train: tuple[int, ...] = (512, 2048, 4096)  # in dimension 1, 2, and 3 or more
    loose_tolerance: float = 5e-4  # from here on the links are small, and half as many do
    min_train: int = 256
    budget_fraction: float = 0.001  # of the budget, for one rough solve of all training points
    max_extreme_fraction: float = 0.125  # of the training points
    min_test: int = 1024
    #: Whatever the minima above, a fine solve of one set may take only this much of the budget.
    max_solve_fraction: float = 0.05
    min_points: int = 64  # of any set
    max_held_out_ratio: int = 2  # check or test points per training point, in an empirical domain

    # The training points of direct links.
    max_direct: int = 32768
    face_period: int = 8  # in a box, one in so many favours the faces:
    face_stretches: tuple[float, ...] = (1.6, 1.6, 6.0)  # it is stretched, and cut back to the box

    def for_tolerance(self, rtol: float) -> "PointCounts":
        if rtol < self.loose_tolerance:
            return self
        return replace(self, max_train=tuple(max(n // 2, self.min_train) for n in self.max_train))

    def max_train_in(self, dimension: int) -> int:
        return self.max_train[min(dimension, len(self.max_train)) - 1]


def affordable_count(
    solver: ClassicalSolver, dimension: int, counts: PointCounts = PointCounts()
) -> int:
    """Return the number of training points. `solver.calibrate` must have been called.

    It is halved for each factor of four by which their solve exceeds its part of the budget. So a
    costly field gets both fewer points and more work.
    """
    count = counts.max_train_in(dimension)
    overhead = solver.work(solver.rough_calls, 0)  # which fewer points would not save
    cost = solver.work(solver.rough_calls, count) - overhead
    while count > counts.min_train and cost > counts.budget_fraction * solver.work_limit:
        count //= 2
        cost /= 4
    return within_budget(solver, count, counts)


def within_budget(solver: ClassicalSolver, count: int, counts: PointCounts = PointCounts()) -> int:
    """Halve a number of points until their fine solve is affordable. Only slow fields need this."""
    affordable = solver.affordable_states(counts.max_solve_fraction)
    while count > max(affordable, counts.min_points):
        count //= 2
    return count


def point_sets(box: Box, count: int, min_test: int, counts: PointCounts = PointCounts()) -> Rules:
    """Return `count` training points, and check and test points in proportion.

    All lie in the reference box [-1, 1]^d. The check points give the error bound, and judge direct
    and repeated links. The test points give the errors of the report. Of each kind, a box has
    `min_test` or more.
    """
    if isinstance(box, EmpiricalDomain):
        train, check, test = box.rules(count)
        limit = max(counts.max_held_out_ratio * count, min_test)
        return Rules(train, check.first(limit), test.first(limit))

    dimension = box.dimension
    train = sobol(dimension, count, seed=0)
    # Half of them get the Chebyshev density. It favours the faces, where a fit is least determined.
    train.points[count // 2 :] = torch.sin(train.points[count // 2 :] * (torch.pi / 2))
    if count == counts.max_train_in(dimension):
        return Rules(train, check_rule(box, count), error_rule(dimension))
    held_out = max(count, min_test)
    return Rules(train, check_rule(box, held_out), sobol(dimension, held_out, seed=2))


def extreme_training_points(box: Box, count: int, counts: PointCounts = PointCounts()) -> Tensor:
    """Return the extreme points (m, d) that are to be among `count` training points of a box.

    The finished map is checked at others of their kind, and in many dimensions no ordinary point
    comes near a corner.
    """
    z = box.to_reference(inset(box, extreme_points(box, seed=1)))
    order = torch.randperm(len(z), generator=torch.Generator().manual_seed(0), device="cpu")
    return z[order[: int(counts.max_extreme_fraction * count)].to(z.device)]


def training_points(box: Box, count: int, counts: PointCounts = PointCounts()) -> Tensor:
    """Return reference points (count, k) for direct links. More of them start with the same."""
    if isinstance(box, EmpiricalDomain):
        return box.rules(counts.max_direct).train.points[:count]
    is_outer = favours_faces(box, count, counts)
    outer_count = int(is_outer.sum())
    z = box.half.new_empty(count, box.dimension)
    z[~is_outer] = sobol(box.dimension, count - outer_count, seed=0).points.to(z)
    stretches = z.new_tensor(counts.face_stretches).repeat(outer_count)[:outer_count, None]
    stretched = stretches * sobol(box.dimension, outer_count, seed=4).points.to(z)
    # They stay just inside, since the field may be undefined on the boundary.
    z[is_outer] = box.to_reference(inset(box, box.from_reference(stretched)))
    return z


def favours_faces(box: Box, count: int, counts: PointCounts = PointCounts()) -> Tensor:
    """Return (count,): which of the `training_points` do."""
    is_outer = torch.arange(1, count + 1, device=box.half.device) % counts.face_period == 0
    return is_outer & (not isinstance(box, EmpiricalDomain))


def check_rule(box: Box, count: int) -> Rule:
    """Return up to so many check points. More of them start with the same."""
    if isinstance(box, EmpiricalDomain):
        return box.equal_weights(box.parts.check[:count])
    return sobol(box.dimension, count, seed=1)
