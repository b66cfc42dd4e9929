"""Steps of each trajectory's own, on fields that are stiff, rough, or undefined in places."""

import math

import numpy as np
import pytest
import torch

from neuralflow.errors import OutOfTime
from neuralflow.reference.batched_lu import BatchedLU, LUCosts
from neuralflow.reference.dormand_prince import DormandPrince
from neuralflow.reference.ensemble import Effort, Rates
from neuralflow.reference.front import Front, Start
from neuralflow.reference.rodas import Rodas
from neuralflow.stepping.clock import time_limit
from tests.helpers import doubles, random
from tests.reference.parts import column, ensemble_of, solution_of


def largest_error(solution, exact, relative=False):
    ivp = solution.ivp
    errors = []
    for t in np.linspace(ivp.t_start, ivp.t_end, 38)[1:].tolist():
        wanted = exact(t - ivp.t_start, *ivp.x.T)
        wanted = torch.stack(wanted, -1) if isinstance(wanted, list) else wanted[:, None]
        error = (solution.at(t)[:, : wanted.shape[1]] - wanted).abs()
        errors.append((error / wanted.abs() if relative else error).max())
    return float(torch.stack(errors).max())


@pytest.mark.parametrize(("stiff", "order", "h"), [(False, 8, 0.3), (True, 5, 0.04)])
def test_a_step_has_its_order(stiff, order, h):
    ensemble = ensemble_of(lambda t, y: y * y * torch.cos(t), column(0.5, 0.5))
    y = ensemble.x.numpy().T
    rates = Rates(ensemble, 1e-10, y, np.arange(1), Effort())
    zeros = np.zeros(2)
    front = Front.at(rates, Start(np.arange(2), zeros, zeros, y, zeros, zeros, zeros))
    ends = np.array([h, h / 2])
    step = (Rodas(rates) if stiff else DormandPrince()).attempt(rates, front, ends)
    long, short = np.abs(step.y[0] - 1 / (2 - np.sin(ends)))
    assert math.log2(long / short) > order + 0.5


@pytest.mark.parametrize("operation_cost", [0.0, 1.0], ids=["sparse", "dense"])
def test_a_batch_of_sparse_systems_is_solved(operation_cost):
    pattern = np.eye(7, dtype=bool) | (random(0, 7, 7).numpy() > 0.5)
    jacobians = random(1, 5, 7, 7).numpy() * pattern
    shift = np.arange(5.0, 10.0)
    b = random(2, 7, 5).numpy()
    lu = BatchedLU(pattern, LUCosts(operation=operation_cost))
    x = b.copy()
    lu.factor(shift, jacobians[:, pattern].T.copy(), 1 + b * b)(x)
    assert np.allclose(shift * x - np.einsum("nij,jn->in", jacobians, x), b, atol=1e-12)


def test_only_the_stiff_trajectories_turn_stiff_and_the_easy_ones_stay_cheap():
    rates = doubles(*[1.0] * 98, 1e4, 1e12)
    x = torch.stack([torch.ones(100).double(), rates], -1)
    solution = solution_of(lambda t, y, p: -p * (y - torch.sin(t)[..., None]), x, 3.0, 1e-6, d=1)

    def exact(t, y, k):
        forced = k * (k * math.sin(t) - math.cos(t)) / (1 + k * k)
        return forced + (y + k / (1 + k * k)) * (-k * t).exp()

    assert largest_error(solution, exact) < 3e-6  # between the long stiff steps too
    assert solution.stiff_fraction == 0.02 and len(solution.taus) == 11
    assert solution.effort.explicit_rows < 100 * 200


@pytest.mark.parametrize("stiff", [False, True])
def test_with_a_floor_errors_are_relative_over_many_decades(stiff):
    solution = solution_of(lambda t, y: -y, column(1, 2), 40.0, 1e-5, floor=1e-30, stiff=stiff)
    assert largest_error(solution, lambda t, y: y * math.exp(-t), relative=True) < 1e-4


def test_copies_share_their_steps_so_that_differences_are_derivatives():
    x = column(0.5, 2, 3)
    solution = solution_of(lambda t, y: -y * y, torch.cat([x, x + 1e-7]), 9.0, 1e-3, copies=2)
    base, neighbour = solution.at(5.0).split(3)
    assert torch.allclose((neighbour - base) / 1e-7, (1 + 5 * x) ** -2, rtol=1e-2)
    (leg, _), *_ = solution._chunks[0]._cached.values()
    assert np.array_equal(*np.split(leg.ends, 2))


