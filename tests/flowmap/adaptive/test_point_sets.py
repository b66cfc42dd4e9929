import pytest
import torch

from neuralflow.flowmap.adaptive.point_sets import PointCounts, affordable_count, point_sets
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.quadrature import Box
from tests.flowmap.adaptive.parts import UNIT, rotation, solver_of
from tests.helpers import random


@pytest.mark.parametrize(
    ("overrun", "count"), [(0.9, 2048), (1.1, 1024), (3.9, 1024), (4.1, 512), (100, 256), (1e6, 64)]
)
def test_the_points_are_halved_for_each_factor_of_four_in_their_cost(overrun, count):
    solver = solver_of(rotation, UNIT * 2)
    solver.rough_calls = 100
    cost = solver.work(100, 2048) - solver.work(100, 0)
    solver.work_limit = cost / overrun / PointCounts().budget_fraction
    assert affordable_count(solver, len(solver.unit)) == count


@pytest.mark.parametrize("is_cloud", [False, True])
def test_no_point_is_in_two_sets(is_cloud):
    box = Box(UNIT * 2)
    if is_cloud:
        box = EmpiricalDomain(random(0, 1000, 2), torch.device("cpu"))
    train, check, test = (rule.points for rule in point_sets(box, 64, 1024))
    assert len(train) == 64
    assert len(test) == (250 if is_cloud else 1024)
    for one, other in [(train, check), (train, test), (check, test)]:
        assert torch.cdist(one, other).min() > 0


def test_half_of_the_training_points_are_uniform_and_half_favour_the_faces():
    uniform, chebyshev = point_sets(Box(UNIT * 2), 1024, 1024).train.points.split(512)
    assert float(uniform.square().mean()) == pytest.approx(1 / 3, abs=0.01)
    assert float(chebyshev.square().mean()) == pytest.approx(1 / 2, abs=0.01)
