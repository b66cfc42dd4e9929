import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from neuralflow.flowmap.classical_solver import ClassicalSolver, solver_tolerance
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.intake.field import Field
from neuralflow.reference.dense_reference import ReferenceFailure, StepLimitReached
from tests.flowmap.adaptive.parts import UNIT, rotation, solver_of
from tests.helpers import doubles


def test_the_tolerance_lies_well_below_the_error_and_within_its_limits():
    assert solver_tolerance(3e-6) == pytest.approx(5e-8)
    assert solver_tolerance(3e-6, margin=10) == pytest.approx(3e-7)
    assert solver_tolerance(1.0) == 1e-5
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


def test_chemistry_over_ten_decades_agrees_with_scipy_and_keeps_its_mass():
    def robertson(t, y, p):
        a, b, c = np.moveaxis(y, -1, 0)
        slow = p[..., 0] * a - 1e4 * b * c
        return np.stack([-slow, slow - 3e7 * b * b, 3e7 * b * b], -1)

    x = doubles(1, 0, 0, 0.04).repeat(300, 1)
    x[:, 3] *= torch.logspace(-1, 1, 300)
    floor = doubles(1e-6, 1e-11, 1e-6)
    field = Field(robertson, x[::40], torch.ones_like(x[0]), (0.0, 1e5), (), state_count=3)
    solver = ClassicalSolver(field, torch.ones_like(x[0]), 80.0, floor)
    solver.calibrate(0.0, 1e5, x[::100])
    solution = solver.solve(x, 1e-4, 0.0, 1e5)
    times = np.logspace(-5, 5, 21)
    found = torch.stack([solution.at(t) for t in times])
    exact = solve_ivp(
        robertson,
        (0, 1e5),
        [1, 0, 0],
        "LSODA",
        times,
        args=(x[7, 3:].numpy(),),
        rtol=1e-8,
        atol=1e-18,
    ).y.T
    assert solver.stiff
    assert (np.abs(found[:, 7, :3].numpy() - exact) < 2e-4 * (exact + floor.numpy())).all()
    assert (found[..., :3].sum(-1) - 1).abs().max() < 1e-12
    assert torch.equal(found[-1, :, 3], x[:, 3])


@pytest.mark.slow
def test_a_pulse_whose_time_is_a_component_is_met_in_every_trajectory():
    def infusion(t, y):
        start = y[..., 1]
        return torch.stack([10.0 * ((t >= start) & (t < start + 0.1)), 0 * start], -1)

    solver = solver_of(infusion, [(0, 1), (2, 4)], 10.0)
    solver.calibrate(0.0, 10.0)
    x = torch.stack([torch.zeros(200), torch.linspace(2, 4, 200)], -1).double()
    assert (solver.solve(x, 1e-4, 0.0, 10.0).at(10.0)[:, 0] - 1).abs().max() < 1e-2


def test_a_pulse_on_a_state_that_is_zero_at_the_start_is_met():
    def washout(t, y):
        return 1 - 1000.0 * y * ((t >= 0.613) & (t < 0.614))

    x = torch.zeros(4, 1).double()
    field = Field(washout, x, doubles(1), (0.0, 1.0), ())
    solver = ClassicalSolver(field, doubles(1), 80.0)
    solver.calibrate(0.0, 1.0)
    exact = 0.001 + 0.612 / math.e + 0.386
    assert np.allclose(solver.solve_roughly(x, 0.0, 1.0).at(1.0), exact, atol=1e-3)


def test_true_states_honour_the_floor():
    solver = solver_of(lambda t, y: -y, [(1, 2)], 40.0)
    solver.floor = doubles(1e-30)
    found = TrueStates(solver, doubles(1)[None], (0.0, 40.0), 1e-7).at(40.0)
    assert float(found) == pytest.approx(math.exp(-40), rel=1e-4, abs=0)


def test_true_states_are_nan_for_the_trajectories_that_have_failed():
    solver = solver_of(lambda t, y: y * y, [(0, 0.5)])
    solver.max_failed_fraction = 0.5
    truth = TrueStates(solver, doubles(0.5, 2)[:, None], (0.0, 1.0), 1e-4)
    for t in (0.8, 1.0):
        first, second = truth.at(t)[:, 0].tolist()
        assert first == pytest.approx(1 / (2 - t), abs=1e-3) and math.isnan(second)
