import math
from types import SimpleNamespace

import pytest

from neuralflow.flowmap.adaptive.check_points import CheckPoints
from tests.flowmap.adaptive.parts import (
    UNIT,
    enter_link,
    pilot_of,
    rotation,
    run_of,
    stiff_rotation,
)
from tests.helpers import random


def check_points(pilot, target, count=64):
    x = pilot.box.from_reference(pilot.points.check.points[:count])
    return CheckPoints(SimpleNamespace(inputs=x), pilot, target)


def test_the_bound_is_twice_an_even_error_and_more_for_an_uneven_one(pendulum_pilot):
    check = check_points(pendulum_pilot, 1e-8)
    true = check.solution.at(0.5)
    errors = random(0, 64, 2)
    errors *= 1e-3 / errors.norm(dim=1, keepdim=True)
    assert check.bound(0.5, true + errors) == pytest.approx(2e-3, rel=1e-4)
    errors[1:] = 0  # the mean square and its standard error are then both 1e-6 / 64
    assert check.bound(0.5, true + errors) == pytest.approx(2e-3 * (5 / 64) ** 0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("field", "components", "periods", "target"),
    [(rotation, [0, 1], 32, 5e-6), (stiff_rotation, [0, 1, 0], 8, 5e-5)],
)
@pytest.mark.slow
def test_a_map_that_has_learnt_the_solvers_error_is_still_within_the_bound(
    field, components, periods, target
):
    t_end = 2 * math.pi * periods
    check = check_points(pilot_of(field, UNIT * len(components), t_end), target)
    learnt = check.solution.at(t_end)
    error = float((learnt - check.sample.inputs[:, components]).square().sum(1).mean().sqrt())
    assert error < check.bound(t_end, learnt) < 5 * target


def test_the_bound_is_infinite_where_the_solver_fails():
    pilot = pilot_of(lambda t, y: y * y, [(0.1, 0.2)])
    x = random(0, 8, 1) + 10  # these blow up
    assert CheckPoints(SimpleNamespace(inputs=x), pilot, 1e-2).bound(1.0, x) == math.inf


def test_a_repeated_link_is_judged_by_its_largest_error_on_the_way():
    run = run_of(lambda t, y: -(y**3), UNIT, t_end=2.0, rtol=1e-6)
    candidate = enter_link(run, 0.25, repeats=8)
    check = run.subject.context.check
    x = check.sample.inputs
    errors = []
    for count in range(1, 9):
        t = 0.25 * count
        error = candidate.link.repeated(candidate.theta, x, count) - x / (1 + 2 * t * x * x).sqrt()
        errors.append(float((error / check.pilot.scale(t)).square().mean().sqrt()))
    assert check.measure_repeated(0, candidate).error == pytest.approx(max(errors), rel=0.01)