@pytest.mark.parametrize("switch", [2.0, 0.5], ids=["constant", "moving later"])
def test_a_constant_is_not_integrated_unless_it_moves_after_all(switch):
    def field(t, y):
        return torch.stack([1 + 0 * y[..., 0], (y[..., 0] - switch).clamp_min(0)], -1)

    solution = solution_of(field, doubles(0, 3)[None])
    assert solution.ivp.field.constant.tolist() == [False, True]
    assert np.allclose(solution.at(1.0), [1, 3 + max(1 - switch, 0) ** 2 / 2], rtol=0, atol=1e-7)
    (_, moving), *_ = solution._chunks[0]._cached.values()
    assert len(moving) == (1 if switch > 1 else 2)


@pytest.mark.parametrize("stiff", [False, True])
def test_kinks_and_jumps_in_the_state_are_crossed_within_a_few_tolerances(stiff):
    def field(t, y):
        return torch.stack([2 + y[..., 0].sign(), y[..., 0].abs()], -1)

    def exact(t, a, b):
        later = (a + t).clamp_min(0)
        return [a + t + 2 * later, b + (a**2 - (a + t - later) ** 2 + 3 * later**2) / 2]

    x = torch.stack([torch.linspace(-1, -0.01, 200), torch.zeros(200)], -1).double()
    assert largest_error(solution_of(field, x, 1.2, 1e-5, stiff=stiff), exact) < 3e-4


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda a: a**0.2, lambda t: -math.expm1(-0.6 * t) / 0.6),
        (torch.log, lambda t: -1.5 * t * t),
    ],
)
def test_a_power_or_logarithm_of_a_decaying_concentration_stays_right(rate, integral):
    def field(t, y):
        return torch.stack([-3 * y[..., 0], rate(y[..., 0])], -1)

    solution = solution_of(field, doubles(1, 0)[None], 15.0, 1e-6)
    assert float(solution.at(15.0)[0, 1]) == pytest.approx(integral(15.0), rel=1e-5)


def test_a_tank_runs_empty_and_stays_so():
    solution = solution_of(lambda t, y: -y.sqrt(), column(0.1, 1), 3.0, 1e-6)
    assert largest_error(solution, lambda t, y: (y.sqrt() - t / 2).clamp_min(0) ** 2) < 1e-6
    assert not solution.at(3.0).any()


def test_a_root_follows_its_dwindling_source_far_below_the_tolerance():
    def field(t, y):
        return torch.stack([-y[..., 0], y[..., 0] - 10 * y[..., 1].sqrt()], -1)

    a, b = solution_of(field, doubles(1, 0)[None], 20.0, 1e-3, max_steps=300).at(20.0)[0]
    assert float(b) == pytest.approx(float(a / 10) ** 2, rel=0.3, abs=0)


def test_a_trajectory_rests_in_a_layer_that_is_thinner_than_the_tolerance():
    def field(t, y):
        return 0.5 - 2 * ((y - 0.7) / 1e-6).tanh()

    solution = solution_of(field, column(1.02), 2.0, 1e-5, max_steps=500)
    assert largest_error(solution, lambda t, y: (y - 1.5 * t).clamp_min(0.7)) < 1e-4


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("cosine", [math.cos, torch.cos], ids=["shared time", "own times"])
def test_a_forcing_is_followed_backward_from_a_unix_time(cosine, stiff):
    start = 1.7e9

    def field(t, y):
        return 0 * y + cosine(t - start)

    solution = solution_of(field, column(0, 1, 2), start - 2, 1e-6, start=start, stiff=stiff)
    assert solution.ivp.field.own_times == (cosine is torch.cos)
    assert largest_error(solution, lambda t, y: y + math.sin(t)) < 1e-5


def test_a_field_that_would_mix_the_times_of_its_rows_gets_one_time():
    solution = solution_of(lambda t, y: -y * y * t.max(), column(1, 50))
    assert not solution.ivp.field.own_times
    assert largest_error(solution, lambda t, y: y / (1 + y * t * t / 2)) < 1e-6


def test_a_field_that_needs_its_rows_contiguous_gets_them_so():
    def field(t, y):
        return -y.view(-1).view(y.shape)

    x = random(0, 4, 2)
    assert torch.allclose(solution_of(field, x).at(1.0), x / math.e)


def test_a_solve_that_the_deadline_has_stopped_can_go_on():
    solution = solution_of(lambda t, y: -y, column(1))
    with time_limit(1e-9), pytest.raises(OutOfTime):
        solution.at(1.0)
    assert float(solution.at(1.0)) == pytest.approx(1 / math.e)
