"""From the user's tolerances to one relative tolerance, and to ε."""

import math

import pytest

from neuralflow.linalg.equilibrated_ridge import MIN_CHOLESKY_EPS
from neuralflow.pde.adaptive.tolerance import Tolerance
from tests.helpers import doubles
from tests.pde.adaptive.helpers import problem_of


@pytest.fixture(scope="module")
def problem():
    return problem_of(initial=lambda x: 50 * x[:, 0].sin())


def test_the_tighter_of_rtol_and_tol_counts(problem):
    size = float(problem.component_sizes(problem.nodes.initial_rows))
    norm = 50 * math.pi**0.5
    assert Tolerance(1e-4, 1e-3 * norm).relative(problem, size) == 1e-4
    assert Tolerance(1e-4, 1e-6 * norm).relative(problem, size) == pytest.approx(1e-6)
    assert Tolerance(1e-4, math.inf, factor=0.5).relative(problem, size) == 5e-5


def test_the_tolerance_stays_within_what_can_be_achieved(problem):
    assert Tolerance(0.5, math.inf).relative(problem, 1.0) == 1e-2
    assert Tolerance(0.5, math.inf, factor=0.1).relative(problem, 1.0) == 1e-3
    assert Tolerance(1e-14, math.inf).relative(problem, 1.0) == 1e-8
    assert Tolerance(1e-14, math.inf).is_finest(problem, 1.0)
    assert not Tolerance(1e-7, math.inf).is_finest(problem, 1.0)


@pytest.mark.parametrize(("rtol", "eps"), [(1e-3, 1e-6), (1e-4, MIN_CHOLESKY_EPS), (1e-5, 1e-8)])
def test_eps_is_a_thousandth_of_the_tolerance_unless_a_little_more_allows_cholesky(
    problem, rtol, eps
):
    assert Tolerance(rtol, math.inf).eps(problem, 1.0) == pytest.approx(eps, rel=1e-12)


def test_eps_stays_above_the_noise_of_rounding(problem):
    assert Tolerance(1e-8, math.inf).eps(problem, 1.0) == 1e-10


def test_the_size_of_a_ripple_is_the_same_on_any_mean(problem):
    raised = problem_of(initial=lambda x: 3e4 + 50 * x[:, 0].sin())
    sizes = [float(each.component_sizes(each.nodes.initial_rows)) for each in (problem, raised)]
    assert sizes == pytest.approx([1, 1], rel=1e-3)


def test_the_size_of_a_vanished_solution_is_not_zero(problem):
    zero = 0 * problem.nodes.initial_rows
    assert problem.component_sizes(zero, peaks=doubles(7.0)) == pytest.approx(7e-3)
    assert problem.component_sizes(zero) == pytest.approx(1e-3, rel=1e-3)
