"""The three sets of initial states of an adaptive flow map, and how many of them it can afford.

The map is a chain of small networks, its *links*, which are fitted to the training points. The sets
are kept apart, so that no fit and no choice sees the points on which errors are reported.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.extreme_points import extreme_points, inset
from neuralflow.quadrature import Box, Rules, error_rule, sobol


@dataclass(frozen=True)
class PointCounts:
    """The limits on the sizes of the sets."""

    max_train: tuple[int, ...] = (512, 2048, 4096)  # in dimension 1, 2, and 3 or more
    min_train: int = 256
    budget_fraction: float = 0.001  # of the budget, for one rough solve of all training points
    max_extreme_fraction: float = 0.125  # of the training points
    min_test: int = 1024  # in a box
    #: Whatever the minima above, a fine solve of one set may take only this much of the budget.
    max_solve_fraction: float = 0.05
    min_points: int = 64  # of any set
    max_held_out_ratio: int = 2  # check or test points per training point, in an empirical domain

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

    All lie in the reference box [-1, 1]^d. The check points give the error bound, and test repeated
    links. The test points give the errors of the report, and a box has `min_test` or more.
    """
    if isinstance(box, EmpiricalDomain):
        train, check, test = box.rules(count)
        limit = counts.max_held_out_ratio * count
        return Rules(train, check.first(limit), test.first(limit))

    dimension = box.dimension
    train = sobol(dimension, count, seed=0)
    # Half of them get the Chebyshev density. It favours the faces, where a fit is least determined.
    train.points[count // 2 :] = torch.sin(train.points[count // 2 :] * (torch.pi / 2))
    check = sobol(dimension, count, seed=1)
    if count == counts.max_train_in(dimension):
        return Rules(train, check, error_rule(dimension))
    return Rules(train, check, sobol(dimension, max(count, min_test), seed=2))


def extreme_training_points(box: Box, count: int, counts: PointCounts = PointCounts()) -> Tensor:
    """Return the extreme points (m, d) that are to be among `count` training points of a box.

    The finished map is checked at others of their kind, and in many dimensions no ordinary point
    comes near a corner.
    """
    z = box.to_reference(inset(box, extreme_points(box, seed=1)))
    order = torch.randperm(len(z), generator=torch.Generator().manual_seed(0), device="cpu")
    return z[order[: int(counts.max_extreme_fraction * count)].to(z.device)]
