import math

import pytest
import torch

from neuralflow.flowmap.classical_solver import solver_tolerance
from neuralflow.reference.dense_reference import ReferenceFailure, StepLimitReached
from tests.flowmap.adaptive.parts import UNIT, rotation, solver_of
from tests.helpers import doubles


def test_the_tolerance_lies_well_below_the_error_and_within_its_limits():
    assert solver_tolerance(3e-6) == pytest.approx(1e-8)
    assert solver_tolerance(3e-6, margin=10) == pytest.approx(3e-7)
    assert solver_tolerance(1.0) == 1e-6
    assert solver_tolerance(0.0) == 1e-13


@pytest.mark.parametrize(("rate", "stiff"), [(1.0, False), (100.0, False), (1e6, True)])
def test_the_stiff_method_is_taken_only_where_it_saves_many_calls(rate, stiff):
    solver = solver_of(lambda t, y: -rate * y, UNIT)
    solver.calibrate(0.0, 1.0)
    assert solver.stiff == stiff
    found = solver.solve(doubles(0.7)[None], 1e-9, 0.0, 1.0).at(1 / rate)
    assert float(found) == pytest.approx(0.7 / math.e, abs=1e-8)


def test_many_steps_alone_do_not_make_a_field_stiff():
    solver = solver_of(rotation, UNIT * 2, 60.0)
    solver.calibrate(0.0, 60.0)
    assert not solver.stiff
    assert solver.rough_calls > 500


@pytest.mark.parametrize(("start", "end"), [(0.5, 2.0), (-0.5, -2.0)])
def test_any_part_of_the_interval_is_solved_in_either_direction(start, end):
    solver = solver_of(rotation, UNIT * 2, 2 * end)
    solver.calibrate(0.0, 2 * end)
    solution = solver.solve(doubles(1, 0)[None], 1e-10, start, end)
    exact = doubles(math.cos(end - start), -math.sin(end - start))
    assert torch.allclose(solution.at(end)[0], exact, rtol=0, atol=1e-9)
    assert solver.work_of(solution) > 0


def test_states_that_travel_far_together_are_resolved_relative_to_their_spread():
    width = 1e-6
    solver = solver_of(rotation, [(1, 1 + width), (0, width)], 3.0)
    solver.calibrate(0.0, 3.0)
    found = solver.solve_roughly(doubles(1, 0)[None], 0.0, 3.0).at(3.0)
    assert (found[0] - doubles(math.cos(3), -math.sin(3))).norm() < 1e-3 * width


def test_a_solve_that_would_overrun_its_part_of_the_budget_is_stopped():
    def solve(work_limit):
        solver = solver_of(rotation, UNIT * 2, 90.0, work_limit, min_step_limit=5)
        return solver.solve_roughly(doubles(1, 0)[None], 0.0, 90.0).at(90.0)

    assert float(solve(80.0).norm()) == pytest.approx(1, abs=1e-2)
    with pytest.raises(StepLimitReached):
        solve(0.1)


def test_a_blow_up_stops_both_methods():
    solver = solver_of(lambda t, y: y * y, [(1, 2)])
    with pytest.raises(ReferenceFailure, match="blow up"):
        solver.calibrate(0.0, 1.0)
