import math

import numpy as np
import pytest
import torch

from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.reference.dense_reference import StepLimitReached
from tests.flowmap.adaptive.parts import FEW_POINTS, UNIT, pilot_of
from tests.flowmap.closed_form import family_of
from tests.helpers import doubles


def test_the_scale_is_the_spread_or_the_change_and_counts_only_what_moves():
    pilot = pilot_of(lambda t, y: doubles(1e3, 1e-6, 0), [(0, 1e3), (300, 301), (1, 2)])
    spreads = doubles(1e3, 1, 1) / 12**0.5
    expected = 2**0.5 * doubles(spreads[0], 100 * 1e-6, spreads[2])
    assert torch.allclose(pilot.scale(1.0), expected, rtol=0.01)
    assert pilot.largest_relative_error((doubles(0, 1e-8, 0) / expected) ** 2) == pytest.approx(
        1e-4
    )


def test_a_parameter_does_not_make_errors_grow():
    def drift(t, y):
        return torch.stack([100 * y[..., 1] - y[..., 0], 0 * y[..., 1]], -1)

    assert torch.allclose(pilot_of(drift, UNIT * 2).error_growth(0.0), doubles(1))


@pytest.mark.parametrize("t", [0.0, 0.37, 1.0])
def test_the_spread_grows_with_the_states_and_never_shrinks_below_the_start(t):
    pilot = pilot_of(lambda t, y: y * doubles(1, -1), UNIT * 2)
    assert torch.allclose(pilot.spread(t), doubles(math.exp(t), 1) / 3**0.5, rtol=0.01)


def test_errors_that_grow_as_the_spread_does_have_no_growth(growing_pilot):
    assert torch.allclose(growing_pilot.error_growth(0.0), doubles(1), rtol=1e-3)


@pytest.mark.parametrize("t", [0.0, 1.0, 2.0])
def test_the_growth_is_the_largest_derivative_of_the_later_flow(t):
    pilot = pilot_of(lambda t, y: y - y**3, UNIT, t_end=2.0)
    y = pilot.states.at(t)[:, 0]
    growth = []
    for later in np.linspace(t, 2.0, 33).tolist():
        decay = math.exp(-2 * (later - t))
        derivative = decay / (y**2 + (1 - y**2) * decay) ** 1.5
        growth.append(derivative * pilot.scale(t) / pilot.scale(later))
    assert torch.allclose(pilot.error_growth(t), torch.stack(growth).amax(0), rtol=0.05)


@pytest.mark.parametrize("t_end", [30.0, -30.0])
def test_progress_is_fast_in_a_transient_and_time_at_inverts_it(t_end):
    sign = math.copysign(1, t_end)
    pilot = pilot_of(lambda t, y: -sign * y**3, [(5, 10)], t_end)
    assert pilot.progress(0.0) == 0
    assert pilot.progress(t_end) == pytest.approx(1)
    assert pilot.progress(t_end / 100) > 0.1
    for fraction in (0.001, 0.2, 0.9):
        assert pilot.time_at(pilot.progress(fraction * t_end)) == pytest.approx(fraction * t_end)


def test_the_horizon_stops_short_of_a_blow_up():
    pilot = pilot_of(lambda t, y: y * y, [(1, 2)])
    assert 0.4 < pilot.horizon < 0.5
    assert "blow up" in str(pilot.failure)
    x = pilot.states.at(0.0)
    assert torch.allclose(pilot.states.at(0.4), x / (1 - 0.4 * x), rtol=1e-3)


def test_a_solver_that_runs_out_of_steps_gets_fewer_points_before_a_shorter_interval():
    family = family_of(lambda t, y: -y, UNIT)
    solver = family.solver()
    solve = solver.solve

    def solve_only_few(x, *arguments, **keywords):
        if len(x) > 200:
            raise StepLimitReached(0.5, 0.4, "It needs too many steps.")
        return solve(x, *arguments, **keywords)

    solver.solve = solve_only_few
    pilot = PilotSolve(family, solver, 0.0, 1.0, tuning=FEW_POINTS)
    assert (pilot.horizon, pilot.failure) == (1.0, None)
    assert len(pilot.points.train.points) == 64


def test_corners_are_trained_on_but_an_unstable_one_does_not_set_the_growth():
    pilot = pilot_of(lambda t, y: y * (1 - y), [(0, 1)], t_end=20.0)
    x = pilot.states.at(0.0)[:, 0]
    assert sorted(x[-2:].tolist()) == pytest.approx([1e-3, 0.999])
    growth = pilot.error_growth(0.0)
    assert growth[-2:].max() <= growth[:-2].max()


def test_a_blow_up_from_a_corner_alone_does_not_shorten_the_interval():
    pilot = pilot_of(lambda t, y: y * y.prod(-1, keepdim=True), [(0, 1)] * 6, t_end=0.18)
    assert (pilot.horizon, pilot.failure) == (0.18, None)


@pytest.mark.parametrize("t", [1e-2, 0.3, 2.0])
def test_the_spread_follows_a_transient_within_the_first_slice(t):
    def product(t, y):
        return torch.stack([-y[..., 0], y[..., 0]], -1)

    spread = pilot_of(product, [(1, 2), (0, 1e-6)], t_end=300.0).spread(t)
    assert float(spread[1]) == pytest.approx(-math.expm1(-t) / 12**0.5, rel=0.1)
