"""The errors that one step is allowed."""

from dataclasses import replace

import pytest
import torch

from neuralflow.pde.adaptive.local_tolerances import LocalTolerances, ToleranceState
from tests.pde.adaptive.helpers import subject_of, trainer_of

RTOL = 1e-4


@pytest.fixture(scope="module")
def subject():
    return subject_of(t_end=2.0, rtol=RTOL)


@pytest.fixture(scope="module")
def start(subject):
    return trainer_of(subject).point


@pytest.fixture
def tolerances(subject):
    clashing = subject.equation.clashing
    return LocalTolerances(
        subject.settings, subject.tolerance, ToleranceState(), clashing, lambda: torch.ones(1)
    )


def test_the_allowances_are_proportional_to_h_down_to_a_floor(tolerances, start):
    nodes = start.problem.nodes
    values = start.linear.series[0, 0]
    size = nodes.norm((values - nodes.volumes @ values / 2) * nodes.sqrt_weights)
    part = RTOL * size * 0.2 / 2.0
    assert tolerances.allowances(start, 0.2) == pytest.approx((14 * part, 5 * part, size))
    assert tolerances.allowances(start, 1e-9) == tolerances.allowances(start, 0.02)


def test_a_companion_run_may_err_more_in_time_than_in_space(tolerances, start):
    companion = replace(tolerances, tolerance=replace(tolerances.tolerance, companion=True))
    usual = tolerances.allowances(start, 0.2)
    looser = companion.allowances(start, 0.2)
    assert looser.time_error == pytest.approx(3 * usual.time_error)
    assert looser.residual == pytest.approx(1.25 * usual.residual)


@pytest.mark.parametrize(
    "cause",
    [{"clashing": torch.tensor([True])}, {"state": ToleranceState(first_fit_error_ratio=11.0)}],
)
def test_rough_data_loosen_the_allowances_in_the_initial_layer_only(tolerances, start, cause):
    rough = replace(tolerances, **cause)
    usual = tolerances.allowances(start, 0.025)
    size = start.problem.typical_norm if rough.clashing else usual.size
    residual = 4**1.5 * usual.residual * size / usual.size
    assert rough.allowances(start, 0.025)[1:] == pytest.approx((residual, size))
    assert rough.allowances(start, 0.1) == tolerances.allowances(start, 0.1)


def test_a_poor_fit_makes_only_the_worst_components_rough(tolerances):
    three = replace(
        tolerances,
        clashing=torch.tensor([False, False, False]),
        first_fit_errors=lambda: torch.tensor([1e-3, 0.05, 0.03]),
    )
    poorly_fitted = replace(three, state=ToleranceState(first_fit_error_ratio=11.0))
    assert not three.rough and poorly_fitted.rough_components.tolist() == [False, True, True]


def test_a_given_eps_is_kept(tolerances, start):
    given = replace(tolerances, settings=replace(tolerances.settings, eps=0.03))
    assert given.eps(start) == 0.03
    assert tolerances.eps(start) < RTOL / 100
